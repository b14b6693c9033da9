"""What must never happen to the pack, judged on true values and apart from the node."""

from enum import StrEnum

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config.pack import Limits


class Violation(StrEnum):
    SHOOT_THROUGH = "shoot_through"
    """Both switches of a cell closed."""
    EMPTY_STRING = "empty_string"
    """No cell in the string behind a closed contactor."""
    INRUSH = "inrush"
    """The contactor closed on a DC link that was not precharged."""
    BROKE_LOAD = "broke_load"
    """The contactor opened with current flowing."""
    CURRENT = "current"
    PACK_VOLTAGE = "pack_voltage"
    CELL_VOLTAGE = "cell_voltage"
    SOC = "soc"
    TEMPERATURE = "temperature"


TOLERANCES = {
    Violation.CURRENT: 1e-6,
    Violation.PACK_VOLTAGE: 1e-4,
    Violation.CELL_VOLTAGE: 1e-4,
    Violation.SOC: 1e-6,
    Violation.TEMPERATURE: 0.02,
}
"""One step of each signal on the bus. The controller plans up to a limit, and can see no finer than this."""


class LimitWatch:
    """A cell that was put outside a limit breaks it only when current takes it further out."""

    def __init__(self, limits: Limits) -> None:
        spans = {
            Violation.CURRENT: limits.current_a,
            Violation.PACK_VOLTAGE: limits.pack_voltage_v,
            Violation.CELL_VOLTAGE: limits.cell_voltage_v,
            Violation.SOC: limits.soc,
            Violation.TEMPERATURE: limits.temperature_c,
        }
        self._spans = {k: (low - TOLERANCES[k], high + TOLERANCES[k]) for k, (low, high) in spans.items()}
        self._excused: dict[Violation, Bools] = {}

    def excuse(self, state: CellStates, resting_v: Floats) -> None:
        """Take note of cells that are outside a limit through no command."""
        for kind, values in (
            (Violation.CELL_VOLTAGE, resting_v),
            (Violation.SOC, state.soc),
            (Violation.TEMPERATURE, state.temperature_c),
        ):
            low, high = self._spans[kind]
            self._excused[kind] = (values < low) | (values > high)

    def electrical(
        self, cell_v: Floats, cell_a: Floats, pack_v: float | None, pack_a: float
    ) -> list[Violation]:
        """Judge the start of a step. `pack_v` is None while the contactor is open."""
        broken = [Violation.CELL_VOLTAGE] * self._cells_break(Violation.CELL_VOLTAGE, cell_v, cell_a)
        for kind, value in ((Violation.CURRENT, pack_a), (Violation.PACK_VOLTAGE, pack_v)):
            if value is not None and not self._spans[kind][0] <= value <= self._spans[kind][1]:
                broken.append(kind)
        return broken

    def states(self, state: CellStates, cell_a: Floats) -> list[Violation]:
        """Judge the end of a step."""
        judged = ((Violation.SOC, state.soc), (Violation.TEMPERATURE, state.temperature_c))
        return [kind for kind, values in judged if self._cells_break(kind, values, cell_a)]

    def _cells_break(self, kind: Violation, values: Floats, cell_a: Floats) -> bool:
        low, high = self._spans[kind]
        under = values < low
        outside = under | (values > high)
        self._excused[kind] &= outside
        if not outside.any():
            return False
        # No current is allowed in a cell that is too hot or too cold.
        worse = cell_a != 0 if kind is Violation.TEMPERATURE else np.where(under, cell_a > 0, cell_a < 0)
        return bool((outside & (worse | ~self._excused[kind])).any())
