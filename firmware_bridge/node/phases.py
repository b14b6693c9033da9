"""The start and stop sequences, as one table. The C node's table and the manual's diagram come from it."""

from enum import IntEnum, auto
from typing import NamedTuple

from firmware_bridge.protocol.messages import NodeMode


class Phase(IntEnum):
    SAFE = 0
    ENGAGING = auto()
    PRECHARGING = auto()
    CLOSING = auto()
    CONNECTED = auto()
    UNLOADING = auto()
    OPENING = auto()
    BYPASSING = auto()


class Event(IntEnum):
    START = 0
    """A command asks to connect, and nothing forbids it."""
    STOP = auto()
    """No command asks to connect, or a fault forbids it."""
    SETTLED = auto()
    """The cell switches report the wanted pattern."""
    CHARGED = auto()
    CLOSED = auto()
    UNLOADED = auto()
    """The current has fallen, or has had its time to."""
    ISOLATED = auto()
    """Contactor and precharge relay report open, and have had the time to open and for an arc to die."""
    LIVE = auto()
    """Not isolated."""


class Pattern(IntEnum):
    NONE = 0
    COMMANDED = auto()
    HELD = auto()


class Outputs(NamedTuple):
    mode: NodeMode
    pattern: Pattern
    precharge: bool = False
    contactor: bool = False
    current: bool = False


OUTPUTS = {
    Phase.SAFE: Outputs(NodeMode.SAFE, Pattern.NONE),
    Phase.ENGAGING: Outputs(NodeMode.PRECHARGE, Pattern.COMMANDED),
    Phase.PRECHARGING: Outputs(NodeMode.PRECHARGE, Pattern.HELD, precharge=True),
    Phase.CLOSING: Outputs(NodeMode.PRECHARGE, Pattern.HELD, precharge=True, contactor=True),
    Phase.CONNECTED: Outputs(NodeMode.CONNECTED, Pattern.COMMANDED, contactor=True, current=True),
    Phase.UNLOADING: Outputs(NodeMode.STOPPING, Pattern.HELD, contactor=True),
    Phase.OPENING: Outputs(NodeMode.STOPPING, Pattern.HELD),
    Phase.BYPASSING: Outputs(NodeMode.STOPPING, Pattern.NONE),
}

TRANSITIONS = {
    Phase.SAFE: {Event.LIVE: Phase.OPENING, Event.START: Phase.ENGAGING},
    Phase.ENGAGING: {Event.STOP: Phase.OPENING, Event.LIVE: Phase.OPENING, Event.SETTLED: Phase.PRECHARGING},
    Phase.PRECHARGING: {Event.STOP: Phase.OPENING, Event.CHARGED: Phase.CLOSING},
    Phase.CLOSING: {Event.STOP: Phase.OPENING, Event.CLOSED: Phase.CONNECTED},
    Phase.CONNECTED: {Event.STOP: Phase.UNLOADING},
    Phase.UNLOADING: {Event.UNLOADED: Phase.OPENING},
    Phase.OPENING: {Event.ISOLATED: Phase.BYPASSING},
    Phase.BYPASSING: {Event.LIVE: Phase.OPENING, Event.SETTLED: Phase.SAFE},
}
"""The first event that holds is taken."""

FIRST_PHASE = Phase.OPENING
"""A node that has just started cannot know that the contactor is open."""


def diagram() -> str:
    """The table as a Mermaid state diagram."""
    arrows = [
        f"    {phase.name.lower()} --> {after.name.lower()}: {event.name.lower()}"
        for phase, exits in TRANSITIONS.items()
        for event, after in exits.items()
    ]
    return "\n".join(["stateDiagram-v2", f"    [*] --> {FIRST_PHASE.name.lower()}", *arrows])
