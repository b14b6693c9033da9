"""The gateway's configuration: the pack's sections, plus [control] and [service]."""

from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from controller.config.control import Control
from controller.config.service import Service
from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.section import Idle, KeyProblem

__all__ = ["STUDY_PACK", "Config", "load_config"]

STUDY_PACK = Path(__file__).parents[1] / "data" / "pack.toml"
SWITCH_SHARE = 1.4e-3
"""Of a cell's energy: the usual price of a transition. A dearer one strands charge at the ends."""


class Config(PackConfig):
    control: Control = Control()
    service: Service = Service()

    @property
    def cutoff_a(self) -> float:
        """The current at which a charge or a discharge that is tapering off ends."""
        charge_a, discharge_a = self.limits.current_a
        capacity_ah = float(self.cell.per_cell(self.pack.cells)["capacity_ah"].min())
        return self.control.charging.cutoff_a or min(capacity_ah / 20, -charge_a / 5, discharge_a / 5)

    @property
    def string_voltage_v(self) -> tuple[float, float]:
        """The window that the string is held in."""
        return (self.load.leads and self.load.voltage_v) or self.limits.pack_voltage_v

    @property
    def load_tolerance_a(self) -> float:
        return self.load.tolerance_a or 0.02 * max(map(abs, self.limits.current_a))

    def idle_keys(self) -> Idle:
        yield from super().idle_keys()
        if self.load.leads:
            yield from (
                (f"service.{key}", "while the load leads") for key in ("power_file", "power_timeout_periods")
            )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        cell_j = 3600 * np.mean(self.cell.capacity_ah) * np.interp(0.5, *np.array(self.cell.ocv_table).T)
        vars(self)["control"] = self.control.completed(float(f"{SWITCH_SHARE * cell_j:.2g}"))
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        (floor_v, top_v), (lowest_v, highest_v) = self.string_voltage_v, self.limits.pack_voltage_v
        if floor_v < lowest_v or top_v > highest_v:
            raise KeyProblem("load.voltage_v", "must lie within limits.pack_voltage_v")
        if self.load.voltage_v and top_v - floor_v <= 2 * self.control.margins.pack_voltage_v:
            raise KeyProblem("load.voltage_v", "leaves no room inside control.margins.pack_voltage_v")
        if self.cutoff_a >= min(map(abs, self.limits.current_a)):
            raise KeyProblem("control.charging.cutoff_a", "must be below both current limits")
        return self

    @model_validator(mode="after")
    def _margins_leave_room(self) -> Self:
        for key, margin in self.control.margins:
            lowest, highest = getattr(self.limits, key)
            room = min(-lowest, highest) if key == "current_a" else (highest - lowest) / 2
            if margin >= room:
                cause = f"{margin:g} leaves no room inside the limits; it must be below {room:g}"
                raise KeyProblem(f"control.margins.{key}", cause)
        return self


def load_config(path: Path = STUDY_PACK) -> Config:
    """Read a configuration file; by default, the study pack's."""
    return load(path, Config)
