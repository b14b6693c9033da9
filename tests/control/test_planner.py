"""A solver's answer is commanded only if it survives the check on the exact model."""

from dataclasses import dataclass, replace

import pytest

from controller.control.planner import make_plan
from controller.mpc.plan import PlanStatus
from tests.engines.cases import changed, reference_cases

CASE, BEST = reference_cases("problems.jsonl")["drive 1"]


@dataclass
class Says:
    counts: list
    bound: float | None = None

    def propose(self, task):
        self.task = task
        return {"counts": self.counts, "slack_a": [0.0] * len(self.counts), "bound": self.bound, "nodes": 7}


def test_the_solver_has_a_real_choice_and_its_plan_is_the_one_commanded():
    lax = replace(CASE, config=changed(CASE.config, control={"relative_gap": 0.01}))
    plan, proposal = make_plan(lax.problem, solver := Says([15] + [14] * 9))
    assert len(solver.task.stage) >= 20
    assert (plan.engine, plan.nodes) == ("gurobi", 7)
    assert plan.engaged.sum(axis=1).tolist() == proposal["counts"] == solver.counts


@pytest.mark.parametrize(
    "counts",
    [[], [14], [13] * 10, [0] * 10, [21] * 10, [20] * 10],
    ids=["no plan", "too short", "under voltage", "no cells", "too many cells", "needlessly dear"],
)
def test_a_bad_plan_gives_way_to_the_search(counts):
    plan, _ = make_plan(CASE.problem, Says(counts))
    assert (plan.engine, plan.status) == ("search", PlanStatus.OPTIMAL)
    assert plan.objective == pytest.approx(BEST)


def test_a_bound_above_a_known_plan_is_not_believed():
    lax = replace(CASE, config=changed(CASE.config, control={"relative_gap": 0.01}))
    plan, _ = make_plan(lax.problem, Says([15] + [14] * 9, bound=BEST + 0.03))
    assert plan.bound <= BEST + 1e-7
