"""What every section of the configuration is built from."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

HIGHER_SECTIONS = ("service", "monitor", "plant", "vehicle")
"""Sections that belong to a higher package. A schema that lacks one passes over it."""


class KeyProblem(ValueError):
    """For a check that spans several keys to say which one, dotted from its own section, is to blame."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


Idle = Iterator[tuple[str, str]]
"""Keys, dotted from their own section, each with the end of the sentence "It does nothing ..."."""


class Section(BaseModel):
    """A TOML table: immutable, finite, and closed to unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def idle_keys(self) -> Idle:
        """The keys that have no effect, given the others. Loading a file that sets one warns of it."""
        yield from ()


def idle_without(needed: str, value: object, *keys: str) -> Idle:
    """For keys that only matter while `needed`, which has `value`, is set."""
    return ((key, f"without {needed}") for key in keys if not value)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"write the lower value first, then a higher one, not {list(pair)}")
    return pair


def beside_file(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the folder of the configuration file."""
    if not str(path).isprintable():
        raise ValueError("a backslash in double quotes starts an escape; write the path with forward slashes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / os.path.expanduser(str(path).replace("\\", "/"))  # noqa: PTH111 (Path raises for an unknown user)


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ascending)]
FilePath = Annotated[Path, AfterValidator(beside_file)]
