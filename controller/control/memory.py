"""What the controller carries from one step to the next, because no BMS reports it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from controller.control.correction import Correction
from controller.governor.holds import Holds, no_holds
from controller.governor.taper import Taper
from firmware_bridge.arrays import Bools, Floats


@dataclass(slots=True, eq=False)
class Memory:
    rc_current_a: Floats
    spread_bound: float
    engaged: Bools
    dwell_left_s: Floats
    correction: Correction
    holds: Holds
    taper: Taper | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain, exact values. Recordings hold these keys, so they never change meaning."""
        return {
            "rc_current_a": self.rc_current_a.tolist(),
            "spread_bound": self.spread_bound,
            "engaged": self.engaged.tolist(),
            "dwell_left_s": self.dwell_left_s.tolist(),
            "correction": {f.name: getattr(self.correction, f.name).tolist() for f in fields(Correction)},
            "holds": [part.tolist() for part in self.holds],
            "taper": self.taper and list(self.taper),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Memory":
        """Raises ValueError, TypeError or KeyError for what `to_dict` did not write."""
        engaged = np.array(stored["engaged"], dtype=bool).reshape(-1)

        def per_cell(values: object) -> Floats:
            return np.array(values, dtype=float).reshape(engaged.shape)

        fresh = no_holds(len(engaged))
        parts = zip(stored.get("holds", fresh), fresh, strict=True)
        holds = Holds(*(np.array(part, float).reshape(like.shape) for part, like in parts))
        return cls(
            per_cell(stored["rc_current_a"]),
            float(stored["spread_bound"]),
            engaged,
            per_cell(stored["dwell_left_s"]),
            Correction(*(per_cell(stored["correction"][f.name]) for f in fields(Correction))),
            holds,
            Taper(*stored["taper"]) if stored.get("taper") else None,
        )
