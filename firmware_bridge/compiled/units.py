"""Which modules are compiled, which of them together, and where each build is kept."""

import os
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import source_hash
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
PACKAGES = ("firmware_bridge", "controller", "hil")
IN_CHECKOUT = (ROOT / "hatch_build.py").exists()
INSTALLED = HERE / "built"
FOLDER = ROOT / "build" / "compiled" if IN_CHECKOUT else INSTALLED

_MARK = b"# cython:"
_TOGETHER = b"# unit:"


def mode() -> str:
    """`yes`, `no` or `checked`."""
    chosen = os.environ.get("PACKRANK_COMPILED") or "yes"
    if chosen not in ("yes", "no", "checked"):
        raise SystemExit(f"PACKRANK_COMPILED is {chosen!r}; it must be yes, no or checked")
    return chosen


class Unit:
    """What becomes one extension: a module, or all those whose second line is the same `# unit: NAME`.

    The modules of a unit share one namespace, and call one another's C functions and classes directly.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.sources: dict[str, Path] = {}

    def checked(self) -> bool:
        """Whether the checks that it turns off are to be put back. Other units need no second build."""
        if mode() != "checked":
            return False
        return b"check=False" in next(iter(self.sources.values())).read_bytes().partition(b"\n")[0]

    def extension(self, suffix: str = EXTENSION_SUFFIXES[0]) -> Path:
        """Where the build of the source as it now stands is, or will be."""
        inputs = [HERE / "build.py", HERE / "native.pxd", *self.sources.values()]
        form = b"checked" if self.checked() else b"yes"
        digest = source_hash(b"\0".join([form, *(path.read_bytes() for path in inputs)]))
        return FOLDER / f"{self.name}-{digest.hex()}{suffix}"


@cache
def units() -> dict[str, Unit]:
    """The unit of each compiled module, by the module's name."""
    by_name: dict[str, Unit] = {}
    found = {}
    for path in sorted(path for package in PACKAGES for path in _sources(str(ROOT / package))):
        with open(path, "rb", buffering=256) as source:  # noqa: PTH123 (pathlib would treble the scan's time)
            if not source.readline().startswith(_MARK):
                continue
            second = source.readline()
        module = ".".join(Path(path).relative_to(ROOT).with_suffix("").parts)
        together = second.startswith(_TOGETHER)
        name = "_packrank_" + second.removeprefix(_TOGETHER).strip().decode() if together else module
        found[module] = by_name.setdefault(name, Unit(name))
        found[module].sources[module] = Path(path)
    return found


def _sources(package: str) -> list[str]:
    found = []
    for folder, folders, files in os.walk(package):
        folders[:] = [name for name in folders if name != "__pycache__"]
        found += [f"{folder}/{name}" for name in files if name.endswith(".py")]
    return found
