"""Each cell over the part of a run that a page shows: which was the weakest, the hottest and the emptiest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from hil.report.history import History
from hil.report.page import Headline
from hil.report.steps import Event, Severity
from hil.study.result import Row, Table

MOST_NAMED = 3


class Reading(NamedTuple):
    """One number for each cell."""

    heading: str
    unit: str
    decimals: int
    values: Floats

    @property
    def known(self) -> bool:
        return not np.isnan(self.values).all()

    def written(self, value: float) -> str:
        return f"{value:z.{self.decimals}f} {self.unit}"

    def extreme(self, pick: np.ufunc) -> tuple[str, list[int]]:
        """The lowest or highest value, its cell, and then all that would be written the same."""
        rounded = np.round(self.values, self.decimals)
        cells, extreme = np.flatnonzero(rounded == pick.reduce(rounded)).tolist(), pick.reduce(self.values)
        return self.written(extreme), sorted(cells, key=lambda cell: abs(self.values[cell] - extreme))


class _CellRow(Row):
    places: list[int]

    @property
    def texts(self) -> list[str]:
        return ["–" if v is None else f"{v:z.{n}f}" for v, n in zip(self.values, self.places, strict=True)]


class Cells:
    def __init__(self, history: History, estimated: bool) -> None:
        """In a source that is `estimated`, SOC and capacity are the pack node's belief."""
        self._history, self._estimated = history, estimated
        low, high, last = history.lowest_by_cell, history.highest_by_cell, history.last_by_cell
        self._capacity = Reading("Capacity", "%", 1, 100 * last["soh_{}"])
        self._lowest_soc = Reading("Lowest SOC", "%", 2, low("soc_pct"))
        self._low_v = Reading("Lowest voltage", "V", 3, low("voltage_v_{}"))
        self._high_v = Reading("Highest voltage", "V", 3, high("voltage_v_{}"))
        self._coldest = Reading("Coldest", "°C", 1, low("temperature_c_{}"))
        self._hottest = Reading("Hottest", "°C", 1, high("temperature_c_{}"))

    def headlines(self) -> Iterator[Headline]:
        believed = ", as estimated" * self._estimated
        for label, reading, pick, detail in (
            ("Weakest cell", self._capacity, np.fmin, f"of its rated capacity{believed}"),
            ("Emptiest cell", self._lowest_soc, np.fmin, f"SOC at its lowest{believed}"),
            ("Hottest cell", self._hottest, np.fmax, "at its hottest"),
            ("Lowest cell voltage", self._low_v, np.fmin, "at its lowest"),
            ("Highest cell voltage", self._high_v, np.fmax, "at its highest"),
        ):
            if reading.known:
                value, cells = reading.extreme(pick)
                yield Headline(label, self._named(cells).capitalize(), f"{value} {detail}")

    def breaches(self, limits: dict[str, tuple[float, float]]) -> Iterator[str]:
        """A sentence for each limit that a cell was outside, which names the one that went furthest."""
        for kind, limit, readings in (
            ("temperature", "temperature_c", (self._coldest, self._hottest)),
            ("cell_voltage", "cell_voltage_v", (self._low_v, self._high_v)),
        ):
            # A recording's earlier runs may have had other limits than these.
            if self._estimated and Event(Severity.BROKEN_LIMIT, f"broken: {kind}") not in self._history.lanes:
                continue
            for reading, bound, sign in zip(readings, limits.get(limit, ()), (-1, 1), strict=False):
                excess = np.nan_to_num(sign * (reading.values - bound)).round(reading.decimals)
                if outside := np.flatnonzero(excess > 0).tolist():
                    worst, side = int(excess.argmax()), "over" if sign > 0 else "under"
                    others = [cell for cell in outside if cell != worst]
                    also = f" So was {self._named(others)}." if len(others) == 1 else ""
                    also = f" So were {self._named(others)}." if len(others) > 1 else also
                    yield (
                        f"Cell {worst + 1} was {side} its limit of {reading.written(bound)}, and reached "
                        f"{reading.written(reading.values[worst])}.{also}"
                    )

    def table(self) -> Table:
        history, buckets = self._history, self._history.buckets
        engaged_pct = 100 * buckets.get("engaged", np.add).sum(axis=0) / history.steps
        every = (
            self._capacity,
            Reading("Estimated capacity", "%", 1, 100 * history.last_by_cell["estimated_soh_{}"]),
            self._lowest_soc,
            Reading("Last SOC", "%", 2, 100 * history.last_by_cell["soc_{}"]),
            *(self._hottest, self._coldest, self._low_v, self._high_v),
            Reading("In the string", "%", 0, engaged_pct),
            Reading("Switched", "times", 0, history.moves),
        )
        readings = [reading for reading in every if reading.known]
        rows: list[Row] = [
            _CellRow(
                key=str(cell + 1),
                label=f"Cell {cell + 1}" + (f" ({', '.join(marks)})" if marks else ""),
                decimals=0,
                values=[None if np.isnan(r.values[cell]) else float(r.values[cell]) for r in readings],
                places=[reading.decimals for reading in readings],
            )
            for cell, marks in enumerate(self._marks())
        ]
        note = "Choose a heading to sort by it." + " SOC and capacity are estimates." * self._estimated
        columns = [f"{reading.heading} ({reading.unit})" for reading in readings]
        return Table(key="cells", title="Each cell", note=note, columns=columns, rows=rows)

    def _marks(self) -> list[list[str]]:
        marks: list[list[str]] = [[] for _ in range(self._history.cells)]
        for mark, reading, pick in (
            ("weakest", self._capacity, np.fmin),
            ("emptiest", self._lowest_soc, np.fmin),
            ("hottest", self._hottest, np.fmax),
        ):
            cells = reading.extreme(pick)[1]
            for cell in cells if len(cells) <= min(MOST_NAMED, len(marks) - 1) else ():
                marks[cell].append(mark)
        return marks

    def _named(self, cells: list[int]) -> str:
        *first, last = (str(cell + 1) for cell in cells)
        if len(cells) == self._history.cells > 1:
            return "all alike"
        if len(cells) > MOST_NAMED:
            return f"cell {first[0]} and {len(cells) - 1} more"
        return f"cells {', '.join(first)} and {last}" if first else f"cell {last}"
