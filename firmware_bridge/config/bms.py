"""The [bridge.bms] table."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from firmware_bridge.config.bus import Bus
from firmware_bridge.config.section import (
    FilePath,
    Idle,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Section,
    idle_without,
)

MAPPINGS = Path(__file__).parents[1] / "bms" / "mappings"
_HOTTEST, _COLDEST = re.compile("hot|high|max", re.IGNORECASE), re.compile("cold|low|min", re.IGNORECASE)


def as_list(value: Any) -> Any:
    """For a key that takes one item or a list of them."""
    return value if isinstance(value, list | tuple) else [value]


Count = Annotated[int, Field(strict=True, ge=1, le=4096)]
Index = Annotated[int, Field(strict=True, ge=0)]
Address = Annotated[int, Field(strict=True, ge=0, le=255)]
Values = Annotated[tuple[Number, ...], BeforeValidator(as_list), Field(min_length=1)]
Names = str | Annotated[tuple[str, ...], Field(min_length=1)]
"""A name, a pattern or a list of names, each `Signal`, `Message.Signal` or `file:Message.Signal`."""
Direction = Literal["discharge", "charge"]


class Incoming(Section):
    signal: Names
    """`Signal` or `Message.Signal`. For cells, a pattern or a list in cell order."""
    source_address: Address | None = None
    """The J1939 sender: the last byte of a 29-bit identifier. Default: the BMS's, or else the DBC's."""


class Reading(Incoming):
    """Where the BMS reports one value."""

    unit: str | None = None
    """V, mV, A, mA, degC, K, degF, % or fraction. Default: the DBC's."""
    signed: bool | None = None
    """Whether the value is two's complement. Default: as the DBC says."""
    valid: Names | None = None
    """A flag that says whether the reading is good, named like `signal`."""
    valid_when: Index | None = None
    """The flag's value for a good reading."""
    max_age_s: Positive | None = None
    """How old a reading may get. Default: two sweeps and three frames, or 2 s without `frame_period_s`."""
    frame_period_s: Positive | None = None
    """The time from one of its frames to the next."""

    def idle_keys(self) -> Idle:
        if self.max_age_s is not None and not (isinstance(self, Voltages) and self.snapshot):
            yield "frame_period_s", "beside max_age_s"

    @model_validator(mode="after")
    def _flag_has_polarity(self) -> Self:
        if (self.valid is None) != (self.valid_when is None):
            raise ValueError("give both valid and valid_when, the flag's value for a good reading")
        return self


class Current(Reading):
    positive: Direction
    """What a positive value does to the battery."""
    offset_a: Number = 0.0
    """What `packrank status` shows while no current flows. It is taken off every reading."""


class Sweep(Reading):
    """Where the BMS reports a value for each cell."""

    first: Index | None = None
    """The BMS's number for the first cell, module or index. Default: 0 if the DBC has that signal, else 1."""
    per_module: Count | None = None
    """Cells in a module, for a pattern with `{module}`."""
    index: str | None = None
    """A signal that says which cells a frame is about, where the DBC declares no multiplexing."""
    index_step: Count = 1
    """How much the index grows from one frame to the next."""

    def idle_keys(self) -> Idle:
        yield from super().idle_keys()
        pattern = any(isinstance(names, str) and "{" in names for names in (self.signal, self.valid))
        yield from idle_without("index", self.index, "index_step")
        yield from idle_without("index or a pattern", self.index or pattern, "first")
        yield from idle_without("a pattern", pattern and not self.index, "per_module")


class Voltages(Sweep):
    snapshot: bool = False
    """The BMS samples all cells as a sweep starts, so each later frame is `frame_period_s` older."""

    @model_validator(mode="after")
    def _snapshot_has_period(self) -> Self:
        if self.snapshot and self.frame_period_s is None:
            raise KeyProblem("snapshot", "needs frame_period_s")
        return self


