"""What passes between a scorer and its worker. A recording holds a score in the same form."""

from typing import Any

import msgpack
import numpy as np

from controller.scoring.function import Pack, Scored

LONGEST_MESSAGE = 1 << 16
_FLOAT = np.dtype("<f8")
_ROWS = ("soc", "soh", "voltage_v", "temperature_c", "soc_sigma", "engaged")


def pack_to_bytes(pack: Pack) -> bytes:
    rows = np.array([getattr(pack, name) for name in _ROWS], _FLOAT)
    data: bytes = msgpack.packb([rows.tobytes(), pack.current_a, pack.request_w, pack.request_a, pack.time_s])
    return data


def pack_from_bytes(data: bytes) -> Pack:
    rows, *numbers = msgpack.unpackb(data)
    soc, soh, voltage_v, temperature_c, sigma, engaged = (
        np.frombuffer(rows, _FLOAT).reshape(len(_ROWS), -1).copy()
    )
    return Pack(soc, soh, voltage_v, temperature_c, sigma, engaged.astype(bool), *numbers)


def scored_to_dict(scored: Scored) -> dict[str, Any]:
    values = None if scored.values is None else scored.values.astype(_FLOAT).tobytes()
    return {"values": values, "problem": scored.problem}


def scored_from_dict(stored: dict[str, Any], cells: int) -> Scored:
    """Raises KeyError, TypeError or ValueError for what `scored_to_dict` did not give."""
    if stored["values"] is None:
        return Scored(None, stored["problem"] and str(stored["problem"]))
    values = np.frombuffer(stored["values"], _FLOAT).reshape(cells).astype(float)
    if not np.isfinite(values).all():
        raise ValueError("a score is not finite")
    return Scored(values)
