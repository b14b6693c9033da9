"""The paper's own model, on SCIP or Gurobi: the engines' oracle, and the study's baseline."""

from hil.reference.solve import Solved, solve_reference

__all__ = ["Solved", "solve_reference"]
