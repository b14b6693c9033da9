"""What a rig's wiring leaves unprotected. It is reported and never refused, as such rigs are in use."""

from typing import NamedTuple

from firmware_bridge.config.bridge import Bridge


class Problem(NamedTuple):
    unsafe: bool
    """An ordinary event, such as a crash or a start, can destroy the rig. Otherwise it is a gap."""
    text: str
    fix: str


def wiring_problems(bridge: Bridge) -> list[Problem]:
    gpio, bms = bridge.gpio, bridge.bms
    problems = {
        Problem(
            True,
            "no bypass and no enable line: a crash or restart bypasses every cell, which shorts the DC link",
            "wire bridge.gpio.enable to the gate drivers, or give each bypass switch its own line",
        ): not gpio.bypass and gpio.enable is None,
        Problem(
            True,
            "no precharge line and no link voltage: the contactor closes onto an empty capacitor",
            "fit bridge.gpio.precharge, or map bridge.bms.link_voltage if the converter charges its own link",
        ): gpio.precharge is None and bms.link_voltage is None,
        Problem(
            False,
            "no heartbeat line: if the board hangs, nothing makes the pack safe",
            "wire bridge.gpio.heartbeat to a watchdog",
        ): gpio.heartbeat is None,
        Problem(
            False,
            "no contactor feedback: if the contactor welds, bypassing the cells shorts the DC link",
            "wire bridge.gpio.contactor_feedback to an auxiliary contact",
        ): gpio.contactor_feedback is None,
        Problem(
            False,
            "no converter: nothing is told to bring the current to zero before the contactor opens",
            "describe it in [bridge.converter]",
        ): bridge.converter is None,
        Problem(
            False,
            "no state file: the SOC estimate will not survive a restart",
            "set bridge.estimator.state_file",
        ): bms.soc is None and bridge.estimator.state_file is None,
    }
    return [problem for problem, present in problems.items() if present]