class Temperatures(Sweep):
    sensors: Count | None = None
    """How many there are. Default: one for each signal listed, or for each cell."""
    sensor_of_cell: tuple[Count, ...] | None = None
    """For each cell, its sensor counted from 1. Default: the sensors are spread evenly."""
    extremes: bool | None = None
    """The signals are the pack's hottest and coldest, and hold for every cell. Default: if so named."""

    @property
    def are_extremes(self) -> bool:
        if self.extremes is not None or self.sensor_of_cell or isinstance(self.signal, str):
            return bool(self.extremes)
        names = [name.rpartition(".")[2] for name in self.signal]
        return len(names) == 2 and any(
            _HOTTEST.search(hot) and _COLDEST.search(cold) for hot, cold in (names, names[::-1])
        )

    @model_validator(mode="after")
    def _sensors_exist(self) -> Self:
        listed = len(self.signal) if isinstance(self.signal, tuple) and self.index is None else None
        count = self.sensors or listed
        if count and max(self.sensor_of_cell or [1]) > count:
            raise KeyProblem("sensor_of_cell", f"there are only {count} sensors")
        return self


class Condition(Incoming):
    """Signals that must keep coming, and keep saying that all is well."""

    ok_when: Values | None = None
    """The value, or values, with which all is well. Default: any."""
    timeout_s: Positive = 2.0
    """Silence for this long counts as a fault."""


class Alarm(Condition):
    ok_when: Values = (0.0,)
    """The value, or values, with which all is well."""


class Bms(Section):
    dbc: FilePath | Annotated[tuple[FilePath, ...], Field(min_length=1)]
    """The BMS's DBC, or a list where a current sensor or other modules have their own."""
    mapping: str | None = None
    """A shipped mapping to start from: "foxbms2"."""
    bus: Bus | None = None
    """The BMS's own bus, with the keys of [bus]. Default: that bus."""
    source_address: Address | None = None
    """The J1939 sender: the last byte of each 29-bit identifier. Default: the DBC's."""
    j1939: bool | None = None
    """Ignore a 29-bit frame's priority, and its "not available" values. Default: as the DBC says."""
    delay_s: Annotated[NonNegative, Field(le=10)] = 0.1
    """The longest from taking a voltage or current sample to its frame's arrival, filtering included."""
    voltage: Voltages
    """Each cell's voltage."""
    temperature: Temperatures
    """The cells' temperatures."""
    current: Current
    """The pack current."""
    pack_voltage: Reading | None = None
    """On the string's side of the contactor. Default: the engaged cells' sum."""
    link_voltage: Reading | None = None
    """On the converter's side of the contactor. Without it, precharge goes by time."""
    soc: Sweep | None = None
    """Each cell's SOC, not the pack's. Default: estimated."""
    soh: Sweep | None = None
    """Each cell's capacity as a share of new, or one value for all. Default: learned."""
    charge_limit: Reading | None = None
    """The most charge current that the BMS allows, of either sign."""
    discharge_limit: Reading | None = None
    """The most discharge current that the BMS allows, of either sign."""
    alarm: Annotated[tuple[Alarm, ...], BeforeValidator(as_list)] = ()
    """Signals with which the BMS stops the pack: one table, or a list of them."""

    @model_validator(mode="before")
    @classmethod
    def _start_from_mapping(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("mapping") is None:
            return table
        shipped = sorted(path.stem for path in MAPPINGS.glob("*.toml"))
        if table["mapping"] not in shipped:
            raise ValueError(f"there is no mapping {table['mapping']!r}; packrank has {', '.join(shipped)}")
        merged = tomllib.loads((MAPPINGS / f"{table['mapping']}.toml").read_text(encoding="utf-8"))
        known = merged.pop("optional", {}) | merged
        for key, value in table.items():
            if key in known and isinstance(value, dict | bool):
                merged[key] = known[key] | (value if isinstance(value, dict) else {})
                if value is False:
                    del merged[key]
            else:
                merged[key] = value
        return merged
