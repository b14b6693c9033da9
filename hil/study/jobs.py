"""A study as a list of jobs, each small enough to lose to an interruption."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from controller.config.control import RankingKind
from firmware_bridge.config.loader import override
from hil.config import with_cells
from hil.inputs.cells import draw_cells, initial_cells
from hil.study.measure import Record, closed_loop, evenly, prefix_on_solver, same_state, subset_stretch
from hil.study.policies import PolicyName
from hil.study.settings import Case, Settings

Part = Literal["solver", "gap", "loop", "monte-carlo", "sweeps"]

STRETCH_STEPS = 120
STATES_PER_JOB = 10
# Rough seconds of work, for the progress bar.
STEP_S, SUBSET_S, PRINTED_S = 0.004, 0.4, 1.5


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    """`group` or `group.number`. The numbered jobs of a group make up one measurement."""
    work: Callable[..., Record]
    """Is given the results of `needs`."""
    weight: float
    needs: tuple[str, ...] = ()


def jobs_of(part: Part, settings: Settings, nominal: Case) -> list[Job]:
    """A job comes after those it needs. Parts share jobs, by name."""
    prefix = _loop("prefix", nominal, "prefix", settings.states)
    cyclic = _loop("cyclic", nominal, "cyclic", settings.states)
    match part:
        case "solver":
            return [*_subset_loop(settings, nominal), prefix, *_prefix_models(settings, nominal)]
        case "gap":
            return [
                *_compared(prefix, nominal, settings, settings.states),
                *_compared(cyclic, nominal, settings, settings.states),
            ]
        case "loop":
            return [*_subset_loop(settings, nominal), prefix, cyclic, _loop("fixed", nominal, "fixed")]
        case "monte-carlo":
            return list(_draws(settings, nominal))
        case "sweeps":
            return list(_sweeps(settings, nominal))


def _loop(name: str, case: Case, policy: PolicyName = "prefix", states: int = 0) -> Job:
    size = case.config.pack.cells * case.config.control.horizon
    return Job(name, partial(closed_loop, case, policy, states), case.steps * STEP_S * (1 + size / 1000))


def _subset_loop(settings: Settings, case: Case) -> Iterator[Job]:
    earlier: tuple[str, ...] = ()
    for first in range(0, case.steps, STRETCH_STEPS):
        name, until = f"subset.{len(earlier)}", min(first + STRETCH_STEPS, case.steps)
        yield Job(name, partial(subset_stretch, case, settings, until), (until - first) * SUBSET_S, earlier)
        earlier += (name,)


def _prefix_models(settings: Settings, case: Case) -> Iterator[Job]:
    every = list(range(min(settings.states, len(case.active_steps))))
    for group, tightened in (("tightened", True), ("printed", False)):
        chosen = every if tightened else evenly(every, settings.few_states)
        for number, first in enumerate(range(0, len(chosen), STATES_PER_JOB)):
            share = chosen[first : first + STATES_PER_JOB]
            work = partial(prefix_on_solver, case.config, settings, tightened, share)
            weight = len(share) * (SUBSET_S / 3 if tightened else PRINTED_S)
            yield Job(f"{group}.{number}", work, weight, ("prefix",))


def _compared(trajectory: Job, case: Case, settings: Settings, states: int) -> Iterator[Job]:
    yield trajectory
    for number, first in enumerate(range(0, min(states, len(case.active_steps)), STATES_PER_JOB)):
        work = partial(same_state, case.config, settings, slice(first, first + STATES_PER_JOB))
        weight = min(STATES_PER_JOB, states - first) * 2 * SUBSET_S
        yield Job(f"{trajectory.name}-pairs.{number}", work, weight, (trajectory.name,))


def _draws(settings: Settings, nominal: Case) -> Iterator[Job]:
    for ranking in get_args(RankingKind):
        config = override(nominal.config, {"control.ranking.kind": ranking})
        for seed in range(settings.draws):
            yield _loop(f"{ranking}.{seed}", replace(nominal, config=config, cells=draw_cells(config, seed)))


def _sweeps(settings: Settings, nominal: Case) -> Iterator[Job]:
    given = nominal.cells
    usual = all(map(np.array_equal, astuple(given), astuple(initial_cells(nominal.config))))
    for number, cells in enumerate(settings.sizes):
        config = with_cells(nominal.config, cells)
        demand_w = nominal.demand_w * cells / nominal.config.pack.cells
        # Earlier versions saved the usual cells' run under `sizes.N`, whatever cells were given.
        name = f"sizes.{number}" if usual else f"sizes.given{number}"
        start = initial_cells(config) if usual else given.take(np.arange(cells) % len(given.soc))
        yield _loop(name, Case(config, start, demand_w, nominal.steps))
    for number, horizon in enumerate(settings.horizons):
        config = override(nominal.config, {"control.horizon": horizon})
        yield _loop(f"horizons.{number}", replace(nominal, config=config))
    for number, spread in enumerate(settings.spreads):
        case = replace(nominal, cells=draw_cells(nominal.config, 0, spread))
        trajectory = _loop(f"spread{number}", case, states=settings.few_states)
        yield from _compared(trajectory, case, settings, settings.few_states)
