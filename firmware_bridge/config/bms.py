"""The [bridge.bms], [bridge.converter] and [bridge.estimator] tables."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from firmware_bridge.config.bus import Bus
from firmware_bridge.config.section import (
    FilePath,
    Fraction,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Section,
)

MAPPINGS = Path(__file__).parents[1] / "bms" / "mappings"

Count = Annotated[int, Field(strict=True, ge=1, le=4096)]
Index = Annotated[int, Field(strict=True, ge=0)]
Names = str | Annotated[tuple[str, ...], Field(min_length=1)]
"""A name, a pattern or a list of names, each `Signal` or `Message.Signal`."""
Direction = Literal["discharge", "charge"]
Health = Annotated[Number, Field(gt=0, le=1.2)]


class Reading(Section):
    """Where the BMS reports one value."""

    signal: Names
    unit: str | None = None
    """By default, the DBC's."""
    valid: Names | None = None
    valid_when: Index | None = None
    max_age_s: Positive | None = None
    frame_period_s: Positive | None = None

    @model_validator(mode="after")
    def _flag_has_polarity(self) -> Self:
        if (self.valid is None) != (self.valid_when is None):
            raise ValueError("give both valid and valid_when, the flag's value for a good reading")
        return self


class Current(Reading):
    positive: Direction


class Sweep(Reading):
    """Where the BMS reports a value for each cell."""

    first: Index | None = None
    """The BMS's number for the first cell (and first module, and first index). By default 0 or 1."""
    per_module: Count | None = None
    index: str | None = None
    """A signal that says which cells a frame is about, where the DBC declares no multiplexing."""
    index_step: Count = 1


class Temperatures(Sweep):
    sensors: Count | None = None
    sensor_of_cell: tuple[Count, ...] | None = None
    """For each cell, its sensor counted from 1. By default the sensors are spread evenly."""

    @model_validator(mode="after")
    def _sensors_exist(self) -> Self:
        listed = len(self.signal) if isinstance(self.signal, tuple) and self.index is None else None
        count = self.sensors or listed
        if count and max(self.sensor_of_cell or [1]) > count:
            raise KeyProblem("sensor_of_cell", f"there are only {count} sensors")
        return self


class Bms(Section):
    dbc: FilePath
    mapping: str | None = None
    bus: Bus | None = None
    delay_s: Annotated[NonNegative, Field(le=10)] = 0.1
    """The longest from taking a voltage or current sample to its frame's arrival."""
    voltage: Sweep
    temperature: Temperatures
    current: Current
    pack_voltage: Reading | None = None
    link_voltage: Reading | None = None
    soc: Sweep | None = None
    soh: Sweep | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_from_mapping(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("mapping") is None:
            return table
        shipped = sorted(path.stem for path in MAPPINGS.glob("*.toml"))
        if table["mapping"] not in shipped:
            raise ValueError(f"there is no mapping {table['mapping']!r}; packrank has {', '.join(shipped)}")
        merged = tomllib.loads((MAPPINGS / f"{table['mapping']}.toml").read_text(encoding="utf-8"))
        for key, value in table.items():
            if value is False and key in ("pack_voltage", "link_voltage"):
                value = None
            both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if both_tables else value
        return merged


class Converter(Section):
    dbc: FilePath
    signal: str
    positive: Direction
    unit: str | None = None
    enable: str | None = None
    counter: str | None = None
    constants: dict[str, Number | str] = Field(default_factory=dict)
    period_s: Annotated[Number, Field(ge=0.01)] = 0.1
    bus: Bus | None = None


class Estimator(Section):
    state_file: FilePath | None = None
    save_every_s: Annotated[Number, Field(ge=1)] = 60.0
    initial_soc: Fraction | tuple[Fraction, ...] | None = None
    soh: Health | tuple[Health, ...] = 1.0
    voltage_error_v: Positive = 0.015
    """How far a rested cell may read from its OCV table: hysteresis, table error and noise."""
    resistance_error: Fraction = 0.3
    time_constant_s: Positive = 10.0
