"""Random problems, and the same with one limit moved in until it binds late in the horizon."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller.config import Config, load_config
from controller.control.planner import make_plan, ranked
from controller.mpc.model import CellStates
from controller.mpc.problem import Problem
from tests.engines.paper import Paper

DATA = Path(__file__).parents[1] / "data"
STUDY = load_config()
LATE_LIMITS = ("soc", "temperature", "spread", "cell voltage")


def changed(config, **sections):
    """A copy with some keys of some sections replaced, past the checks that guard users from odd packs."""
    return config.model_copy(
        update={name: getattr(config, name).model_copy(update=keys) for name, keys in sections.items()}
    )


@dataclass(frozen=True)
class Case:
    config: Config
    state: CellStates
    power_w: np.ndarray
    spread_bound: float

    @property
    def problem(self):
        return Problem.from_config(self.config, self.state, self.power_w, self.spread_bound)

    @property
    def paper(self):
        return Paper(self.config, self.state, self.power_w, self.spread_bound)

    @property
    def order(self):
        return ranked(self.problem).order()[0]

    def ranked(self, kind):
        ranking = self.config.control.ranking.model_copy(update={"kind": kind})
        return replace(self, config=changed(self.config, control={"ranking": ranking}))


def reference_cases(file):
    """name: (case, best known objective)"""
    cases = {}
    for record in map(json.loads, (DATA / file).read_text().splitlines()):
        state = CellStates(*(np.array(record[k]) for k in ("soc", "soh", "rc_current_a", "temperature_c")))
        case = Case(STUDY, state, np.array(record["power_w"]), record["spread_bound"])
        cases[record["name"]] = case, record.get("best_known")
    return cases


def even_case(power_w, config=STUDY, spread_bound=0.06, **values):
    """A pack of equal cells at rest, but for `values`."""
    values = {"soc": 0.6, "soh": 1.0, "rc_current_a": 0.0, "temperature_c": 25.0} | values
    state = CellStates(
        **{key: np.full(config.pack.cells, value, dtype=float) for key, value in values.items()}
    )
    return Case(config, state, np.array(power_w, dtype=float), spread_bound)


def random_case(rng, cells, stages, one_way=False):
    def per_cell(value):
        return tuple(value * rng.uniform(0.8, 1.2, cells)) if rng.random() < 0.3 else value

    small = cells < 10
    weights = {"curtailment": rng.choice([1000.0, 1000.0, 30.0, 0.01]), "soc": rng.choice([4.0, 4.0, 400.0])}
    config = changed(
        STUDY,
        cell={key: per_cell(getattr(STUDY.cell, key)) for key in ("r0_ohm", "r1_ohm", "capacity_ah")},
        pack={"cells": cells},
        limits={
            "pack_voltage_v": (cells * rng.uniform(1.2 if small else 2.0, 2.4), cells * rng.uniform(3.1, 3.7))
        },
        control={
            "period_s": rng.choice([1.0, 1.0, 5.0, 20.0]) if small else 1.0,
            "weights": STUDY.control.weights.model_copy(update=weights if small else {}),
        },
    )
    state = CellStates(
        soc=rng.choice([0.09, 0.3, 0.6, 0.975]) + rng.uniform(-0.012, 0.012, cells),
        soh=rng.uniform(rng.choice([0.8, 0.96]), 1.0, cells),
        rc_current_a=rng.uniform(-1, 2.5, cells),
        temperature_c=rng.uniform(25, 25.3, cells),
    )
    discharge, charge = rng.uniform(5, 28, stages), rng.uniform(-6.5, -1, stages)
    mixed = np.choose(rng.choice(3, stages, p=[0.5, 0.35, 0.15]), [discharge, charge, 0 * charge])
    per_cell_w = [discharge, discharge, charge, mixed][rng.integers(3 if one_way else 4)]
    return Case(config, state, cells * per_cell_w, 0.06)


def binding_late(rng, case, limit):
    """Move `limit` to just inside where the cheapest plan ends up. None if that plan moves away from it."""
    if limit == "spread":
        level = case.state.soc.mean() + case.state.soc * 1e-2 % 1e-4
        case = replace(case, state=replace(case.state, soc=level))
    plan, _ = make_plan(case.problem)
    if plan.bound is None:
        return None
    paper, side = case.paper, 0 if case.power_w.sum() > 0 and limit != "temperature" else 1
    path = [paper.start(), *paper.judge(plan.engaged, plan.current_a)[2]]
    if limit == "cell voltage":
        values = [
            paper.rest(rows) - paper.r0 * on * a
            for rows, on, a in zip(path[:-1], plan.engaged, plan.current_a, strict=True)
        ]
        first = paper.rest(path[0])
    else:
        values = [getattr(rows, "temperature" if limit == "temperature" else "soc") for rows in path]
        first = values[0]
    extreme = np.ptp if limit == "spread" else (np.min, np.max)[side]
    start, end = extreme(first), extreme(values[-1] if limit == "spread" else values)
    # From so little that curtailing is the cheapest remedy, to so much that nothing may be enough.
    moved = end + (start - end) * rng.choice(
        [rng.uniform(0, 0.004), rng.uniform(0, 0.1), rng.uniform(0, 0.3)]
    )
    if limit == "spread":
        return replace(case, spread_bound=moved) if end > start else None
    if (end - start) * (2 * side - 1) <= 0:
        return None
    key = {"soc": "soc", "temperature": "temperature_c", "cell voltage": "cell_voltage_v"}[limit]
    limits = list(getattr(case.config.limits, key))
    limits[side] = moved
    return replace(case, config=changed(case.config, limits={key: tuple(limits)}))
