"""Recomputing a recording's decisions from its inputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from controller.control.step import Controller
from controller.gateway import Gateway, Step
from controller.gateway.account import outcome
from controller.recorder.build import this_build
from controller.recorder.reader import Recording, Segment
from controller.recorder.records import RecordedStep
from controller.scoring import Scored

TOLERANCE = 1e-9
"""Another processor may round differently in the last digits. This is far below the bus's resolution."""
MISMATCHES_KEPT = 20


@dataclass(frozen=True)
class Mismatch:
    segment: str
    step: int
    field: str
    recorded: str
    replayed: str


@dataclass
class Replay:
    steps: int = 0
    mismatches: int = 0
    segments: int = 0
    dropped_steps: int = 0
    """Steps missing between two segments of one run."""
    cut: list[str] = field(default_factory=list)
    damaged: dict[str, str] = field(default_factory=dict)
    first_mismatches: list[Mismatch] = field(default_factory=list)
    other_versions: list[str] = field(default_factory=list)
    """The builds of packrank, other than this one, that recorded. They may have decided differently."""


class _Recorded:
    """Answers what the solver and the user's score answered at the time.

    So replay needs no licence and no luck in timing, and never runs a file that a recording names.
    """

    step: RecordedStep

    def propose(self, task: dict[str, Any]) -> dict[str, Any] | None:
        return self.step.proposal

    def score(self, *_: object, **__: object) -> Scored:
        return self.step.scored or Scored()


def replay(path: Path, progress: Callable[[int, int], object] = lambda *_: None) -> Replay:
    """Replay each segment from its own snapshot. `progress` gets the segments done, and their number."""
    recording, result = Recording(path), Replay()
    last: RecordedStep | None = None
    for segment in recording.segments():
        if segment.build not in (this_build(), *result.other_versions):
            result.other_versions.append(segment.build)
        answers = _Recorded()
        try:
            gateway = _gateway(segment, answers)
        except Exception:  # a checksum does not vouch for what was put under it
            recording.note_damage(segment.path, "its snapshot cannot be restored")
            continue
        for recorded in segment.steps:
            if last is not None and last.run == recorded.run:
                result.dropped_steps += max(0, recorded.number - last.number - 1)
            last = answers.step = recorded
            try:
                difference = _difference(recorded, gateway.step(recorded.inputs))
            except Exception as error:
                difference = ("step", "a decision", error)
            result.steps += 1
            if difference is not None:
                result.mismatches += 1
                if len(result.first_mismatches) < MISMATCHES_KEPT:
                    name, was, now = difference
                    mismatch = Mismatch(segment.path.name, recorded.number, name, repr(was), repr(now))
                    result.first_mismatches.append(mismatch)
        result.segments += 1
        progress(result.segments, len(recording.paths))
    result.cut = [cut.name for cut in recording.cut]
    result.damaged = {damaged.name: cause for damaged, cause in recording.damaged.items()}
    return result


def _gateway(segment: Segment, answers: _Recorded) -> Gateway:
    controller = Controller(segment.config, answers if segment.config.control.engine == "gurobi" else None)
    gateway = Gateway(segment.config, controller, segment.sender, scorer=answers)
    gateway.restore(segment.snapshot)
    return gateway


def _difference(recorded: RecordedStep, step: Step) -> tuple[str, object, object] | None:
    if step.number != recorded.number:
        return "step", recorded.number, step.number
    # What a later version added to the outcome was not recorded, and so cannot differ.
    replayed = {name: now for name, now in outcome(step).items() if name in recorded.outcome}
    for name, now in replayed.items():
        if not _same(recorded.outcome[name], now):
            return name, recorded.outcome[name], now
    # A last digit that differs can tip the rounding to the bus's resolution, so only then are frames excused.
    if step.frames != recorded.sent and replayed == recorded.outcome:
        return (
            "sent",
            [frame.data.hex() for frame in recorded.sent],
            [frame.data.hex() for frame in step.frames],
        )
    return None


def _same(was: object, now: object) -> bool:
    if isinstance(was, float) and isinstance(now, float):
        return math.isclose(was, now, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    if isinstance(was, dict) and isinstance(now, dict) and was.keys() == now.keys():
        return all(_same(was[key], now[key]) for key in was)
    if isinstance(was, list) and isinstance(now, list | tuple) and len(was) == len(now):
        return all(map(_same, was, now))
    return was == now
