"""The gateway's configuration: the pack's sections, plus [control] and [service]."""

from pathlib import Path

from controller.config.control import Control
from controller.config.service import Service
from firmware_bridge.config import PackConfig, load

__all__ = ["STUDY_PACK", "Config", "load_config"]

STUDY_PACK = Path(__file__).parents[1] / "data" / "pack.toml"


class Config(PackConfig):
    control: Control = Control()
    service: Service = Service()


def load_config(path: Path = STUDY_PACK) -> Config:
    """Read a configuration file; by default, the study pack's."""
    return load(path, Config)
