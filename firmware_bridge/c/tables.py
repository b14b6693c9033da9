"""packrank_phases.h and packrank_settings.h: the Python node's transition table and settings, in C."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise

from firmware_bridge.c.text import defines, enum, header
from firmware_bridge.errors import InputError
from firmware_bridge.node.curves import Curve
from firmware_bridge.node.phases import FIRST_PHASE, OUTPUTS, TRANSITIONS, Event, Pattern, Phase
from firmware_bridge.node.settings import Settings

INT32_MAX = 2**31 - 1
MAX_TIME_US = 3600 * 10**6
SLOPE_SCALE = 2**30
"""As in packrank_curves.c."""

PORT_UNITS = {
    "a": ("ua", 10**6),
    "v": ("100uv", 10**4),
    "c": ("mdegc", 10**3),
    "ohm": ("uohm", 10**6),
    "soc": ("ppm", 10**6),
}
"""For each suffix of a setting, the port's unit and how many of them make one."""

STRUCTS = """\
typedef struct {
    packrank_mode mode;
    packrank_pattern pattern;
    bool precharge, contactor, current;
} packrank_outputs;

typedef struct {
    packrank_phase from;
    packrank_event event;
    packrank_phase to;
} packrank_transition;"""


def _table(name: str, rows: list[str]) -> str:
    return " \\\n".join([f"#define PACKRANK_{name} {{", *(f"    {row}," for row in rows), "}"])


def phases_header() -> str:
    outputs = [
        f"[PACKRANK_PHASE_{phase.name}] = {{PACKRANK_MODE_{mode.name}, PACKRANK_PATTERN_{pattern.name}, "
        f"{', '.join(str(flag).lower() for flag in flags)}}}"
        for phase, (mode, pattern, *flags) in OUTPUTS.items()
    ]
    transitions = [
        f"{{PACKRANK_PHASE_{phase.name}, PACKRANK_EVENT_{event.name}, PACKRANK_PHASE_{after.name}}}"
        for phase, exits in TRANSITIONS.items()
        for event, after in exits.items()
    ]
    return header(
        "phases",
        "the Python node's transition table",
        ["<stdbool.h>", '"packrank_codec.h"'],
        enum("phase", Phase),
        enum("event", Event),
        enum("pattern", Pattern),
        STRUCTS,
        defines([("first_phase", f"PACKRANK_PHASE_{FIRST_PHASE.name}")]),
        _table("OUTPUTS", outputs),
        "/* The first row whose event holds is taken. */\n" + _table("TRANSITIONS", transitions),
    )


def _level(name: str, value: float, per_unit: int) -> str:
    steps = round(value * per_unit)
    if abs(steps) >= INT32_MAX and not name.startswith("plausible"):
        raise InputError(f"the C node holds levels up to {INT32_MAX / per_unit:.0f}, and {name} is {value:g}")
    return f"INT32_C({min(max(steps, -INT32_MAX), INT32_MAX)})"


def _curve(name: str, points: Curve) -> tuple[str, str]:
    """`name` ends in the two units, as in `charge_a_by_c`. No points is no limit."""
    stem, y_suffix, _, x_suffix = name.split("_")
    (x_unit, per_x), (y_unit, per_y) = PORT_UNITS[x_suffix], PORT_UNITS[y_suffix]
    steps = {round(x * per_x): min(round(y * per_y), INT32_MAX) for x, y in points} or {0: INT32_MAX}
    slopes = [round(SLOPE_SCALE * (y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in pairwise(steps.items())]
    rows = (f"{{{x}, {y}, {slope}}}" for (x, y), slope in zip(steps.items(), [*slopes, 0], strict=True))
    return f"{stem}_{y_unit}_by_{x_unit}", "{" + ", ".join(rows) + "}"


def _constants(settings: Settings) -> Iterator[tuple[str, object]]:
    for name, value in asdict(settings).items():
        stem, _, suffix = name.rpartition("_")
        if "_by_" in name:
            yield _curve(name, value)
        elif suffix == "as":
            yield f"{stem}_mas", f"INT64_C({round(1000 * value)})"
        elif suffix in PORT_UNITS:
            unit, per_unit = PORT_UNITS[suffix]
            ends = zip(("_low", "_high"), value, strict=True) if isinstance(value, tuple) else [("", value)]
            yield from ((f"{stem}{end}_{unit}", _level(name, level, per_unit)) for end, level in ends)
        elif suffix == "us":
            if value > MAX_TIME_US:
                raise InputError(f"the C node times up to an hour, and {stem} is {value / 1e6:g} s")
            yield name, f"UINT32_C({value})"
        else:
            yield name, int(value)


def settings_header(settings: Settings) -> str:
    origin = "a pack's limits and [node] settings. Check them against your cells"
    return header("settings", origin, ["<stdint.h>"], defines(_constants(settings)))
