"""`study.json`: a study's tables and figures, ready to be shown."""

import json
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted, read_text

RESULT_FILE, RESULT_FORMAT = "study.json", "packrank-study"
VERSION = 1


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Stored)


class Row(Stored):
    key: str
    label: str
    decimals: int = Field(ge=0, le=12)
    values: list[float | None]
    """None where nothing was measured, or published."""

    @property
    def texts(self) -> list[str]:
        return ["–" if value is None else f"{value:z.{self.decimals}f}" for value in self.values]


class Table(Stored):
    key: str
    title: str
    note: str
    columns: list[str]
    rows: list[Row]

    @model_validator(mode="after")
    def _rectangular(self) -> Self:
        if any(len(row.values) != len(self.columns) for row in self.rows):
            raise ValueError("each row needs one value for each column")
        return self


class Series(Stored):
    name: str
    x: list[float]
    y: list[float]


class Figure(Stored):
    key: str
    title: str
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    style: Literal["lines", "points"] = "lines"
    series: list[Series]


class Result(Stored):
    format: str = RESULT_FORMAT
    version: int = VERSION
    packrank: str
    settings: dict[str, Any]
    machines: list[str]
    tables: list[Table]
    figures: list[Figure]


def read_result(path: Path) -> Result:
    """Read a `study.json`, or the one in a study's folder."""
    return read_stored(path / RESULT_FILE if path.is_dir() else path, RESULT_FORMAT, Result)


def read_stored(path: Path, kind: str, schema: type[S]) -> S:
    try:
        return schema.model_validate(read_versioned(path, kind))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {quoted('.'.join(map(str, first['loc'])))}: {first['msg']}") from error


def read_versioned(path: Path, kind: str) -> dict[str, Any]:
    try:
        stored = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the file is not JSON: {error}") from error
    if not isinstance(stored, dict) or stored.get("format") != kind or type(stored.get("version")) is not int:
        raise InputError(f"{path}: the file was not written by packrank study")
    if stored["version"] > VERSION:
        raise InputError(
            f"{path}: the file has version {stored['version']}; upgrade packrank, which reads up to {VERSION}"
        )
    return stored
