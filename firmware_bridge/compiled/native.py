"""Types and functions for compiled modules. Compiled, each name means its C twin in `native.pxd`.

The arrays are C-contiguous NumPy arrays, which compiled code may only index. Those named `Const` may be
read-only.
"""

from array import array
from math import ceil, exp, fabs, floor, isfinite, isnan, log, sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = ["ceil", "exp", "fabs", "floor", "isfinite", "isnan", "log", "sqrt"]

Int: TypeAlias = int
Bool: TypeAlias = bool
Doubles: TypeAlias = NDArray[np.float64]
Doubles2: TypeAlias = NDArray[np.float64]
Doubles3: TypeAlias = NDArray[np.float64]
ConstDoubles: TypeAlias = NDArray[np.float64]
ConstDoubles2: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Ints2: TypeAlias = NDArray[np.int64]
ConstInts: TypeAlias = NDArray[np.int64]
Unsigneds: TypeAlias = "array[int]"
"""Not NumPy's, whose 64-bit words do not mix with Python's integers."""
Flags: TypeAlias = NDArray[np.bool_]
Flags2: TypeAlias = NDArray[np.bool_]
ConstFlags: TypeAlias = NDArray[np.bool_]
