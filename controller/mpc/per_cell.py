# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The model's two curves for arrays. NumPy's own `exp` and `interp` round differently on each processor."""

from typing import Any

import numpy as np

from controller.mpc.cell import Curve, decay
from controller.mpc.views import doubles
from firmware_bridge.compiled.native import Doubles


def decays(time_s: float, time_constant_s: Any) -> Any:
    """The share of a first-order lag that is left after `time_s`, for each cell."""
    given, result = doubles(time_constant_s, len(time_constant_s)), np.empty(len(time_constant_s))
    shares: Doubles = result
    for i in range(given.shape[0]):
        shares[i] = shares[i - 1] if i and given[i] == given[i - 1] else decay(time_s, given[i])
    return result


def ocvs(table_soc: Any, table_v: Any, soc: Any) -> Any:
    """The table's voltage at each SOC, in an array of any shape."""
    curve, result = Curve(), np.array(soc, float, order="C")
    curve.load(doubles(table_soc, len(table_soc)), doubles(table_v, len(table_soc)))
    values: Doubles = result.reshape(-1)
    for i in range(values.shape[0]):
        values[i] = curve.at(values[i])
    return result
