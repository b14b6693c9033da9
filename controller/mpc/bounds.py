"""The limits that a plan must keep: the configured ones, less the margins."""

from dataclasses import dataclass, replace

import numpy as np

from controller.config import Config
from controller.config.control import Margins
from controller.mpc.ceilings import Ceilings
from controller.mpc.model import CellStates, PackModel
from controller.mpc.ratings import Ratings
from firmware_bridge.arrays import Floats, Ints

LOWER, UPPER = 0, 1


@dataclass(slots=True, eq=False)
class Bounds:
    """Each is (lowest, highest); the cell bounds have one column for each cell."""

    cell_voltage_v: Floats
    soc: Floats
    temperature_c: Floats
    pack_voltage_v: tuple[float, float]
    current_a: tuple[float, float]
    ratings: Ratings
    ceilings: Ceilings | None = None
    """The governor's, for one period. Without them, the ratings and the model alone limit the current."""
    rests_inside: bool = False
    """Whether the string must keep `pack_voltage_v` at zero current too, in case the load stops."""

    @classmethod
    def from_config(cls, config: Config, *margins: Margins) -> "Bounds":
        def narrowed(key: str) -> tuple[float, float]:
            lowest, highest = getattr(config.limits, key)
            margin = sum(getattr(each, key) for each in margins)
            return lowest + margin, highest - margin

        def per_cell(key: str) -> Floats:
            return np.outer(narrowed(key), np.ones(config.pack.cells))

        return cls(
            cell_voltage_v=per_cell("cell_voltage_v"),
            soc=per_cell("soc"),
            temperature_c=per_cell("temperature_c"),
            pack_voltage_v=narrowed("pack_voltage_v"),
            current_a=narrowed("current_a"),
            ratings=Ratings(config.limits),
        )

    def take(self, cells: Ints) -> "Bounds":
        return Bounds(
            self.cell_voltage_v.take(cells, axis=1),
            self.soc.take(cells, axis=1),
            self.temperature_c.take(cells, axis=1),
            self.pack_voltage_v,
            self.current_a,
            self.ratings,
            self.ceilings and self.ceilings.take(cells),
            self.rests_inside,
        )

    def yielding_to(self, model: PackModel, state: CellStates, limits: "Bounds") -> "Bounds":
        """Let a cell that is already inside a voltage or SOC margin stay where it is, within `limits`.

        A full pack can then be discharged by an ordinary plan. Temperature margins do not yield: a bound
        that followed a warm cell would let model error ratchet it up to the limit.
        """
        rest_v = model.rest_voltage(state.soc, state.rc_current_a)
        return replace(
            self,
            cell_voltage_v=widened(self.cell_voltage_v, rest_v).clip(*limits.cell_voltage_v),
            soc=widened(self.soc, state.soc).clip(*limits.soc),
        )


def widened(bounds: Floats, values: Floats) -> Floats:
    """`bounds`, moved just far enough to hold `values`."""
    return np.array([np.minimum(bounds[LOWER], values), np.maximum(bounds[UPPER], values)])
