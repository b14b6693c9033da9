import math
import sys

import pytest

from controller.control.planner import make_plan
from firmware_bridge.errors import InputError
from hil.reference import solve_reference
from hil.reference.solve import gurobi_refusal
from tests.reference.packs import problem_of, random_problem


@pytest.mark.parametrize("selection", ["prefix", "subset"])
@pytest.mark.parametrize("tightened", [False, True])
def test_gurobi_and_scip_solve_the_same_model(selection, tightened):
    problem = random_problem(3, cells=4, stages=2)
    start = make_plan(problem).plan if tightened else None
    scip, gurobi = (
        solve_reference(problem, selection, 60, start=start, solver=s) for s in ("scip", "gurobi")
    )
    assert (scip.plan.engine, gurobi.plan.engine) == ("scip", "gurobi")
    assert gurobi.certified
    assert gurobi.objective == pytest.approx(scip.objective, rel=1e-4)


def test_gurobi_proves_that_there_is_no_solution():
    solved = solve_reference(problem_of([0.6, 0.7], [5]), "subset", 60, solver="gurobi")
    assert (solved.plan, solved.bound) == (None, math.inf)


def test_the_trial_licence_admits_only_tiny_packs():
    assert gurobi_refusal(random_problem(0)) is None
    refusal = gurobi_refusal(problem_of([0.8] * 20, [50] * 10))
    if refusal is None:
        pytest.skip("this Gurobi licence has no size limit")
    assert "too large" in refusal


def test_a_missing_gurobi_is_a_refusal(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert gurobi_refusal(random_problem(0)) == "gurobipy is not installed"


def test_a_missing_scip_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(InputError, match="-m pip install 'pyscipopt"):
        solve_reference(random_problem(0), "prefix", 1)
