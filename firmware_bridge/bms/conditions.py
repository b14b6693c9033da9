"""A BMS's alarms and a converter's status: signals that must keep coming, and say that all is well."""

import math
from collections.abc import Sequence

from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.decoder import Decoder
from firmware_bridge.bms.mapping import listed_sources
from firmware_bridge.config.bms import Condition
from firmware_bridge.protocol.messages import Frame


class Conditions:
    def __init__(self, dbc: Dbc, tables: Sequence[Condition], key: str, address: int | None = None) -> None:
        found = [(table, source) for table in tables for source in listed_sources(dbc, table, key, address)]
        self._tables = [table for table, _ in found]
        self._sources = [source for _, source in found]
        self._decoder = Decoder(dbc, self._sources)
        self._due_s = [-math.inf] * len(found)
        self._bad: dict[int, float] = {}
        self.can_ids = self._decoder.can_ids

    @property
    def expires_s(self) -> float:
        """When silence becomes a fault."""
        return min(self._due_s, default=math.inf)

    def feed(self, frame: Frame, now_s: float) -> None:
        for number, value in self._decoder.read(frame):
            table = self._tables[number]
            self._due_s[number] = now_s + table.timeout_s
            if table.ok_when is None or value in table.ok_when:
                self._bad.pop(number, None)
            else:
                self._bad[number] = value

    def hold(self, now_s: float) -> bool:
        return not self._bad and now_s <= self.expires_s

    def problems(self, now_s: float) -> list[str]:
        problems = []
        for number, (table, source) in enumerate(zip(self._tables, self._sources, strict=True)):
            if math.isinf(self._due_s[number]):
                problems.append(f"{source.signal.name}: {self._decoder.never_received(source)}")
            elif now_s > self._due_s[number]:
                problems.append(f"{source.signal.name}: silent for over {table.timeout_s:g} s")
            elif number in self._bad:
                problems.append(f"{source.signal.name} is {self._bad[number]:g}")
        return problems
