"""From a TOML file to a validated configuration."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from firmware_bridge.config.explain import explain, explain_syntax
from firmware_bridge.config.section import HIGHER_SECTIONS, Section
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import read_text

S = TypeVar("S", bound=Section)


def load(path: Path, schema: type[S]) -> S:
    """Read `path` as `schema`. Paths in the file are relative to it."""
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(explain_syntax(error, str(path), text)) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: a value is nested too deeply or is too long") from error
    return validate(table, schema, str(path), text=text, folder=path.absolute().parent)


def validate(
    table: Mapping[str, Any], schema: type[S], source: str, *, text: str = "", folder: Path = Path()
) -> S:
    """Check `table` against `schema`. A message names `source`, and the line if the TOML `text` is given."""
    ours = {k: v for k, v in table.items() if k in schema.model_fields or k not in HIGHER_SECTIONS}
    try:
        return schema.model_validate(ours, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, schema, ours, source, text)) from error


def override(config: S, changes: Mapping[str, object], source: str = "override") -> S:
    """A validated copy with dotted keys replaced, as in `{"control.ranking.kind": "steady"}`."""
    table = config.model_dump(mode="json", by_alias=True)
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        inner = table
        for section in sections:
            if not isinstance(inner.get(section), dict):
                inner[section] = {}
            inner = inner[section]
        inner[key] = value
    try:
        return type(config).model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, type(config), table, source, "")) from error
