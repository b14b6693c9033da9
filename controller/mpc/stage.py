# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""One period's request, in watts or in amperes. The engines' currents and powers are magnitudes."""

import cython

from controller.mpc.string import current_for
from controller.mpc.tolerances import NO_VOLTAGE_V, SERVED_A
from firmware_bridge.compiled.native import Int


@cython.final
@cython.cclass
class Stage:
    power_w: float
    request_a: float
    """One of these two is zero, and at rest both are."""
    flow: Int
    direction: float
    """1 for discharge or rest, -1 for charge."""
    rated_a: float
    max_slack_a: float
    """The curtailment cap, as a current."""
    slack_cost: float
    """What one ampere of curtailment adds to the paper's objective."""
    count_floor: float
    """The fewest cells that could hold the pack voltage and carry the request."""
    nominal_a: float
    unserved_j: float
    """What each watt, or each ampere, that is not served adds to the energy objective."""

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def current_a(self, emf_v: float, ohm: float, slack_a: float) -> float:
        """The current that meets the request less `slack_a`: (a + slack) (emf - direction ohm a) = power."""
        if not self.power_w:
            return self.request_a - slack_a
        return (
            current_for(self.power_w, emf_v + self.direction * ohm * slack_a, ohm, self.direction) - slack_a
        )

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def whole_a(self, voltage: float) -> float:
        """The current that the whole request takes at this voltage."""
        return self.request_a + self.power_w / max(voltage, NO_VOLTAGE_V)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def unserved_cost(self, amps: float, voltage: float) -> float:
        slack_a = self.whole_a(voltage) - amps - SERVED_A
        return self.unserved_j * max(slack_a, 0.0) * (voltage if self.power_w else 1.0)
