"""Open-circuit voltage tables."""

from pathlib import Path

from firmware_bridge.inputs.text import read_text


def read_ocv(path: Path) -> tuple[tuple[float, float], ...]:
    """Return (SOC, volts) points in ascending SOC."""
    rows = [line.split(",") for line in read_text(path).splitlines()[1:]]
    return tuple((float(soc), float(volts)) for soc, volts in rows)
