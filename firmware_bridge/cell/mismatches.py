"""Values that are each possible, but cannot belong to one pack."""

from collections.abc import Iterator

import numpy as np

from firmware_bridge.config import PackConfig

OHM_AH = (0.003, 1.0)
"""Resistance times capacity. Lithium-ion cells of every size lie between 0.02 and 0.3."""
JOULES_PER_K_AH = (4.0, 250.0)
"""Cells weigh 14 to 100 g for each Ah, at about 1 J/(g K)."""
USUAL_JOULES_PER_K_AH = 20.0
MAX_OVERHANG_V = 0.25
"""How far above a full cell's OCV its charging voltage may be."""
MAX_C_RATE = 60.0


def mismatches(config: PackConfig) -> list[str]:
    """One sentence for each, starting with the key to look at."""
    return [*_of_size(config), *_of_voltage(config)]


def _of_size(config: PackConfig) -> Iterator[str]:
    values = {key: float(np.median(each)) for key, each in config.cell.per_cell(config.pack.cells).items()}
    capacity_ah, ohm = values["capacity_ah"], values["r0_ohm"] + values["r1_ohm"]
    size = f"a cell of {capacity_ah:g} Ah"
    if not OHM_AH[0] <= ohm * capacity_ah <= OHM_AH[1]:
        yield (
            f"cell.r0_ohm: with r1_ohm it makes {1e3 * ohm:.3g} mΩ, "
            f"but {size} has about {20 / capacity_ah:.2g} to {300 / capacity_ah:.3g} mΩ"
        )
    heat_capacity = values["heat_capacity_j_per_k"]
    if not JOULES_PER_K_AH[0] <= heat_capacity / capacity_ah <= JOULES_PER_K_AH[1]:
        usual = USUAL_JOULES_PER_K_AH * capacity_ah
        yield f"cell.heat_capacity_j_per_k: is {heat_capacity:g}, but {size} has about {usual:.0f}"
    largest_a = max(map(abs, config.limits.current_a))
    if largest_a > MAX_C_RATE * capacity_ah:
        yield f"limits.current_a: {largest_a:g} A would empty {size} in under a minute"
    switch_ohm = config.pack.switch_ohm
    if switch_ohm > 2 * ohm:
        yield f"pack.switch_ohm: each switch of {1e3 * switch_ohm:.3g} mΩ loses over twice what its cell does"


def _of_voltage(config: PackConfig) -> Iterator[str]:
    soc, ocv_v = np.array(config.cell.ocv_table).T
    low_v, high_v = config.limits.cell_voltage_v
    # LFP's curve turns steeply up in its last point of SOC, which some tables leave out.
    if high_v > max(ocv_v[-1], 3.45 if ocv_v[-1] > 3.3 else 0.0) + MAX_OVERHANG_V:
        yield (
            f"limits.cell_voltage_v: {high_v:g} V would overcharge a cell that is full at {ocv_v[-1]:g} V; "
            "is the OCV table for another chemistry?"
        )
    lowest, highest = np.interp((low_v, high_v), ocv_v, soc)
    wanted = config.limits.soc[1] - config.limits.soc[0]
    usable = min(highest, config.limits.soc[1]) - max(lowest, config.limits.soc[0])
    if usable < 0.6 * wanted:
        yield (
            f"limits.cell_voltage_v: {low_v:g} to {high_v:g} V allows SOC {lowest:.2f} to {highest:.2f}; "
            "is the OCV table for another chemistry?"
        )
