"""What goes into one step of the gateway, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass

from controller.control.step import Decision
from controller.gateway.faults import Fault
from controller.gateway.machine import Mode
from controller.gateway.orders import Order, Source
from controller.gateway.replacing import Progress
from controller.scoring import Scored
from firmware_bridge.findings import Finding
from firmware_bridge.protocol import Command, Frame, LoadLimits, PackState, Status


@dataclass(frozen=True)
class Start:
    """The gateway's initial conditions."""

    enabled: bool = False
    connected: bool = False
    """Adopt a pack that is connected already, and serve power from the first step."""
    latched: Fault = Fault.NONE
    excluded: frozenset[int] = frozenset()


@dataclass(slots=True)
class Inputs:
    time_s: float
    """On the monotonic clock, like the frames' times."""
    frames: Sequence[tuple[float, Frame]] = ()
    """Everything received since the last step, each with the time it arrived."""
    orders: Sequence[Order] = ()
    link_up: bool = True
    state: PackState | None = None
    """A state that a simulation hands over without frames. The step then encodes none either."""


@dataclass(slots=True, eq=False)
class Step:
    number: int
    inputs: Inputs
    frames: list[Frame]
    """To be sent: the command, the status, and the limits for a load that leads."""
    mode: Mode
    faults: Fault
    enabled: bool
    excluded: frozenset[int]
    command: Command | None
    """None while the gateway only listens, at its start."""
    status: Status
    pack: PackState | None
    """The newest whole state set, plausible or not."""
    data_age_s: float | None
    data_problem: str | None
    """Why the newest state set was not believed."""
    decision: Decision | None
    request_w: float
    """For a request in amperes, that current times the string's voltage."""
    source: Source | None
    request_a: float | None
    limits: LoadLimits
    """The currents that the pack can hold over the horizon, and the window of its voltage."""
    findings: tuple[Finding, ...] = ()
    """What the owner should know, most urgent first. Empty while the readings are too old to plan on."""
    replacements: tuple[Progress, ...] = ()
    """What has become of the latest `Replace` of each cell."""
    scored: Scored | None = None
    """The user's ranking, if one was asked for. Like the solver's answer, it is an input to the decision."""
