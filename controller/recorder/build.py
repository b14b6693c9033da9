"""Which packrank this is, exactly enough to tell whether it can be held to a recording's decisions."""

import zlib
from functools import cache
from pathlib import Path

from firmware_bridge.version import __version__

FIRST_BUILD = "0.1.0"
"""It wrote format 1, whose recordings name no build."""
DECIDING = {
    "controller": ("config", "control", "engines", "gateway", "governor", "mpc"),
    "firmware_bridge": ("cell", "config", "protocol"),
}


@cache
def this_build() -> str:
    """The version, and a checksum of the sources that decisions depend on."""
    root, checksum = Path(__file__).parents[2], 0
    for package, folders in DECIDING.items():
        for path in sorted(path for folder in folders for path in (root / package / folder).rglob("*.py")):
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{__version__}+{checksum:08x}"
