"""From a TOML file to a validated configuration."""

import tomllib
from pathlib import Path
from typing import TypeVar

from firmware_bridge.config.section import Section
from firmware_bridge.inputs.text import read_text

S = TypeVar("S", bound=Section)

SECTIONS = ("service", "plant", "vehicle")
"""Sections that belong to a higher package. A schema that lacks one passes over it."""


def load(path: Path, schema: type[S]) -> S:
    """Read `path` as `schema`. Paths in the file are relative to it."""
    table = tomllib.loads(read_text(path))
    ours = {key: value for key, value in table.items() if key in schema.model_fields or key not in SECTIONS}
    return schema.model_validate(ours, context={"folder": path.absolute().parent})
