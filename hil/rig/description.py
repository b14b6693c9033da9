"""The bridge's configuration for the simulated rig, whatever the number of cells."""

import math
from pathlib import Path
from typing import Any

from controller.mpc.model import CellStates
from firmware_bridge.bms.mapping import sensor_of_cell
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.config import PackConfig
from firmware_bridge.config.bridge import CELL_ROLES, INPUT_ROLES, OUTPUT_ROLES, Bridge
from firmware_bridge.config.estimator import Estimator
from hil.config import SimConfig
from hil.plant.timing import Timing
from hil.rig.bms import GROUP
from hil.rig.settings import Inverter

DBC = Path(__file__).parent / "rig.dbc"
BMS_CHANNEL, CONVERTER_CHANNEL = "simulated-bms", "simulated-converter"
LOST_TICKS = 5
"""A frame that comes at every tick of the BMS is missed after this many."""
SET_POINT_TICKS = 3
"""The set-point is repeated after this many of the BMS's periods."""
INVERTER_PERIOD_S = 1.0


def unwired(config: SimConfig) -> set[str]:
    """What the rig lacks: what [plant] says, and what the user's own [bridge] does without."""
    missing: set[str] = set(config.plant.unwired)
    if own := config.bridge:
        missing |= {*OUTPUT_ROLES, *INPUT_ROLES} - own.gpio.pins().keys()
        missing |= {name for name in ("pack_voltage", "link_voltage") if not getattr(own.bms, name)}
        missing |= set() if own.converter and own.converter.status else {"converter_status"}
    missing |= {"converter_status"} if inverter(config) else set()
    return missing | ({"precharge_feedback"} if "precharge" in missing else set())


def inverter(config: SimConfig) -> Inverter | None:
    """The stock inverter that takes the converter's place, if one does, with its profile filled in."""
    own = config.bridge.converter.profile if config.bridge and config.bridge.converter else None
    if not (config.load.leads and (own or config.plant.inverter)):
        return None
    settings = config.plant.inverter or Inverter()
    return settings.model_copy(update={"profile": settings.profile or own or "pylontech"})


def sensors(config: SimConfig) -> list[int]:
    """Each cell's temperature sensor, counted from 0."""
    cells = config.pack.cells
    return sensor_of_cell(config.bridge.bms.temperature, cells) if config.bridge else list(range(cells))


def bridge_config(config: SimConfig, cells: CellStates) -> RigConfig:
    missing = unwired(config)
    tables = {
        "gpio": _gpio(config, missing),
        "bms": _bms(config, missing),
        "converter": _converter(config, missing)
        | {"bus": {"interface": "virtual", "channel": CONVERTER_CHANNEL}},
        "estimator": _estimator(config, cells),
    }
    shared: dict[str, Any] = {key: getattr(config, key) for key in PackConfig.model_fields}
    shared["bridge"] = Bridge.model_validate(tables)
    return RigConfig.model_construct(**shared)


def _converter(config: SimConfig, missing: set[str]) -> dict[str, Any]:
    tick_s = Timing.from_config(config).bms_period_s
    if stock := inverter(config):
        own = config.bridge and config.bridge.converter
        table: dict[str, Any] = {"profile": stock.profile}
        table |= own.model_dump(exclude={"status"}) if own and own.profile else {}
        # A long run with a slow BMS is spared most of the frames.
        return table | {"period_s": max(table.get("period_s", INVERTER_PERIOD_S), tick_s)}
    status = {"signal": "Status.Fault", "ok_when": 0, "timeout_s": LOST_TICKS * tick_s}
    return {
        "dbc": DBC,
        "signal": "SetPoint.BatteryCurrent",
        "positive": "charge",
        "enable": "Enable",
        "period_s": SET_POINT_TICKS * tick_s,
        "status": None if "converter_status" in missing else status,
    }


def _gpio(config: SimConfig, missing: set[str]) -> dict[str, Any]:
    each_cell = tuple(range(config.pack.cells))
    lines: dict[str, Any] = {
        role: {"chip": role, **({"lines": each_cell} if role in CELL_ROLES else {"line": 0})}
        for role in (*OUTPUT_ROLES, *INPUT_ROLES)
        if role not in missing
    }
    if config.bridge:
        lines["relay_time_s"] = config.bridge.gpio.relay_time_s
    return lines | {"heartbeat_period_s": 10}  # no watchdog is simulated


def _bms(config: SimConfig, missing: set[str]) -> dict[str, Any]:
    timing = Timing.from_config(config)
    single = {"frame_period_s": timing.bms_period_s}

    def sweep(message: str) -> dict[str, Any]:
        return {
            "signal": [f"{message}.Value{slot}" for slot in range(GROUP)],
            "valid": [f"{message}.Invalid{slot}" for slot in range(GROUP)],
            "valid_when": 0,
            "index": f"{message}.Group",
            "first": 0,
            "max_age_s": (2 * timing.sweep_ticks + 3) * timing.bms_period_s,
        }

    numbers = [sensor + 1 for sensor in sensors(config)]
    voltages = {"pack_voltage": "StringVoltage", "link_voltage": "LinkVoltage"}
    return {
        "dbc": DBC,
        "bus": {"interface": "virtual", "channel": BMS_CHANNEL},
        "delay_s": math.ceil(10 * timing.bms_delay_s) / 10,
        "voltage": sweep("Voltages"),
        "temperature": sweep("Temperatures") | {"sensors": max(numbers), "sensor_of_cell": numbers},
        "current": {"signal": "Pack.Current", "positive": "discharge", **single},
        "charge_limit": {"signal": "Limits.Charge", **single},
        "discharge_limit": {"signal": "Limits.Discharge", **single},
        "alarm": {"signal": "Limits.Alarm", "timeout_s": LOST_TICKS * timing.bms_period_s},
        **{name: {"signal": signal, **single} for name, signal in voltages.items() if name not in missing},
    }


def _estimator(config: SimConfig, cells: CellStates) -> dict[str, Any]:
    """It starts from the truth, as a rig that has been running would, unless the plant hides that."""
    given = config.plant.estimator or (config.bridge.estimator if config.bridge else Estimator())
    known = {"initial_soc": tuple(cells.soc.tolist()), "soh": tuple(cells.soh.tolist())}
    return given.model_dump(exclude={"state_file"}, exclude_defaults=True) | (
        {} if config.plant.hide_state else known
    )
