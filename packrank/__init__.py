"""Ranked-prefix MPC for battery packs in which every series cell can be bypassed.

    config = packrank.load_config("packrank.toml")
    with packrank.Controller(config) as controller:
        decision = controller.step(voltage_v=volts, temperature_c=celsius, current_a=amps, request_w=120.0)

The names in `__all__` are the whole public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from packrank._shadowing import refuse_shadows

if TYPE_CHECKING:
    from firmware_bridge.errors import InputError
    from hil.ageing.laws import AgeingLaw
    from hil.cells.base import Cells
    from packrank._api import Config, Controller, Decision, load_config
    from packrank._simulate import Simulated, simulate

__all__ = [
    "AgeingLaw",
    "Cells",
    "Config",
    "Controller",
    "Decision",
    "InputError",
    "Simulated",
    "load_config",
    "simulate",
]

_ELSEWHERE = {
    "AgeingLaw": "hil.ageing.laws",
    "Cells": "hil.cells.base",
    "InputError": "firmware_bridge.errors",
    "Simulated": "packrank._simulate",
    "simulate": "packrank._simulate",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        """Import on first use, since every command passes through this package."""
        if name not in __all__:
            raise AttributeError(f"module 'packrank' has no attribute {name!r}")
        module = _ELSEWHERE.get(name, "packrank._api")
        refuse_shadows(
            "firmware_bridge", "controller", *["hil"] * module.startswith(("hil.", "packrank._simulate"))
        )
        value = globals()[name] = getattr(import_module(module), name)
        return value

    def __dir__():
        return __all__
