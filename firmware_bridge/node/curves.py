"""Functions of one variable, as points joined by straight lines. The ends hold beyond them."""

from bisect import bisect_right

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.protocol.bits import to_bools

Curve = tuple[tuple[float, float], ...]


def at(curve: Curve, x: float) -> float:
    after = bisect_right(curve, (x,))
    if after == 0:
        return curve[0][1]
    if after == len(curve):
        return curve[-1][1]
    (x0, y0), (x1, y1) = curve[after - 1], curve[after]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)


def simplified(curve: Curve, tolerance: float) -> Curve:
    """Few of the points, with the rest within `tolerance` of their lines (Ramer–Douglas–Peucker)."""
    ends = curve[0], curve[-1]
    error, worst = max((abs(y - at(ends, x)), place) for place, (x, y) in enumerate(curve))
    if error <= tolerance:
        return ends
    return simplified(curve[: worst + 1], tolerance)[:-1] + simplified(curve[worst:], tolerance)


def widened(curve: Curve, margin: float) -> Curve:
    """A curve that is nowhere below the highest value of `curve` within `margin` of that place."""

    def highest(x: float) -> float:
        peaks = (y for corner, y in curve if abs(corner - x) <= margin)
        return max(at(curve, x - margin), at(curve, x + margin), *peaks)

    places = {round(x + shift, 6) for x, _ in curve for shift in (-margin, margin)}
    return tuple((x, highest(x)) for x in sorted(places))


def least(curve: Curve, xs: Floats, among: int) -> float:
    """The lowest value at the places that `among` has a bit for, passing over NaN."""
    corners, heights = np.transpose(curve)
    values = np.interp(xs[to_bools(among, len(xs))], corners, heights)
    return float(np.fmin.reduce(values, initial=np.inf))
