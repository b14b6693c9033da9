"""What bypassing gains on cells that packrank knows only from their logs and their voltages."""

from functools import cache

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from tests.outside.trial import Comparison, cycled, described

KEPT = {"nmc": 0.92, "lfp": 0.85}


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    return cache(lambda chemistry: described(chemistry, tmp_path_factory.mktemp(chemistry)))


@pytest.fixture(scope="module")
def freezing(pack):
    return cache(lambda chemistry: cycled(pack(chemistry), 6, celsius=0.0))


def ends_smoothly(legs):
    return max(leg.rebound for leg in legs[::2]) < 0.1


def assert_unharmed(config, legs):
    assert min(leg.lowest_soc for leg in legs) >= config.limits.soc[0] - 0.01
    assert min(leg.lowest_anode_v for leg in legs) > 0
    assert [leg.restarts for leg in legs] == [0] * len(legs)
    assert set.union(*(leg.states for leg in legs)) <= {"running", "degraded"}


@pytest.mark.parametrize("chemistry", KEPT)
def test_the_second_discharge_keeps_the_gain_and_capacities_are_learned(pack, chemistry, pytestconfig):
    full = pytestconfig.getoption("full")
    if chemistry == "lfp" and not full:
        pytest.skip("needs --full")
    result = Comparison.run(pack(chemistry), 6 if full else 3)
    assert result.gain > 0.05
    assert result.kept >= KEPT[chemistry]
    assert result.legs[-1].soh_error <= 0.02
    assert_unharmed(pack(chemistry), result.legs)
    assert ends_smoothly(result.legs)


@pytest.mark.full
@pytest.mark.parametrize("chemistry", KEPT)
def test_cycles_at_freezing_point_plate_no_lithium(pack, freezing, chemistry):
    legs = freezing(chemistry)
    assert legs[3].energy_wh > 0.9 * legs[2].energy_wh > 0
    assert legs[-1].soh_error <= 0.02
    assert_unharmed(pack(chemistry), legs)
    assert max(leg.jump for leg in legs[::2]) < 0.05


CREEPS_BACK = pytest.mark.xfail(
    raises=AssertionError, reason="on cold LFP's knee, power creeps back after a cut"
)


@pytest.mark.full
@pytest.mark.parametrize("chemistry", ["nmc", pytest.param("lfp", marks=CREEPS_BACK)])
def test_a_discharge_at_freezing_point_ends_smoothly(freezing, chemistry):
    assert ends_smoothly(freezing(chemistry))


@pytest.mark.full
@pytest.mark.parametrize(("period_s", "soc"), [(1.0, 0.3), (1.0, 0.22), (10.0, 0.22)])
def test_a_first_discharge_does_not_chatter_on_lfps_knee(pack, period_s, soc):
    (leg,) = cycled(pack("lfp"), 1, period_s=period_s, soc=soc)
    assert np.count_nonzero(leg.tail) > 5
    assert leg.jump < 0.05
    assert not leg.violations


@pytest.mark.full
def test_it_is_the_derating_that_keeps_a_cold_anode_above_zero(pack):
    conditions = {"celsius": 0.0, "period_s": 60.0, "soc": 0.1}
    underated = override(pack("nmc"), {"limits.charge_a_by_temperature_c": []})
    with_it, without = (cycled(config, 2, **conditions)[1] for config in (pack("nmc"), underated))
    assert without.lowest_anode_v < 0 < with_it.lowest_anode_v
    assert with_it.energy_wh > 0.9 * without.energy_wh
