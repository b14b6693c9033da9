"""From the user's pack and demand to one case for each draw, with usual values for what was not given."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from controller.mpc.model import CellStates
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from hil.ageing.laws import DAY_S
from hil.ageing.wear import LAWS, ambient_c, chemistry, load_law, scatter
from hil.config import SimConfig
from hil.inputs.cells import at_rest
from hil.inputs.demand import SimDemand
from hil.life.duty import nominal_wh
from hil.life.packs import Case
from hil.period import period_warnings
from hil.study.settings import digest

log = structlog.get_logger()

NEW_SOH_SPREAD = 0.0026
"""Measured on 48 new cells by Baumhöfer et al., 2014."""
USUAL_SELF_DISCHARGE = 0.01
START_SOC = 0.5
SOH_STREAM, SELF_DISCHARGE_STREAM = 2, 3
PERIODS_S = (60.0, 30.0, 10.0, 5.0, 2.0)
KEPT_SQUARE = 0.97
"""A longer period must keep this share of the demand's mean square, which sets the losses."""
FINE_STEPS = 1_000_000


def daily_cycle(config: SimConfig) -> SimDemand:
    """Six hours of charge and six of discharge a day, each enough to go all the way in about four."""
    hours = np.arange(round(DAY_S / config.control.period_s)) * config.control.period_s / 3600
    power_w = nominal_wh(config) / 4
    values = power_w * (((hours >= 12) & (hours < 18)).astype(float) - (hours < 6))
    return SimDemand(values, "w", f"a full charge and a full discharge each day, at {power_w:,.4g} W")


def at_longest_period(
    config: SimConfig, read: Callable[[SimConfig], SimDemand]
) -> tuple[SimConfig, SimDemand]:
    """Lengthen the control period as far as the pack and the demand's detail allow, to save time."""
    longer = (
        override(config, {"control.period_s": each}) for each in PERIODS_S if each > config.control.period_s
    )
    choices = [*(each for each in longer if not any(period_warnings(each))), config]
    demand = read(choices[0])
    length_s = len(demand.values) * choices[0].control.period_s
    choices[1:] = [each for each in choices[1:] if length_s / each.control.period_s <= FINE_STEPS]
    enough = KEPT_SQUARE * np.mean(read(choices[-1]).values ** 2) if choices[1:] else 0.0
    while np.mean(demand.values**2) < enough:
        del choices[0]
        demand = read(choices[0])
    return choices[0], demand


def with_usual_values(config: SimConfig) -> SimConfig:
    """SOC is estimated unless the user said otherwise. A bad law is refused here, before any work.

    Both engines solve the same problem, and the search does it without a process of its own.
    """
    load_law(config)
    coldest_c, hottest_c = config.limits.charge_temperature_c or config.limits.temperature_c
    if not coldest_c < ambient_c(config).min() <= ambient_c(config).max() < hottest_c:
        raise InputError(
            f"pack.ambient_c: {config.pack.ambient_c:g} °C, with plant.ageing.gradient_c, does not let the "
            f"pack charge; the limits are {coldest_c:g} to {hottest_c:g} °C"
        )
    suited = chemistry(config)
    name = config.plant.ageing.model or suited
    if name in LAWS and name != suited:
        log.warning(
            f"plant.ageing.model is {name}, but the cell's voltage is not that of an {name.upper()} cell"
        )
    hidden = config.plant.hide_state or "hide_state" not in config.plant.model_fields_set
    return override(
        config, {"plant.ageing.model": name, "plant.hide_state": hidden, "control.engine": "search"}
    )


def drawn(config: SimConfig, seed: int) -> SimConfig:
    """The seed sets each cell's rate of ageing and its self-discharge, as well as the sensors' noise."""
    config = override(config, {"plant.seed": seed})
    leak = config.plant.self_discharge_per_month
    if isinstance(leak, tuple):
        return config
    factors = scatter(config, config.plant.ageing.self_discharge_spread, SELF_DISCHARGE_STREAM)
    leaks = (USUAL_SELF_DISCHARGE if leak is None else leak) * factors
    return override(config, {"plant.self_discharge_per_month": leaks.tolist()})


def new_cells(config: SimConfig, soc: float | None) -> CellStates:
    return at_rest(config, START_SOC if soc is None else soc, scatter(config, NEW_SOH_SPREAD, SOH_STREAM))


def identity(config: SimConfig, case: Case, initial: CellStates | None) -> dict[str, Any]:
    """All that a draw depends on but its seed, so that more draws can be added to a folder."""
    sources = []
    for name in (config.plant.cells, config.plant.ageing.model or ""):
        with suppress(OSError):
            sources.append(hashlib.sha256(Path(name.rpartition(":")[0]).read_bytes()).hexdigest())
    cells = [each.tolist() for each in vars(initial).values()] if initial else case.cells.soc.tolist()
    return {
        "command": "life",
        "days": case.days,
        "end": case.end_share,
        "balancer_a": case.balancer_a,
        "every_step": case.every_step,
        "config": digest([config.model_dump(mode="json", exclude_defaults=True), sources]),
        "initial": digest(cells),
        "demand": digest([case.duty.unit, hashlib.sha256(case.duty.values.round(9).tobytes()).hexdigest()]),
    }
