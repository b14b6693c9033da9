"""The energy that has flowed since the service started. A monitor that was down reads what it missed."""

from controller.gateway import Fault, Step
from controller.gateway.intake import RIDE_THROUGH_PERIODS

JOULES_PER_KWH = 3.6e6


class EnergyCount:
    def __init__(self, period_s: float, since_s: float) -> None:
        """`since_s` is the Unix time now, which tells this count from the one before a restart."""
        self._longest_s = RIDE_THROUGH_PERIODS * period_s
        self._totals = {"charged_kwh": 0.0, "discharged_kwh": 0.0, "since_s": since_s}
        self._counted_s: float | None = None

    def count(self, step: Step) -> dict[str, float]:
        """Add the measured power since the last step, if it is recent and believed, and return the totals."""
        pack, now_s = step.pack, step.inputs.time_s
        elapsed_s = 0.0 if self._counted_s is None else min(now_s - self._counted_s, self._longest_s)
        self._counted_s = now_s
        recent = step.data_age_s is not None and step.data_age_s <= self._longest_s
        if pack and recent and pack.contactor_closed and Fault.DATA_IMPLAUSIBLE not in step.faults:
            power_w = pack.current_a * pack.pack_voltage_v
            if abs(power_w) > 0:  # and so not NaN
                key = "discharged_kwh" if power_w > 0 else "charged_kwh"
                self._totals[key] += abs(power_w) * elapsed_s / JOULES_PER_KWH
        return dict(self._totals)
