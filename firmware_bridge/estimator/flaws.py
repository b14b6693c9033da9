"""What the estimator can find wrong with a cell, as compact data and in words."""

from typing import NamedTuple

from firmware_bridge.findings import Finding


class Flaw(NamedTuple):
    cell: int | None
    """The cell's index, from 0. None for the whole pack."""
    kind: str
    """One of `KINDS`."""
    figure: float
    """Its unit depends on the kind, as `KINDS` says."""


class Kind(NamedTuple):
    reported_as: str
    """The `kind` of the finding."""
    unit: str
    text: str
    """Its fields are `cell`, and the figure's size as `size`, `milli` (times 1000) or `percent`."""


KINDS = {
    "resistance": Kind(
        "resistance",
        "ohms more than the other cells",
        "Cell {cell} has {milli:g} mΩ more resistance than the others. "
        "Check its terminals and busbars for a loose or corroded joint.",
    ),
    "voltage_offset": Kind(
        "voltage_offset",
        "volts by which the reading is too high",
        "Cell {cell} reads {milli:.0f} mV too {direction}. "
        "Compare it with a meter, and check its sense wire and its channel of the BMS.",
    ),
    "self_discharge": Kind(
        "self_discharge",
        "share of its charge lost in 30 days, beyond what the other cells lose",
        "Cell {cell} loses {percent:.0f} % of its charge a month more than the others. "
        "Check its balancer for a leak. If there is none, replace the cell, which may be shorting.",
    ),
    "capacity": Kind(
        "capacity",
        "share of the described capacity",
        "Cell {cell} holds only {percent:.0f} % of its described capacity, far less than the others. "
        "Replace it when convenient, and then run `packrank replace {cell}`.",
    ),
    "temperature": Kind(
        "temperature",
        "kelvins above the other cells",
        "Cell {cell} runs {size:.0f} K hotter than the others. Check its joints, its cooling and its sensor.",
    ),
    "capacity_fade": Kind(
        "capacity",
        "share of the described capacity lost beyond what the other cells have lost",
        "Cell {cell} has lately lost {percent:.0f} points of capacity more than the others. "
        "Inspect it for swelling, and plan to replace it.",
    ),
    "description": Kind(
        "description",
        "volts",
        "The cells' voltages differ from their description by {milli:.0f} mV or more, "
        "so their SOC is less sure. "
        "Check the chemistry and the OCV table, or describe the cell with `packrank fit`.",
    ),
    "current_offset": Kind(
        "current_offset",
        "amperes that leave the cells and are not measured",
        "The cells {change} {size:.3g} A that the current sensor does not show. "
        "Check the sensor's zero, and look for a load that is wired around it.",
    ),
}
"""A kind's position is its code on the bus, so new kinds go at the end."""


def finding(flaw: Flaw) -> Finding:
    kind, size = KINDS[flaw.kind], abs(flaw.figure)
    text = kind.text.format(
        cell=None if flaw.cell is None else flaw.cell + 1,
        size=size,
        milli=float(f"{1e3 * size:.2g}"),
        percent=100 * size,
        direction="high" if flaw.figure > 0 else "low",
        change="lose" if flaw.figure > 0 else "gain",
    )
    return Finding(flaw.cell, kind.reported_as, text)
