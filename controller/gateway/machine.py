"""The gateway's state machine. Every transition is in one table, which also draws the manual's diagram."""

from collections.abc import Container
from enum import StrEnum


class Mode(StrEnum):
    STARTING = "starting"
    """Listening for the pack, and for any other controller."""
    STANDBY = "standby"
    PRECHARGE = "precharge"
    RUNNING = "running"
    DEGRADED = "degraded"
    """Serving power on a fallback or relaxed plan, or without some cells."""
    FAULT = "fault"
    """Held in the safe state until the operator resets."""


class Event(StrEnum):
    """What is true at a step. Several can be true at once."""

    LATCHED = "latching fault"
    CLEARED = "reset, and the cause is gone"
    TRIPPED = "stopping fault"
    DISABLED = "disabled"
    HEARD = "good data, no other controller"
    READY = "enabled, fresh data, pack safe"
    CONNECTED = "pack connected"
    IMPAIRED = "degrading fault"
    NOMINAL = "no fault"


_WAYS_DOWN = {Event.LATCHED: Mode.FAULT, Event.TRIPPED: Mode.STANDBY, Event.DISABLED: Mode.STANDBY}

TRANSITIONS: dict[Mode, dict[Event, Mode]] = {
    Mode.STARTING: {Event.LATCHED: Mode.FAULT, Event.HEARD: Mode.STANDBY},
    Mode.STANDBY: {Event.LATCHED: Mode.FAULT, Event.READY: Mode.PRECHARGE},
    Mode.PRECHARGE: {**_WAYS_DOWN, Event.CONNECTED: Mode.RUNNING},
    Mode.RUNNING: {**_WAYS_DOWN, Event.IMPAIRED: Mode.DEGRADED},
    Mode.DEGRADED: {**_WAYS_DOWN, Event.NOMINAL: Mode.RUNNING},
    Mode.FAULT: {Event.CLEARED: Mode.STANDBY},
}
"""In each mode the first event that is true wins, so the ways down come first."""

SERVING = frozenset({Mode.RUNNING, Mode.DEGRADED})
ENERGISED = SERVING | {Mode.PRECHARGE}
"""Every other mode commands the safe state."""


def advance(mode: Mode, events: Container[Event]) -> Mode:
    for event, target in TRANSITIONS[mode].items():
        if event in events:
            return target
    return mode


def diagram() -> str:
    """The table as a Mermaid state diagram."""
    lines = ["stateDiagram-v2", f"    [*] --> {Mode.STARTING}"]
    for mode, exits in TRANSITIONS.items():
        for target in dict.fromkeys(exits.values()):
            events = " or ".join(event for event in exits if exits[event] is target)
            lines.append(f"    {mode} --> {target}: {events}")
    return "\n".join(lines)
