"""The state set, from the pack node to the gateway."""

from typing import Any

import numpy as np

from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol.detail import DetailAssembler, DetailEncoder
from firmware_bridge.protocol.faults import NodeFault
from firmware_bridge.protocol.layout import Series, Words, message
from firmware_bridge.protocol.learned import LearnedAssembler, LearnedEncoder
from firmware_bridge.protocol.messages import Frame, NodeMode, PackState
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

VOLTAGES_PER_FRAME = 3

_BODY = {"StatePack": None, "StateCell": 1, "StateVoltages": VOLTAGES_PER_FRAME}
_SHAPE = Shape("State", range(2, MAX_CELLS + 1), _BODY)
_CURRENT, _VOLTAGE = (message("StatePack")[name] for name in ("Current", "Voltage"))
_OF_A_CELL = ("Soc", "Soh", "Temperature", "Engaged", "Lost")
_CELLS = Series(message("StateCell"), *_OF_A_CELL)
_VOLTAGES = Series(message("StateVoltages"), *(f"Voltage{k}" for k in range(VOLTAGES_PER_FRAME)))
_MODE, _CONTACTOR, _FAULTS = (_SHAPE.trailer[name] for name in ("Mode", "Contactor", "Faults"))
_MODES = {mode.value: mode for mode in NodeMode}


class StateEncoder(Encoder[PackState]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_SHAPE, sender)
        self._details, self._learned = DetailEncoder(), LearnedEncoder()

    def encode(self, value: PackState) -> list[Frame]:
        """The state set, behind a learned set and a detail set if the value has anything for them."""
        self._details.sender = self._learned.sender = self.sender
        self._details.counter = self._learned.counter = self.counter
        cells = np.array([value.soc, value.soh, value.temperature_c, value.engaged, value.lost], float).T
        words = [
            _CURRENT.put_value(value.current_a) | _VOLTAGE.put_value(value.pack_voltage_v),
            *_CELLS.put(cells.ravel()),
            *_VOLTAGES.put(value.voltage_v),
            _MODE.put(value.mode) | _CONTACTOR.put(bool(value.contactor_closed)) | _FAULTS.put(value.faults),
        ]
        return self._learned.encode(value) + self._details.encode(value) + self._seal(len(cells), words)


class StateAssembler(Assembler[PackState]):
    def __init__(self, cells: int | None = None) -> None:
        """With `cells`, a set for a pack of another size is rejected and named in `other_cell_count`."""
        super().__init__(_SHAPE, cells)
        self._details, self._learned = DetailAssembler(), LearnedAssembler()
        self.can_ids |= self._details.can_ids | self._learned.can_ids

    def snapshot(self) -> list[Any]:
        return [*super().snapshot(), *self._details.snapshot(), self._learned.snapshot()]

    def restore(self, snapshot: list[Any]) -> None:
        super().restore(snapshot[:3])
        self._details, self._learned = DetailAssembler(), LearnedAssembler()
        if details := snapshot[3:8]:
            self._details.restore(details)
        if learned := snapshot[8:]:
            self._learned.restore(*learned)

    def _pass_over(self, frame: Frame) -> None:
        (self._learned if frame.can_id in self._learned.can_ids else self._details).feed(frame)

    def _decode(self, words: Words, count: int) -> PackState:
        pack, last = words[1], words[-1]
        cells = _CELLS.get(words[2 : 2 + count], len(_OF_A_CELL) * count).reshape(count, -1).T.copy()
        soc_sigma, current_limit_a = self._details.beside(*self.origin, count)
        return PackState(
            voltage_v=_VOLTAGES.get(words[2 + count : -1], count),
            soc=cells[0],
            soh=cells[1],
            temperature_c=cells[2],
            engaged=cells[3].astype(bool),
            lost=cells[4].astype(bool),
            current_a=_CURRENT.get_value(pack),
            pack_voltage_v=_VOLTAGE.get_value(pack),
            contactor_closed=bool(_CONTACTOR.get(last)),
            # A mode that a later node may add is neither safe nor ready for current.
            mode=_MODES.get(_MODE.get(last), NodeMode.STOPPING),
            faults=NodeFault(_FAULTS.get(last)),
            soc_sigma=soc_sigma,
            current_limit_a=current_limit_a,
            learned=self._learned.beside(self.origin[0], count),
        )
