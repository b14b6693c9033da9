"""The section [plant.ageing]."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from firmware_bridge.config.section import Number, Section, beside_file

BUILT_IN_LAWS = ("lfp", "nmc")

Spread = Annotated[Number, Field(ge=0, le=1)]


class Ageing(Section):
    """How the simulated cells age."""

    model: str | None = None
    """`lfp`, `nmc`, or your own law: `FILE.py:CLASS`. Unset, only `life` ages cells, by their chemistry."""
    spread: Spread = 0.055
    """The standard deviation of the cells' rates of ageing, and so of their lives, as a share."""
    gradient_c: Annotated[Number, Field(ge=0, le=40)] = 2.0
    """In a pack that ages, the air round the last cell is this much warmer than round the first."""
    self_discharge_spread: Spread = 0.1
    """In `life`, the standard deviation of the cells' self-discharge, as a share of it."""

    @field_validator("model")
    @classmethod
    def _known_or_a_class(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is None or name.lower() in BUILT_IN_LAWS:
            return name and name.lower()
        source, _, member = name.rpartition(":")
        if source.endswith(".py") and member.isidentifier():
            return f"{beside_file(Path(source), info).absolute()}:{member}"
        if all(part.isidentifier() for part in (*source.split("."), member)):
            return name
        raise ValueError(f"{name!r} is not {', '.join(BUILT_IN_LAWS)}, FILE.py:CLASS or MODULE:CLASS")
