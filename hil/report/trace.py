"""Reading a simulation's trace, as it was written or as a spreadsheet saved it again."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice, takewhile
from operator import itemgetter
from pathlib import Path

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import CELSIUS_RANGE, MAX_CELLS
from firmware_bridge.config.root import MAX_PERIOD_S
from firmware_bridge.errors import InputError
from firmware_bridge.flaw_codes import read_flaws
from firmware_bridge.inputs.columns import Column, squeeze
from firmware_bridge.inputs.numbers import Numbers, plain
from firmware_bridge.inputs.rows import Header, Row, data_rows, find_header
from firmware_bridge.inputs.text import as_text, quoted, read_bytes
from firmware_bridge.inputs.workbook import is_workbook, sheet_text
from hil.report.steps import BLOCK_STEPS, Block, Run, events
from hil.sim.trace import (
    CELL_COLUMNS,
    COLUMNS,
    ESTIMATE_COLUMNS,
    FIXED_COLUMNS,
    LIMIT_COLUMNS,
    LIMITS,
    PACK_COLUMNS,
    TRACE_VERSION,
)

PIECE_BYTES = 16 << 20
REQUIRED = ("time_s", "request_w", "power_w", "on_1")
MAY_BE_EMPTY = ("step_ms", "estimated_")
ANY = (-1e10, 1e10)
RANGES = {
    "time_s": (0.0, 1e11),
    **dict.fromkeys(("request_w", "power_w", "current_a", "pack_voltage_v", "demand_scale"), ANY),
    **dict.fromkeys((*PACK_COLUMNS, *FIXED_COLUMNS), ANY),
    **{column.format(name): ANY for name in LIMITS for column in LIMIT_COLUMNS},
    "shortfall_w": (0.0, 1e10),
    "step_ms": (0.0, 1e10),
    "period_s": (1e-3, MAX_PERIOD_S),
    "deadline_ms": (0.0, 1e3 * MAX_PERIOD_S),
    "trace_version": (1, 1e9),
}
CELL_RANGES = dict(
    zip(CELL_COLUMNS, [(0, 1), (-1.0, 2.0), (CELSIUS_RANGE[0], 1e4), (-100, 100)], strict=True)
)
CELL_RANGES |= dict.fromkeys((*ESTIMATE_COLUMNS, "soh_{}", "estimated_soh_{}"), (-1.0, 2.0))
POWER_NOTE = "Positive is discharge. The request shows only where it was not delivered."


def read_trace(path: Path) -> Run:
    def blocks() -> Iterator[Block]:
        for block in _blocks(path, run.absent):
            for name in LIMITS:
                low, high = (float(block[column.format(name)][0]) for column in LIMIT_COLUMNS)
                if low < high:
                    run.limits[name] = low, high
            if (scale := block["demand_scale"][0]) > 0:
                run.power_notes[1:] = [f"It is a drive cycle, scaled to {scale:.3g} times the car's power."]
            yield block

    run = Run("Simulation", blocks(), [POWER_NOTE])
    return run


def _blocks(path: Path, absent: set[str]) -> Iterator[Block]:
    layout = None
    for lines_before, text in _pieces(path):
        layout = layout or _Layout(path, text)
        absent.update(name for name in ("faults", "violations") if not layout.has(name))
        # Empty lines in place of the earlier pieces keep the line numbers in messages right.
        header = replace(layout.header, line=lines_before or layout.header.line)
        rows = data_rows(path, "\n" * lines_before + text, header)
        while batch := list(islice(rows, BLOCK_STEPS)):
            yield layout.block(batch)


def _pieces(path: Path) -> Iterator[tuple[int, str]]:
    """The text in one piece; or, for a long trace as `simulate` wrote it, in many, so any size will do."""
    start = ",".join(COLUMNS[:6]).encode()
    with path.open("rb") as file:
        if path.stat().st_size <= PIECE_BYTES or file.read(len(start)) != start:
            yield 0, _whole_text(path)
            return
        file.seek(0)
        lines = 0
        while piece := file.read(PIECE_BYTES) + file.readline(PIECE_BYTES):
            text = piece.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")
            yield lines, text
            lines += text.count("\n")


def _whole_text(path: Path) -> str:
    data = read_bytes(path)
    return sheet_text(path, data, None, _find_header)[1] if is_workbook(data) else as_text(data, path)


def _find_header(path: Path, text: str) -> Header:
    key = Column("request_w", "request_w", ("requestw",), {}, RANGES["request_w"])
    try:
        return find_header(path, text, [[key]], [Column("on_1", "on_1", ("on1",), {}, (0, 1))])
    except InputError as error:
        if "request_w" in text[:1000] or not text.strip():
            raise
        raise InputError(
            f"{path}: the file is no trace, recording, study or benchmark; "
            "a trace from `packrank simulate --trace` has a column request_w"
        ) from error


class _Layout:
    """Where a trace keeps each column, and what its rows have shown so far."""

    def __init__(self, path: Path, text: str) -> None:
        self._path, self.header = path, _find_header(path, text)
        names = [squeeze(name) for name in self.header.fields]
        self._places = {name: place for place, name in enumerate(names)}
        self._cells = len(list(takewhile(lambda cell: self.has(f"on_{cell}"), count(1))))
        self._ranges = {name: limits for name, limits in RANGES.items() if self.has(name)}
        for form, limits in CELL_RANGES.items():
            if self.has(form.format(1)):
                self._ranges |= {form.format(cell + 1): limits for cell in range(self._cells)}
        if cause := self._header_problem(names):
            raise InputError(f"{path}:{self.header.line}: {cause}")
        self._names = list(self._ranges)
        self._pick = itemgetter(*(self._places[squeeze(name)] for name in self._names))
        self._marks: set[str] = set()
        self._last_s, self._period_s = -np.inf, np.nan

    def has(self, name: str) -> bool:
        return squeeze(name) in self._places

    def _header_problem(self, names: list[str]) -> str | None:
        if self.has("utc") and self.has("run"):
            return "this is a table from `packrank export`; give the recording's folder instead"
        highest = max(
            (int(name[2:]) for name in names if name[:2] == "on" and name[2:].isdecimal()), default=0
        )
        if highest > MAX_CELLS:
            return f"a pack has at most {MAX_CELLS} cells"
        for name in (*REQUIRED, *self._ranges, *(f"on_{cell + 1}" for cell in range(highest))):
            if (found := names.count(squeeze(name))) != 1:
                return f"the trace has {'more than one' if found else 'no'} column {name}"
        return None

    def block(self, rows: list[Row]) -> Block:
        table = self._numbers(rows)
        unknown = np.full(len(rows), np.nan)
        columns = dict(zip(self._names, table.T, strict=True))
        if (version := columns.get("trace_version", unknown).max()) > TRACE_VERSION:
            raise InputError(f"{self._path}: a trace of version {version:g} needs a newer packrank")
        time_s = columns["time_s"]
        gaps_s = np.diff(time_s, prepend=self._last_s)
        if (gaps_s <= 0).any():
            line = rows[int((gaps_s <= 0).argmax())][0]
            raise InputError(f"{self._path}:{line}: time_s does not rise; sort the rows by it, each once")
        if self._last_s < 0:
            self._period_s = float(np.clip(gaps_s.min(), *RANGES["period_s"])) if len(rows) > 1 else 1.0
        self._last_s = time_s[-1]

        def words(name: str) -> list[str]:
            place = self._places.get(squeeze(name))
            return ["" if place is None else plain(fields[place]).lower() for _, fields in rows]

        for form in CELL_RANGES:
            if self.has(form.format(1)):
                columns[form] = np.column_stack([columns.pop(form.format(n + 1)) for n in range(self._cells)])
        columns.setdefault("period_s", np.full(len(rows), self._period_s))
        told = zip(*map(words, ("state", "faults", "violations", "limited_by")), strict=True)
        return Block(
            columns,
            engine=words("engine"),
            status=words("status"),
            events=[
                events(state, tuple(faults.split()), tuple(broken.split()), limit)
                for state, faults, broken, limit in told
            ],
            flaws=[read_flaws(codes, self._cells) for codes in words("findings")],
        )

    def _numbers(self, rows: list[Row]) -> Floats:
        try:
            table = np.array([self._pick(fields) for _, fields in rows], dtype=float)
            plainly_written = "," not in self._marks and np.isfinite(table).all()
        except ValueError:
            plainly_written = False
        if not plainly_written:
            table = self._spelled_numbers(rows)
        low, high = np.array(list(self._ranges.values())).T
        for row, column in np.argwhere((table < low) | (table > high))[:1]:
            cause = f"{table[row, column]:g} is outside {low[column]:g} to {high[column]:g}"
            raise InputError(f"{self._path}:{rows[row][0]}: {self._names[column]} {cause}")
        return table

    def _spelled_numbers(self, rows: list[Row]) -> Floats:
        """The slow way, for decimal commas, grouped digits, empty fields and mistakes."""
        numbers, empty = Numbers(), []
        for line, fields in rows:
            for name, text in zip(self._names, self._pick(fields), strict=True):
                empty.append(name.startswith(MAY_BE_EMPTY) and not plain(text))
                try:
                    numbers.add("0" if empty[-1] else text)
                    if any(numbers.units):
                        raise ValueError("has a unit behind it; save plain numbers")
                except ValueError as error:
                    cause = f"{quoted(text.strip())} {error}" if plain(text) else "is missing"
                    raise InputError(f"{self._path}:{line}: {name} {cause}") from error
            self._marks |= numbers.marks.keys()
            if len(self._marks) > 1:
                raise InputError(f"{self._path}:{line}: the trace has both decimal points and decimal commas")
        mark = next(iter(self._marks), "," if self.header.delimiter == ";" else ".")
        return np.where(empty, np.nan, numbers.values(mark)).reshape(len(rows), -1)
