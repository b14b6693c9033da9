"""A configuration file as the bridge needs it: with a [bridge] section that fits the pack."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.bridge import CELL_ROLES, Bridge
from firmware_bridge.config.section import KeyProblem


class RigConfig(PackConfig):
    bridge: Bridge

    @model_validator(mode="after")
    def _bridge_fits_pack(self) -> Self:
        bridge, cells = self.bridge, self.pack.cells
        temperature = bridge.bms.temperature
        lists: dict[str, object] = {
            **{
                f"gpio.{role}": tuple(pins) for role, pins in bridge.gpio.pins().items() if role in CELL_ROLES
            },
            "bms.temperature.sensor_of_cell": temperature.sensor_of_cell,
            "estimator.initial_soc": bridge.estimator.initial_soc,
            "estimator.soh": bridge.estimator.soh,
        }
        for key, values in lists.items():
            if isinstance(values, tuple) and len(values) != cells:
                raise KeyProblem(f"bridge.{key}", f"lists {len(values)} for {cells} cells")
        unwatched = not bridge.gpio.contactor_feedback or not bridge.gpio.precharge_feedback
        if unwatched and bridge.gpio.relay_time_s >= self.node.contactor_timeout_s:
            raise KeyProblem("bridge.gpio.relay_time_s", "must be shorter than node.contactor_timeout_s")
        if bridge.gpio.bypass and not self.node.dead_time_s:
            raise KeyProblem("node.dead_time_s", "must be above zero where each switch has its own line")
        return self

    @model_validator(mode="after")
    def _converter_suits_load(self) -> Self:
        converter = self.bridge.converter
        if converter and converter.limits and not self.load.leads:
            key = "profile" if converter.profile else "limits"
            raise KeyProblem(f"bridge.converter.{key}", "is only for load.leads = true")
        return self


def load_rig(path: Path) -> RigConfig:
    return load(path, RigConfig)
