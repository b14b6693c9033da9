"""The columns of a table over time: the time itself, and what can be asked of a pack."""

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import Column, Unit

log = structlog.get_logger()

UNIX_TIME_S = (9e8, 5e9)
"""Times in this range count from 1970, and show their own unit."""
SERIAL_DAYS = (36_500, 55_000)
"""A spreadsheet's dates from 2000 to 2050, which it saves as days once their format is lost."""


def _seconds(values: Floats) -> str | None:
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if UNIX_TIME_S[0] < values.min() / scale <= values.max() / scale < UNIX_TIME_S[1]:
            return unit
    if SERIAL_DAYS[0] < values.min() <= values.max() < SERIAL_DAYS[1] and not is_whole(1e3 * values, 1e-3):
        return "d" if is_whole(86400 * values, 0.05) else None
    # Steps of 10 and more are as likely to be milliseconds.
    if len(values) > 1 and not 1e-3 <= np.median(np.abs(np.diff(values))) < 10:
        return None
    log.warning("the time column names no unit; taking seconds")
    return "s"


def is_whole(values: Floats, tolerance: float) -> bool:
    return bool(np.abs(values - np.round(values)).max() < tolerance)


def _amperes(values: Floats) -> str | None:
    # Hundreds are as likely to be milliamperes.
    if np.abs(values).max() >= 100:
        return None
    log.warning("the current column names no unit; taking amperes")
    return "a"


TIME = Column(
    "time",
    "Time (s)",
    (
        "(test|total|elapsed|run|prog(ram)?|cumulative)time|(test|cyc)(?=sec|min|hr)",
        "(cycle)?time|t|elapsed|zeit|(?=sec(ond)?s$)",
        "(time|zeit)(stamp|stempel)|date(and)?time|clock|(absolute|real|system|dpt|unix)time|lastchanged",
        "(interval|period)?start(date)?(time)?",
        "date|lastupdated",
        "(?=(s|sec|ms|mstoday|millis|milliseconds|minutes|hours)$)",
    ),
    dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Unit(1.0))
    | dict.fromkeys(("hhmmss", "hmmss", "hms", "mmss", "hminsms", "hhmmssms"), Unit(1.0))
    | dict.fromkeys(("ms", "msec", "millis", "milliseconds", "mstoday"), Unit(1e-3))
    | {"us": Unit(1e-6), "ns": Unit(1e-9)}
    | dict.fromkeys(("min", "mins", "minutes"), Unit(60.0))
    | dict.fromkeys(("h", "hr", "hrs", "hours", "hhmm"), Unit(3600.0))
    | dict.fromkeys(("d", "days"), Unit(86400.0)),
    (-1e11, 1e11),
    _seconds,
    clock=True,
)
POWER = Column(
    "power",
    "Power (W)",
    (
        "(pack|battery|requested|demanded)?(power(demand|request)?|demand|request|load)|leistung",
        "p(req|batt?)?|(?=(watts|k?w)$)",
    ),
    dict.fromkeys(("w", "watt", "watts"), Unit(1.0))
    | dict.fromkeys(("kw", "kilowatts"), Unit(1e3))
    | {"milliw": Unit(1e-3)},
    (-1e8, 1e8),
)
CURRENT = Column(
    "current",
    "Current (A)",
    (
        "(pack|battery|cell|requested|demanded|measured)?current(demand|request|measured)?|strom",
        "cur|i(req|batt?(ery)?|cell|pack)?|batt?current|(?=m?amps$)",
        "(request|demand|load)(?=(in)?m?a(mps)?$)",
        "(?=([mu]?a|amperes|milliamps)$)",
    ),
    dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit(1.0))
    | dict.fromkeys(("ma", "mamps", "milliamps"), Unit(1e-3))
    | {"ua": Unit(1e-6)},
    (-1e5, 1e5),
    _amperes,
)
ENERGY = Column(
    "energy",
    "Energy (Wh)",
    ("energ(y|ie)|(?=k?wh$)",),
    {"wh": Unit(1.0), "kwh": Unit(1e3)},
    (-1e12, 1e12),
)
SPEED = Column(
    "speed",
    "Speed (km/h)",
    ("(vehicle|target)?(speed|velocity)", "v|(cyc)?(?=(mps|mph|kph|kmh)$)"),
    dict.fromkeys(("ms", "mps", "mpers", "ms1", "meterspersecond", "meterspersec"), Unit(1.0))
    | dict.fromkeys(("kmh", "kph", "kmph", "kmperh", "kmhr", "kmh1"), Unit(1 / 3.6))
    | dict.fromkeys(("mph", "mih"), Unit(0.44704)),
    (0.0, 150.0),
)
