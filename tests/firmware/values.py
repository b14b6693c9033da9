"""Messages to send, each different from its defaults in every field."""

import numpy as np

from firmware_bridge.protocol import Command, NodeFault, NodeMode, PackState, Status

STATUS = Status("degraded", "search", "relaxed", "soc", 12.34, 450_000.01, 191.99, 2**31 + 5)


def state(cells, seed=0):
    draw = np.random.default_rng(seed)
    return PackState(
        voltage_v=draw.uniform(2, 4.3, cells),
        soc=draw.uniform(-0.01, 1.01, cells),
        soh=draw.uniform(0.7, 1.05, cells),
        temperature_c=draw.uniform(-40, 90, cells),
        engaged=draw.random(cells) < 0.7,
        lost=draw.random(cells) < 0.2,
        current_a=-812.3456789,
        pack_voltage_v=2150.12342,
        contactor_closed=True,
        mode=NodeMode.CONNECTED,
        faults=NodeFault.COMMAND_TIMEOUT | NodeFault.EMERGENCY_STOP,
    )


def command(cells):
    return Command(True, np.random.default_rng(0).random(cells) < 0.7, 612.000001, -0.070001, True, 0xBEEF)
