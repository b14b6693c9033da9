# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Every numerical tolerance of the check and the engines. All are far below what a sensor resolves.

The check lets a plan pass a limit by its tolerance, so a bound must allow for the same plans.
"""

import cython

FAR = cython.declare(cython.double, 1e30)
"""Stands for infinity where it may be multiplied by zero."""

# The check
PACK_TOLERANCE = cython.declare(cython.double, 1e-9)
"""In V or A, for sums over the string."""
CELL_TOLERANCE = cython.declare(cython.double, 1e-11)
"""In V, K or SOC, for one cell."""
INSET_V = cython.declare(cython.double, 1e-10)
"""A cell that rides its voltage limit is aimed this far inside it."""
NO_VOLTAGE_V = cython.declare(cython.double, 1e-6)
"""Takes the place of a lower voltage in a division, like the next for a current."""
NO_CURRENT_A = cython.declare(cython.double, 1e-12)
SERVED_A = cython.declare(cython.double, 1e-6)
"""A request that lacks less than this has been met."""
SAME_SCORE = cython.declare(cython.double, 1e-9)
"""A term of the paper's score whose range over the cells is no more than this prefers none."""

# The bound
ROUNDING = cython.declare(cython.double, 1e-9)
"""In V or A: what the ends of an interval may have lost to rounding."""
COST_ROUNDING = cython.declare(cython.double, 1e-11)
"""The share of a bound that is given up for the same reason."""
NEGLIGIBLE_COST = cython.declare(cython.double, 1e-8)
"""A plan this near to its bound is optimal, however small its cost."""

# The relaxation, which only proposes multipliers and plans
WHOLE = cython.declare(cython.double, 1e-5)
"""A sum of weights this near to a whole number is one."""
BROKEN_A = cython.declare(cython.double, 1e-8)
"""A row is added if the solution breaks it by this much."""
SAME_A = cython.declare(cython.double, 1e-8)
"""Currents this close share a column, and a range this narrow is not divided."""
FEASIBLE = cython.declare(cython.double, 1e-9)
SMALLEST_PIVOT = cython.declare(cython.double, 1e-9)
TIE = cython.declare(cython.double, 1e-11)

# An outside solver
SOLVER_TOLERANCE = 1e-6
"""Taken off its slacks, and as a share off its bound, which are only as exact as its own tolerances."""
ANSWER_TOLERANCE = 1e-5
"""By how much its answer may miss the model that it was sent."""
