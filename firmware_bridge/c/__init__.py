"""The pack node in C99: the sources in src/, and three headers that are generated for them."""

from pathlib import Path

from firmware_bridge.c.codec import codec_header
from firmware_bridge.c.tables import phases_header, settings_header
from firmware_bridge.node.settings import Settings

__all__ = ["sources"]


def sources(settings: Settings) -> dict[str, str]:
    """Every file of the C node, by name."""
    fixed = sorted(Path(__file__).with_name("src").glob("*.[ch]"))
    return {path.name: path.read_text(encoding="utf-8") for path in fixed} | {
        "packrank_codec.h": codec_header(),
        "packrank_phases.h": phases_header(),
        "packrank_settings.h": settings_header(settings),
    }
