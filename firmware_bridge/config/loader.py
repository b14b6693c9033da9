"""From a TOML file to a validated configuration."""

import re
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar

import structlog
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from firmware_bridge.config.explain import explain, explain_syntax, written_keys
from firmware_bridge.config.section import HIGHER_SECTIONS, Idle, Section
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.numbers import plain
from firmware_bridge.inputs.text import read_text

log = structlog.get_logger()

S = TypeVar("S", bound=Section)

MAX_MEGABYTES = 8
MAX_DEPTH = 32
"""Of tables and lists. tomllib's time and memory grow as the square of a key's depth."""
MAX_KEYS = 100_000
"""With each part of a dotted key or of a table's name counted. tomllib needs about 500 bytes for each."""
_KEY_OR_TABLE = re.compile(r"(?m)^[ \t]*+\[[^,\n]*+(?!,)|(?:^|(?<=[{,]))[^\n,{=]*+(?==)")
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")
_DECIMAL = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u3000“”−–", '   ""--', "\u200b")


def load(path: Path, schema: type[S]) -> S:
    """Read `path` as `schema`. Paths in the file are relative to it."""
    table, text = read_toml(path)
    config = validate(table, schema, str(path), text=text, folder=path.absolute().parent)
    for sentence in idle_settings(config, table):
        log.warning(f"{path}: {sentence}")
    return config


def idle_settings(config: Section, table: Mapping[str, Any]) -> list[str]:
    """A sentence for each key that `table`, from which `config` was made, sets to no effect."""
    return [f"{key} does nothing {when}" for key, when in _idle(config) if _sets(table, key)]


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's table, and its text."""
    text = read_text(path, MAX_MEGABYTES)
    too_deep = f"nested too deeply: the limit is {MAX_DEPTH} levels"
    if key := _DEEP_KEY.search(text.translate(_TYPOGRAPHY)):
        line = key.string.count("\n", 0, key.start()) + 1
        raise InputError(f"{path}:{line}: a key is {too_deep}")
    if sum(1 + key[0].count(".") for key in _KEY_OR_TABLE.finditer(text)) > MAX_KEYS:
        raise InputError(f"{path}: there are more keys and tables than the limit of {MAX_KEYS:,}")
    try:
        table = _parse(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(explain_syntax(error, str(path), text)) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: a value is nested too deeply or is too long") from error
    if _depth(table) > MAX_DEPTH:
        raise InputError(f"{path}: a value is {too_deep}")
    return table, text


def validate(
    table: Mapping[str, Any], schema: type[S], source: str, *, text: str = "", folder: Path = Path()
) -> S:
    """Check `table` against `schema`. A message names `source`, and the line if the TOML `text` is given."""
    ours = deepcopy({k: v for k, v in table.items() if k in schema.model_fields or k not in HIGHER_SECTIONS})
    while True:
        try:
            return schema.model_validate(ours, context={"folder": folder})
        except ValidationError as error:
            if not sum(_respell(detail, ours) for detail in error.errors()):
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
    return validate(table, type(config), source)


def _idle(section: Section) -> Idle:
    yield from section.idle_keys()
    for name, inner in section:
        if isinstance(inner, Section):
            yield from ((f"{name}.{key}", when) for key, when in _idle(inner))


def _sets(table: Any, dotted: str) -> bool:
    for key in dotted.split("."):
        if not isinstance(table, Mapping) or key not in table:
            return False
        table = table[key]
    return True


def _depth(table: dict[str, Any]) -> int:
    depth = 0
    level: list[Any] = [table]
    while level:
        inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        depth, level = depth + 1, [item for item in inner if isinstance(item, dict | list)]
    return depth


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page or a word processor.
        return tomllib.loads(text.translate(_TYPOGRAPHY))


def _respell(detail: ErrorDetails, table: Any) -> bool:
    """Mend a value that leaves no doubt, a number in quotes or a choice in capitals, and say if it did."""
    written = detail["input"]
    if not isinstance(written, str):
        return False
    meant: object = plain(written).lower()
    if detail["type"] == "float_type" and _DECIMAL.fullmatch(plain(written)):
        meant = float(plain(written))
    elif detail["type"] != "literal_error" or repr(meant) not in detail["ctx"]["expected"]:
        return False
    *above, key = written_keys(detail, table)
    parent = reduce(getitem, above, table)
    if parent[key] != written or meant == written or isinstance(parent, tuple):
        return False
    parent[key] = meant
    return True
