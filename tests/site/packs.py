"""The example's pack behind an inverter, and states of it."""

from pathlib import Path

import numpy as np

from firmware_bridge.config.loader import override
from firmware_bridge.protocol import NodeFault, NodeMode, PackState
from hil.config import DATA, load_sim_config

SITE = Path(DATA, "site.toml")


def site_config(changes=()):
    return override(load_sim_config(SITE), dict(changes))


def pack_state(**changes):
    """Sixteen of eighteen new cells, half full and at rest."""
    values = {
        "voltage_v": np.full(18, 3.3),
        "soc": np.full(18, 0.5),
        "soh": np.ones(18),
        "temperature_c": np.full(18, 25.0),
        "engaged": np.arange(18) < 16,
        "lost": np.zeros(18, bool),
        "current_a": 0.0,
        "pack_voltage_v": 52.8,
        "contactor_closed": True,
        "mode": NodeMode.CONNECTED,
        "faults": NodeFault(0),
    }
    return PackState(**values | changes)
