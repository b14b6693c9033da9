"""What passes between the planner and a mixed-integer solver."""

from dataclasses import dataclass
from typing import Any, Protocol

from firmware_bridge.arrays import Floats, Ints

Proposal = dict[str, Any]
"""A solver's answer, in plain values so that a recording can hold it: `counts` and `slack_a` for each stage
(empty if it found no plan), `bound` (or None) and `nodes`."""


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise `constant + linear @ x + a @ quadratic @ a` subject to `rows @ x <= caps`.

    An option is one count at one stage. `x` is a binary for each option, exactly one of which is set in each
    stage; then `a`, a current for each option; then a slack for each stage; then, where they have a
    price, the transitions into each stage. It lies between 0 and `upper`.
    """

    stage: Ints
    count: Ints
    constant: float
    linear: Floats
    quadratic: Floats
    rows: Floats
    caps: Floats
    upper: Floats
    start: Ints
    """The options of a known plan, if there is one."""
    relative_gap: float


@dataclass(frozen=True)
class TooLarge:
    """In place of a task that would take longer to build than a step can spare."""

    cause: str


class Solver(Protocol):
    def propose(self, task: Any) -> Proposal | None:
        """Answer a `Task`. None if it is `TooLarge`, or if no answer is to be had in time."""
