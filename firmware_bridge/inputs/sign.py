"""Which way a file's current or power flows."""

from typing import Literal

from firmware_bridge.inputs.columns import Column, Unit

Positive = Literal["discharge", "charge"]
"""What a positive number means in a file."""

VOLTAGE = Column("voltage", "Voltage (V)", ("voltage",), {"v": Unit(1.0), "mv": Unit(1e-3)}, (-5, 2000))
