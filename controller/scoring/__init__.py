"""The user's own ranking: a function that gives each cell a score, and the guards round it."""

from typing import TYPE_CHECKING

from controller.scoring.function import Function, FunctionScorer, Pack, Scored, Scorer
from controller.scoring.process import PatientScorer, TimelyScorer, open_live_scorer, wait_s
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from controller.config import Config

__all__ = ["Function", "Pack", "Scored", "Scorer", "TimelyScorer", "open_live_scorer", "scorer_for"]


def scorer_for(config: "Config", score: Function | None = None) -> Scorer | None:
    """For simulated time: `score` if it is given, or else the function that the configuration names."""
    if score is not None:
        if not callable(score):
            raise InputError(f"score must be a function of the pack, not a {type(score).__name__}")
        return FunctionScorer(score)
    name = config.control.ranking.score
    return PatientScorer(name, wait_s(config)) if name else None
