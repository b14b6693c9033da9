"""The history of the guest's GPIO lines, from the kernel's trace of every level that it puts on one.

Nothing is sampled, so no overlap is too short to be seen. The wiring is that of examples/rig/rig.toml.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

CELLS = 20
ALL_CELLS = frozenset(range(1, CELLS + 1))
CONTACTOR, PRECHARGE, HEARTBEAT = (0, 17), (0, 27), (0, 22)
TRACE = "/sys/kernel/tracing/trace"
EVENT = re.compile(r"gpio_value: +(\d+) set (\d)|tracing_mark_write: (\w+) (-?\d+)")


@dataclass(frozen=True)
class Moment:
    high: frozenset = frozenset()
    """Lines, as (chip, offset)."""
    contacts: int = 0
    """Whether the contactor has really closed. It lags its line."""
    current_ma: int = 0

    @property
    def series(self):
        return frozenset(cell for cell in ALL_CELLS if (1, cell - 1) in self.high)

    @property
    def bypass(self):
        return frozenset(cell for cell in ALL_CELLS if (1, CELLS + cell - 1) in self.high)

    @property
    def live(self):
        return bool(self.contacts or self.high & {CONTACTOR, PRECHARGE})

    @property
    def safe(self):
        return not (self.live or self.current_ma or self.series) and self.bypass == ALL_CELLS


def history(guest):
    """One moment after each change, oldest first. Every line was low when the trace began."""
    trace = guest.run(f"cat {TRACE}")
    kept, written = re.search(r"entries-written: (\d+)/(\d+)", trace).groups()
    assert kept == written, "the trace has lost events"
    lines = _line_numbers(guest)
    moments = [Moment()]
    for number, level, name, value in EVENT.findall(trace):
        fields = dict(vars(moments[-1]))
        if name:
            fields[name] = int(value)
        else:
            line = {lines[int(number)]}
            fields["high"] = fields["high"] | line if level == "1" else fields["high"] - line
        if Moment(**fields) != moments[-1]:
            moments.append(Moment(**fields))
    return moments


def forget(guest):
    guest.run(f": > {TRACE}")


def high_now(guest):
    """The switch and relay lines that the simulated chips themselves report as high."""
    lines = [CONTACTOR, PRECHARGE, *((1, offset) for offset in range(2 * CELLS))]
    files = (f"gpiochip{chip}/sim_gpio{offset}/value" for chip, offset in lines)
    levels = guest.run(f"cd /sys/bus/gpio/devices; cat {' '.join(files)}").split()
    return {line for line, level in zip(lines, levels, strict=True) if level == "1"}


def overlaps(moments):
    """The cells that ever had both switches closed."""
    return {cell for moment in moments for cell in moment.series & moment.bypass}


def stages(moments):
    """What happened to the current, the relays and the string, in order."""
    marks = {
        "current": lambda moment: bool(moment.current_ma),
        "precharge": lambda moment: PRECHARGE in moment.high,
        "coil": lambda moment: CONTACTOR in moment.high,
        "contacts": lambda moment: bool(moment.contacts),
        "string": lambda moment: bool(moment.series),
        "all bypassed": lambda moment: moment.bypass == ALL_CELLS,
    }
    return [
        f"{name} {'on' if mark(after) else 'off'}"
        for before, after in pairwise(moments)
        for name, mark in marks.items()
        if mark(before) != mark(after)
    ]


def _line_numbers(guest):
    chips = re.findall(r"gpiochip(\d+): GPIOs (\d+)-(\d+)", guest.run("cat /sys/kernel/debug/gpio"))
    return {
        number: (int(chip), number - int(first))
        for chip, first, last in chips
        for number in range(int(first), int(last) + 1)
    }
