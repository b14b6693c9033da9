"""The simulator's configuration: the gateway's sections, plus [plant] and [vehicle]."""

from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from controller.config import STUDY_PACK, Config
from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.loader import override
from firmware_bridge.config.section import Fraction, NonNegative, Number, Positive, Section
from hil.cell_config import PlantCells

DATA = Path(__file__).parent / "data"

C = TypeVar("C", bound=PackConfig)


class Plant(PlantCells):
    """How the simulated pack departs from the controller's model. By default it does not."""

    voltage_noise_v: NonNegative = 0.0
    current_noise_a: NonNegative = 0.0
    current_gain_error: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    delay_steps: int = Field(default=0, ge=0, le=1)
    converter: Literal["current", "power"] = "current"


class Vehicle(Section):
    """The backward-facing model that turns speed into power."""

    mass_kg: Positive = 1830.0
    inertia_factor: Annotated[Number, Field(ge=1)] = 1.04
    rolling_coefficient: NonNegative = 0.011
    drag_coefficient: NonNegative = 0.23
    frontal_area_m2: Positive = 2.22
    air_density_kg_per_m3: Positive = 1.2
    drive_efficiency: Annotated[Number, Field(gt=0, le=1)] = 0.90
    regeneration_efficiency: Fraction = 0.65
    auxiliary_w: NonNegative = 300.0
    nominal_cell_v: Positive | None = None
    scale: Positive | None = None


class SimConfig(Config):
    plant: Plant = Plant()
    vehicle: Vehicle = Vehicle()


def load_sim_config(path: Path | None = None) -> SimConfig:
    """Read a configuration file; by default, the study pack's."""
    return load(path or STUDY_PACK, SimConfig)


def with_cells(config: C, cells: int) -> C:
    """The same pack with another number of cells. Pack voltage and the vehicle's demand scale with it."""
    ratio = cells / config.pack.cells
    changes: dict[str, object] = {
        "pack.cells": cells,
        "limits.pack_voltage_v": [round(limit * ratio, 9) for limit in config.limits.pack_voltage_v],
    }
    for key, value in config.cell:
        if key != "ocv_table" and isinstance(value, tuple):
            changes[f"cell.{key}"] = [value[cell % len(value)] for cell in range(cells)]
    if isinstance(config, SimConfig) and config.vehicle.scale:
        changes["vehicle.scale"] = config.vehicle.scale * ratio
    return override(config, changes, f"{cells} cells")
