"""From the names and patterns of a mapping to one signal for each reading."""

import re

from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.decoder import Source
from firmware_bridge.config.bms import Incoming, Names, Reading, Sweep, Temperatures
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted

DEFAULT_MAX_AGE_S = 2.0
_PLACEHOLDER = re.compile(r"\{(n|module)(?::0?(\d)d?)?\}")


def sources(dbc: Dbc, reading: Reading, names: Names, count: int, key: str) -> list[Source]:
    """Return the source of each of `count` readings."""
    if isinstance(reading, Sweep) and reading.index is not None:
        return _indexed(dbc, reading, reading.index, names, count, key)
    if isinstance(names, tuple):
        if len(names) != count:
            raise InputError(f"{dbc.name}: {key} lists {len(names)} signals, where {count} are needed")
        found = [Source(dbc.find(name, key)) for name in names]
    elif isinstance(reading, Sweep) and _PLACEHOLDER.search(names):
        if "{module" in names and reading.per_module is None:
            raise InputError(f"{dbc.name}: {key} has {{module}} in it, so per_module is needed too")
        first = reading.first
        if first is None:
            first = 0 if _expand(names, 0, 0, reading.per_module) in dbc else 1
        found = [Source(dbc.find(_expand(names, i, first, reading.per_module), key)) for i in range(count)]
    else:
        found = [Source(dbc.find(names, key))] * count
    return found


def value_sources(dbc: Dbc, reading: Reading, count: int, key: str, *, distinct: bool) -> list[Source]:
    """As `sources`, refusing to let one signal stand for several cells where each needs its own."""
    found = sources(dbc, reading, reading.signal, count, key)
    if distinct and len(set(found)) < count:
        raise InputError(
            f"{dbc.name}: {key} gives several cells the signal {quoted(found[-1].signal.name)}; "
            "put {n} where the number goes, or name an index signal"
        )
    return found


def listed_sources(dbc: Dbc, table: Incoming, key: str, address: int | None) -> list[Source]:
    """One for each signal that `table` names."""
    names = [table.signal] if isinstance(table.signal, str) else table.signal
    address = source_address(table, address)
    return [Source(dbc.find(name, f"{key}.signal"), source_address=address) for name in names]


def source_address(table: Incoming, default: int | None) -> int | None:
    return default if table.source_address is None else table.source_address


def sensor_of_cell(temperature: Temperatures, cells: int) -> list[int]:
    """Return each cell's temperature sensor, counted from 0."""
    if temperature.sensor_of_cell is not None:
        return [sensor - 1 for sensor in temperature.sensor_of_cell]
    sensors = sensor_count(temperature, cells)
    return [(2 * cell + 1) * sensors // (2 * cells) for cell in range(cells)]


def sensor_count(temperature: Temperatures, cells: int) -> int:
    if temperature.sensors is not None:
        return temperature.sensors
    if isinstance(temperature.signal, tuple) and temperature.index is None:
        return len(temperature.signal)
    return max(temperature.sensor_of_cell or [cells])


def max_age_s(reading: Reading, frames: int) -> float:
    """How old a reading may get. From the frame period, it is long enough to ride through a lost frame."""
    if reading.max_age_s is not None:
        return reading.max_age_s
    if reading.frame_period_s is not None:
        return (2 * frames + 3) * reading.frame_period_s
    return DEFAULT_MAX_AGE_S


def _expand(pattern: str, position: int, first: int, per_module: int | None) -> str:
    module, n = divmod(position, per_module) if per_module else (0, position)
    numbers = {"n": n + first, "module": module + first}
    return _PLACEHOLDER.sub(lambda match: str(numbers[match[1]]).zfill(int(match[2] or 0)), pattern)


def _indexed(dbc: Dbc, sweep: Sweep, index: str, names: Names, count: int, key: str) -> list[Source]:
    if sweep.first is None:
        raise InputError(f"{dbc.name}: {key} goes by an index, so first, its lowest value, is needed too")
    slots = [dbc.find(name, key) for name in ((names,) if isinstance(names, str) else names)]
    selector = dbc.find(index, key.rpartition(".")[0] + ".index", near=[slots[0].message])
    if any(slot.message != selector.message for slot in slots):
        raise InputError(f"{dbc.name}: {key} and its index are not all in one message")
    return [
        Source(slots[i % len(slots)], (selector.name, sweep.first + i // len(slots) * sweep.index_step))
        for i in range(count)
    ]
