"""Home Assistant's history export: a row each time the state of any chosen entity changes."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, recognise
from firmware_bridge.inputs.numbers import plain
from firmware_bridge.inputs.rows import Header, Row, data_rows, find_header
from firmware_bridge.inputs.text import quoted

log = structlog.get_logger()

_ENTITY = Column("entity", "entity_id", ("entityid",), {}, (0, 0))
_SILENT = ("unavailable", "unknown", "")


def is_history(text: str) -> bool:
    return re.search(r"(?im)^(?=.{0,200}entity.?id)(?=.{0,200}state)", text[:10_000]) is not None


def history_rows(
    path: Path, text: str, time: Column, wanted: Sequence[Column]
) -> tuple[Header, Iterator[Row]]:
    """The rows of the one entity whose name ends like a `wanted` column, with a header that says so."""
    state = replace(wanted[0], names=("state",), units={u: v for c in wanted for u, v in c.units.items()})
    header = find_header(path, text, [[time], [_ENTITY], [state]], [])
    entity_at, state_at = header.places[_ENTITY], header.places[state]
    entities = dict.fromkeys(plain(fields[entity_at]) for _, fields in data_rows(path, text, header))
    column, entity, unit = _choose(path, list(entities), wanted, header.units[state])
    chosen = replace(
        header, places={time: header.places[time], column: state_at}, units={time: "", column: unit}
    )
    return chosen, (
        (line, fields)
        for line, fields in data_rows(path, text, header)
        if plain(fields[entity_at]) == entity and plain(fields[state_at]).lower() not in _SILENT
    )


def _choose(
    path: Path, entities: list[str], wanted: Sequence[Column], stated: str
) -> tuple[Column, str, str]:
    for column in wanted:
        if stated and stated not in column.units:
            continue
        named = {entity: unit for entity in entities if (unit := _unit_in(entity, column)) is not None}
        if stated and len(entities) == 1:
            return column, entities[0], stated
        if len(named) > 1:
            raise InputError(f"{path}: {_listed(list(named))} could each be the {column.name}; export one")
        for entity, unit in named.items():
            if not (unit := stated or unit):
                unit = next(iter(column.units))
                log.warning(
                    f"the export names no unit; taking {column.header}. "
                    "For another, write the heading 'state' like 'state (kW)'",
                    entity=entity,
                )
            return column, entity, unit
    raise InputError(
        f"{path}: cannot tell what {_listed(entities)} measures; "
        "export one entity, and write the heading 'state' like 'state (W)'"
    )


def _unit_in(entity: str, column: Column) -> str | None:
    """If a word of the entity's name is the column's: the unit that the name ends with, or else ""."""
    words = re.split("[._]", entity.lower())
    if not any(len(word) > 3 and recognise(word, column) for word in words):
        return None
    return words[-1] if words[-1] in column.units else ""


def _listed(entities: list[str]) -> str:
    return " and ".join(quoted(entity, 60) for entity in entities[:3]) or "the export"
