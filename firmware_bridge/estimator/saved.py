"""What the estimator has learned, as plain data with a version and a checksum."""

import base64
import json
import math
import zlib
from typing import Any

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError

VERSION = 3
VERSION_1_SIGMA = 0.03
"""That format held SOC alone, which could be a minute old."""

State = dict[str, Floats]
"""Each array has one value for each cell, except those whose names start with `BLOCK`."""
BLOCK = "block:"
"""Such an array is too large to be worth reading, and is stored flat, as base64 of little-endian doubles."""


class NewerFormatError(InputError):
    pass


def encoded(state: State) -> dict[str, Any]:
    rows = {
        name: base64.b64encode(values.astype("<f8").tobytes()).decode()
        if name.startswith(BLOCK)
        else [None if math.isnan(x) else x for x in values.tolist()]
        for name, values in state.items()
    }
    return {"version": VERSION, "cells": rows, "crc32": _checksum(rows)}


def decoded(saved: Any, cells: int) -> State:
    """The state in what `encoded` gave, in this release or an earlier one."""
    try:
        if saved["version"] > VERSION:
            raise NewerFormatError(
                f"written by a newer packrank (version {saved['version']}); upgrade this one"
            )
        if saved["version"] == 1:
            checked, rows = saved["soc"], {"soc": saved["soc"], "soc_variance": [VERSION_1_SIGMA**2] * cells}
        else:
            checked = rows = saved["cells"]
        if saved["crc32"] != _checksum(checked):
            raise InputError("the saved state is damaged: its checksum is wrong")
        state = {
            name: np.frombuffer(base64.b64decode(values), "<f8")
            if name.startswith(BLOCK)
            else np.array(values, dtype=float)
            for name, values in dict(rows).items()
        }
        shapes = {state[name].shape for name in ("soc_variance", *state) if not name.startswith(BLOCK)}
        if shapes != {(cells,)} or (abs(state["soc"] - 0.5) > 1.5).any():
            raise InputError(f"the saved state holds no SOC for {cells} cells")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"the saved state is damaged, or is not an estimator's: {error!r}") from error
    return state


def _checksum(values: object) -> int:
    return zlib.crc32(json.dumps(values).encode())
