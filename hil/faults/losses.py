"""When commands or data were truly lost, for long enough that the pack had to be safe.

Each gap runs from the last good news to the next.
"""

from collections.abc import Iterable
from itertools import pairwise

from hil.faults.trace import Trace

Span = tuple[float, float]


def within(time_s: float, spans: Iterable[Span]) -> bool:
    return any(start_s < time_s < end_s for start_s, end_s in spans)


def command_gaps(trace: Trace, allowed_s: float) -> list[Span]:
    """A command to connect counts for nothing if it was sent blind."""
    blind = [(lost_s + allowed_s, back_s) for lost_s, back_s in _without_data(trace, allowed_s)]
    arrivals = (
        (sent.arrived_s, sent.arrived_s)
        for sent in trace.commands
        if sent.arrived_s is not None
        and (sent.rogue or not (sent.command and sent.command.connect and within(sent.sent_s, blind)))
    )
    return _gaps(trace, allowed_s, arrivals)


def data_gaps(trace: Trace, allowed_s: float) -> list[Span]:
    """A gateway that has no data stops the pack by a command, so these last only while commands get through.

    Otherwise `command_gaps` takes over.
    """
    hindered = [(d.start_s, d.end_s) for d in trace.disturbances if d.hinders_commands]
    gaps = []
    for lost_s, back_s in _without_data(trace, allowed_s):
        until_s = min([back_s, *(start_s for start_s, end_s in hindered if end_s > lost_s)])
        if until_s > lost_s + allowed_s:
            gaps.append((lost_s, until_s))
    return gaps


def _without_data(trace: Trace, allowed_s: float) -> list[Span]:
    arrivals = (
        (sent.arrived_s, min(sent.arrived_s, sent.true_until_s))
        for sent in trace.states
        if sent.arrived_s is not None
    )
    return _gaps(trace, allowed_s, arrivals)


def _gaps(trace: Trace, allowed_s: float, arrivals: Iterable[tuple[float, float]]) -> list[Span]:
    """Each arrival is its time, and the time up to which its news is true."""
    marks = [(0.0, 0.0), *sorted(arrivals), (trace.end_s, trace.end_s)]
    ends_s: dict[float, float] = {}
    lost_s = 0.0
    for (_, news_s), (next_s, _) in pairwise(marks):
        lost_s = max(lost_s, news_s)
        if next_s - lost_s > allowed_s:
            ends_s[lost_s] = next_s
    return list(ends_s.items())
