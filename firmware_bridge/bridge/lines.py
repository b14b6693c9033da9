"""GPIO lines by their role, through gpiod v2. True is the active level, whatever the polarity."""

import errno
import functools
import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from firmware_bridge.config.bridge import OUTPUT_ROLES, Gpio, Pin
from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra

if TYPE_CHECKING:
    from gpiod import LineRequest

DEVICES = Path("/dev")
LINES_PER_REQUEST = 64
"""The kernel's limit."""
_HINTS = {
    errno.EBUSY: "; is another packrank bridge running? `gpioinfo` shows who holds each line",
    errno.EACCES: "; the user needs write access to it, usually through the gpio group",
    errno.ENOENT: "; `gpiodetect` lists the chips",
}


class Lines(Protocol):
    def __contains__(self, role: str) -> bool: ...

    def write(self, role: str, levels: Sequence[bool]) -> None: ...

    def read(self, role: str) -> list[bool]: ...


class GpiodLines:
    """`requests` gives, for each role, the requests that hold its lines in order, each with its offsets."""

    def __init__(self, requests: dict[str, list[tuple["LineRequest", list[int]]]]) -> None:
        from gpiod.line import Value

        self._requests = requests
        self._values = (Value.INACTIVE, Value.ACTIVE)

    def __contains__(self, role: str) -> bool:
        return role in self._requests

    def write(self, role: str, levels: Sequence[bool]) -> None:
        remaining = iter(levels)
        for request, offsets in self._requests[role]:
            request.set_values({offset: self._values[next(remaining)] for offset in offsets})

    def read(self, role: str) -> list[bool]:
        requests = self._requests[role]
        return [
            value == self._values[1] for request, offsets in requests for value in request.get_values(offsets)
        ]


@contextmanager
def open_lines(gpio: Gpio, roles: Collection[str] | None = None) -> Iterator[Lines]:
    """Claim the lines of `roles` (by default all), with each output inactive from the first moment."""
    require_extra("bridge", "driving switches")
    import gpiod
    from gpiod.line import Bias, Direction

    # Every line is found before any is claimed, so a mistake in the map moves nothing.
    pins = _located({role: pins for role, pins in gpio.pins().items() if roles is None or role in roles})
    requests = defaultdict(list)
    with ExitStack() as stack:
        for role in sorted(pins, key=lambda role: role not in ("enable", "contactor", "precharge")):
            direction = Direction.OUTPUT if role in OUTPUT_ROLES else Direction.INPUT
            for run in _runs(pins[role]):
                chip, _, active_low, bias = run[0]
                offsets = [int(pin.line) for pin in run]
                settings = gpiod.LineSettings(direction, bias=Bias[bias.upper()], active_low=active_low)
                with _explained(chip, role):
                    request = gpiod.request_lines(chip, {tuple(offsets): settings}, f"packrank {role}")
                requests[role].append((stack.enter_context(request), offsets))
        yield GpiodLines(dict(requests))


def find_lines(gpio: Gpio) -> None:
    """Refuse what `open_lines` would not find, and claim nothing."""
    require_extra("bridge", "driving switches")
    _located(gpio.pins())


def _located(pins: dict[str, list[Pin]]) -> dict[str, list[Pin]]:
    """Turn each chip into a path, and each line into an offset."""
    import gpiod

    found = defaultdict(list)
    jobs: dict[tuple[str, int], str] = {}
    path_of = functools.cache(_chip_path)
    for role, role_pins in pins.items():
        for pin in role_pins:
            path = path_of(pin.chip, role)
            with _explained(path, role), gpiod.Chip(path) as chip:
                count = chip.get_info().num_lines
                try:
                    offset = chip.line_offset_from_id(pin.line)
                except (OSError, ValueError, OverflowError):
                    offset = count
            place = f"for bridge.gpio.{role}"
            if offset >= count:
                raise InputError(f"{pin.chip}: no line {pin.line!r} among its {count}, {place}")
            line = os.path.realpath(path), offset
            if line in jobs:
                raise InputError(f"{pin.chip}: line {pin.line!r}, {place}, is already used by {jobs[line]}")
            jobs[line] = role
            found[role].append(pin._replace(chip=path, line=offset))
    return found


def _chip_path(name: str, role: str) -> str:
    """A path stands. Otherwise it is a label, or failing that a name in /dev."""
    import gpiod

    if name.startswith(("/", ".")):
        return name
    labels = {}
    for path in sorted({str(path.resolve()) for path in DEVICES.glob("gpiochip*")}):
        with _explained(path, role), gpiod.Chip(path) as chip:
            labels[path] = chip.get_info().label
    paths = [path for path, label in labels.items() if label == name]
    if len(paths) > 1:
        raise InputError(
            f"{' and '.join(paths)} are both labelled {name!r}; for bridge.gpio.{role}, "
            "give the path of a link that a udev rule makes"
        )
    paths += [str(path) for path in (DEVICES / name, Path(name)) if path.exists()]
    if not paths:
        known = ", ".join(map(repr, labels.values())) or "none"
        raise InputError(f"no GPIO chip is labelled {name!r}, for bridge.gpio.{role}; the labels are {known}")
    return paths[0]


def _runs(pins: list[Pin]) -> list[list[Pin]]:
    """Split into stretches of lines that one request can hold."""
    runs: list[list[Pin]] = []
    for pin in pins:
        if runs and len(runs[-1]) < LINES_PER_REQUEST and runs[-1][0]._replace(line=pin.line) == pin:
            runs[-1].append(pin)
        else:
            runs.append([pin])
    return runs


@contextmanager
def _explained(chip: str, role: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = _HINTS.get(error.errno or 0, "")
        raise InputError(f"{chip}: cannot claim bridge.gpio.{role}: {error.strerror}{hint}") from error
