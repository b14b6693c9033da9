"""The little that the reference model needs of a solver, for SCIP and for Gurobi.

Both libraries build expressions with Python's operators, so the model is written once.
"""

import math
import time
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from firmware_bridge.extras import require_extra

SolverName = Literal["scip", "gurobi"]

Term = Any
"""A variable, expression or relation of the solver's own."""


class RefusedError(Exception):
    """Gurobi is absent, or its licence does not admit the model."""


class Search(NamedTuple):
    """How one call of a solver ended."""

    objective: float | None
    """None if it found no solution."""
    bound: float
    """Infinite if it proved that there is none."""
    nodes: int
    cpu_s: float


class Backend(Protocol):
    def variable(self, lowest: float, highest: float, kind: Literal["C", "B", "I"] = "C") -> Term:
        """Continuous, binary or integer. General integers are branched on first."""

    def total(self, terms: Iterable[Term]) -> Term: ...

    def require(self, relation: Term) -> None: ...

    def adjacent(self, weights: Sequence[Term]) -> None:
        """A special ordered set of type two."""

    def minimise(self, linear: Term, squares: Sequence[Term]) -> None:
        """`squares` are convex quadratic expressions, which are added to `linear`."""

    def solve(self, gap: float, limit_s: float, start: Sequence[tuple[Term, float]] = ()) -> Search:
        """`start` gives the binaries of a known plan."""

    def value(self, term: Term) -> float: ...


def require_scip() -> None:
    require_extra("reference", "the reference models")


def open_backend(name: SolverName, tight: bool = False) -> Backend:
    """The solver with its default settings, unless the model's relaxation is known to be `tight`."""
    return Scip(tight) if name == "scip" else Gurobi()


class Scip:
    """Its time limit counts CPU time, so a busy machine costs no certificate."""

    def __init__(self, tight: bool) -> None:
        require_scip()
        import pyscipopt

        self._library = pyscipopt
        self._model = pyscipopt.Model()
        self._model.hideOutput()
        self._model.setParams({"timing/clocktype": 1, "misc/catchctrlc": False})
        if tight:
            # The root relaxation is nearly exact, and these would take longer than the search they save.
            self._model.setParam("nlp/disable", True)
            self._model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
            self._model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
            self._model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)

    def variable(self, lowest: float, highest: float, kind: Literal["C", "B", "I"] = "C") -> Term:
        variable = self._model.addVar(vtype=kind, lb=lowest, ub=highest)
        if kind == "I":
            self._model.chgVarBranchPriority(variable, 1)
        return variable

    def total(self, terms: Iterable[Term]) -> Term:
        return self._library.quicksum(terms)

    def require(self, relation: Term) -> None:
        self._model.addCons(relation)

    def adjacent(self, weights: Sequence[Term]) -> None:
        self._model.addConsSOS2(list(weights), list(range(len(weights))))

    def minimise(self, linear: Term, squares: Sequence[Term]) -> None:
        # SCIP takes only a linear objective.
        epigraphs = [self.variable(0.0, math.inf) for _ in squares]
        for square, epigraph in zip(squares, epigraphs, strict=True):
            self.require(square <= epigraph)
        self._model.setObjective(linear + self.total(epigraphs))

    def solve(self, gap: float, limit_s: float, start: Sequence[tuple[Term, float]] = ()) -> Search:
        model, started_s = self._model, time.thread_time()
        model.setParams({"limits/gap": gap, "limits/time": limit_s})
        if start:
            self._complete(start)
            model.setParam("limits/time", max(limit_s - (time.thread_time() - started_s), 0.0))
        model.optimize()
        cpu_s, bound = time.thread_time() - started_s, model.getDualbound()
        if model.isInfinity(abs(bound)):
            bound = math.copysign(math.inf, bound)
        return Search(model.getObjVal() if model.getNSols() else None, bound, model.getNTotalNodes(), cpu_s)

    def _complete(self, start: Sequence[tuple[Term, float]]) -> None:
        """Solve with the binaries fixed. SCIP keeps that solution when they are set free again."""
        model = self._model
        free = [(variable, variable.getLbOriginal(), variable.getUbOriginal()) for variable, _ in start]
        for variable, value in start:
            model.chgVarLb(variable, value)
            model.chgVarUb(variable, value)
        model.optimize()
        model.freeTransform()
        for variable, lowest, highest in free:
            model.chgVarLb(variable, lowest)
            model.chgVarUb(variable, highest)

    def value(self, term: Term) -> float:
        return float(self._model.getVal(term))


class Gurobi:
    """One thread, like SCIP. Its time limit counts wall time."""

    def __init__(self) -> None:
        try:
            import gurobipy
        except ImportError as error:
            raise RefusedError("gurobipy is not installed") from error
        self._library = gurobipy
        try:
            environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "Seed": 0})
            weakref.finalize(self, environment.dispose)  # it may hold a licence server's token
            self._model = gurobipy.Model(env=environment)
            weakref.finalize(self, self._model.dispose)
        except gurobipy.GurobiError as error:
            raise RefusedError(str(error)) from error

    def variable(self, lowest: float, highest: float, kind: Literal["C", "B", "I"] = "C") -> Term:
        variable = self._model.addVar(lowest, highest, vtype=kind)
        variable.BranchPriority = int(kind == "I")
        return variable

    def total(self, terms: Iterable[Term]) -> Term:
        return self._library.quicksum(terms)

    def require(self, relation: Term) -> None:
        self._model.addConstr(relation)

    def adjacent(self, weights: Sequence[Term]) -> None:
        self._model.addSOS(self._library.GRB.SOS_TYPE2, list(weights))

    def minimise(self, linear: Term, squares: Sequence[Term]) -> None:
        self._model.setObjective(linear + self.total(squares))

    def solve(self, gap: float, limit_s: float, start: Sequence[tuple[Term, float]] = ()) -> Search:
        model, status, started_s = self._model, self._library.GRB, time.thread_time()
        model.Params.MIPGap, model.Params.TimeLimit = gap, limit_s
        for variable, value in start:
            variable.Start = value
        try:
            model.optimize()
        except self._library.GurobiError as error:
            raise RefusedError(str(error)) from error
        # Every variable is bounded, so "infeasible or unbounded" can only be the first.
        impossible = model.Status in (status.INFEASIBLE, status.INF_OR_UNBD)
        return Search(
            model.ObjVal if model.SolCount else None,
            math.inf if impossible else getattr(model, "ObjBound", -math.inf),
            int(model.NodeCount),
            time.thread_time() - started_s,
        )

    def value(self, term: Term) -> float:
        return float(term.X)
