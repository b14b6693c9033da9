"""The gateway's configuration: the pack's sections, plus [control] and [service]."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from controller.config.control import Control
from controller.config.service import Service
from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.section import KeyProblem

__all__ = ["STUDY_PACK", "Config", "load_config"]

STUDY_PACK = Path(__file__).parents[1] / "data" / "pack.toml"


class Config(PackConfig):
    control: Control = Control()
    service: Service = Service()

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
