"""The state set, from the pack node to the gateway."""

from typing import Any

import numpy as np

from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol.detail import DetailAssembler, DetailEncoder
from firmware_bridge.protocol.layout import WORD, Quantities, Words, message
from firmware_bridge.protocol.messages import Frame, NodeFault, NodeMode, PackState
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape

VOLTAGES_PER_FRAME = 3


class _Layout:
    def __init__(self) -> None:
        body = {"StatePack": None, "StateCell": 1, "StateVoltages": VOLTAGES_PER_FRAME}
        self.shape = Shape("State", range(2, MAX_CELLS + 1), body)
        self.pack, self.cell, voltages = map(message, body)
        self.cell_values = Quantities(self.cell["Soc"], self.cell["Soh"], self.cell["Temperature"])
        self.voltages = Quantities(*(voltages[f"Voltage{k}"] for k in range(VOLTAGES_PER_FRAME)))
        self.cell_indices = np.array([self.cell["Index"].put(i) for i in range(MAX_CELLS)], WORD)
        self.voltage_indices = np.array([voltages["Index"].put(i) for i in range(MAX_CELLS)], WORD)
        self.engaged = np.uint64(self.cell["Engaged"].put(1))
        self.lost = np.uint64(self.cell["Lost"].put(1))


class StateEncoder(Encoder[PackState]):
    def __init__(self, sender: int | None = None) -> None:
        self._layout = _Layout()
        super().__init__(self._layout.shape, sender)
        self._details = DetailEncoder()

    def encode(self, value: PackState) -> list[Frame]:
        """The state set, behind a detail set if the value has any details."""
        self._details.sender, self._details.counter = self.sender, self.counter
        layout, trailer, cells = self._layout, self._shape.trailer, len(value.voltage_v)
        cell_words = layout.cell_values.put(np.array([value.soc, value.soh, value.temperature_c]))
        cell_words |= layout.cell_indices[:cells] | value.engaged * layout.engaged | value.lost * layout.lost
        voltages = np.full((-(-cells // VOLTAGES_PER_FRAME), VOLTAGES_PER_FRAME), np.nan)
        voltages.ravel()[:cells] = value.voltage_v
        return self._details.encode(value) + self._seal(
            cells,
            [
                layout.pack["Current"].put_value(value.current_a)
                | layout.pack["Voltage"].put_value(value.pack_voltage_v)
            ],
            cell_words,
            layout.voltages.put(voltages.T) | layout.voltage_indices[: len(voltages)],
            [
                trailer["Mode"].put(int(value.mode))
                | trailer["Contactor"].put(bool(value.contactor_closed))
                | trailer["Faults"].put(int(value.faults))
            ],
        )


class StateAssembler(Assembler[PackState]):
    def __init__(self, cells: int | None = None) -> None:
        """With `cells`, a set for a pack of another size is rejected and named in `other_cell_count`."""
        self._layout = _Layout()
        super().__init__(self._layout.shape, cells)
        self._details = DetailAssembler()
        self.can_ids |= self._details.can_ids

    def feed(self, frame: Frame) -> PackState | None:
        if frame.can_id in self._details.can_ids:
            self._details.feed(frame)
            return None
        return super().feed(frame)

    def snapshot(self) -> list[Any]:
        return super().snapshot() + self._details.snapshot()

    def restore(self, snapshot: list[Any]) -> None:
        super().restore(snapshot[:3])
        self._details = DetailAssembler()
        if details := snapshot[3:]:
            self._details.restore(details)

    def _decode(self, words: Words, count: int) -> PackState:
        layout, trailer = self._layout, self._shape.trailer
        pack, cell_words, last = int(words[1]), words[2 : 2 + count], int(words[-1])
        soc, soh, temperature_c = layout.cell_values.get(cell_words)
        mode = trailer["Mode"].get(last)
        soc_sigma, current_limit_a = self._details.beside(*self.origin, count)
        return PackState(
            voltage_v=layout.voltages.get(words[2 + count : -1]).T.ravel()[:count],
            soc=soc,
            soh=soh,
            temperature_c=temperature_c,
            engaged=(cell_words & layout.engaged).astype(bool),
            lost=(cell_words & layout.lost).astype(bool),
            current_a=layout.pack["Current"].get_value(pack),
            pack_voltage_v=layout.pack["Voltage"].get_value(pack),
            contactor_closed=bool(trailer["Contactor"].get(last)),
            # A mode that a later node may add is neither safe nor ready for current.
            mode=NodeMode(mode) if mode < len(NodeMode) else NodeMode.STOPPING,
            faults=NodeFault(trailer["Faults"].get(last)),
            soc_sigma=soc_sigma,
            current_limit_a=current_limit_a,
        )
