"""The sets that a pack can do without: current requests, a load's limits, and a node's details."""

import math
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.protocol import (
    CurrentRequest,
    CurrentRequestAssembler,
    CurrentRequestEncoder,
    LimitsAssembler,
    LimitsEncoder,
    LoadLimits,
    RequestAssembler,
    StateAssembler,
    StateEncoder,
    can_ids,
    optional_ids,
)
from tests.firmware.values import state
from tests.protocol.test_codec import by_cantools


def detailed(cells, limit_a=(-12.5, 30.0)):
    return replace(state(cells), soc_sigma=np.linspace(0.0001, 0.3, cells), current_limit_a=limit_a)


def without_details(frames):
    return [frame for frame in frames if frame.can_id not in optional_ids()]


def test_the_first_release_has_none_of_the_optional_identifiers():
    first = {*range(0x110, 0x115), *range(0x120, 0x123), *range(0x130, 0x134), *range(0x140, 0x145)}
    assert can_ids() - optional_ids() == first


def test_a_current_request_is_never_read_as_power():
    request = CurrentRequest((2.500001, -1500.0, 0.0))
    frames = CurrentRequestEncoder().encode(request)
    assert CurrentRequestAssembler().latest(frames) == request
    amperes = [frame["Current"] for frame in by_cantools(frames)["CurrentRequestValue"]]
    assert amperes == pytest.approx(request.current_a, abs=1e-9)
    assert not {frame.can_id for frame in frames} & RequestAssembler().can_ids


@given(*[st.floats(0, 3000)] * 4)
def test_a_loads_limits_are_rounded_inwards(charge_a, discharge_a, lowest_v, highest_v):
    frames = LimitsEncoder().encode(LoadLimits((-charge_a, discharge_a), (lowest_v, highest_v)))
    heard = LimitsAssembler().latest(frames)
    given_up = np.array([charge_a, discharge_a, -lowest_v, highest_v]) - np.multiply(
        [*heard.current_a, *heard.voltage_v], [-1, 1, -1, 1]
    )
    assert ((given_up >= 0) & (given_up < 0.0010001)).all()
    assert by_cantools(frames)["LimitsCurrent"][0]["Charge"] == pytest.approx(-heard.current_a[0])


@pytest.mark.parametrize("current_a", [(math.nan, math.nan), (1.0, -1.0)])
def test_a_limit_that_makes_no_sense_allows_nothing(current_a):
    frames = LimitsEncoder().encode(LoadLimits(current_a, (40.0, 60.0)))
    assert LimitsAssembler().latest(frames).current_a == (0, 0)
    assert StateAssembler().latest(StateEncoder().encode(detailed(4, current_a))).current_limit_a == (0, 0)


@pytest.mark.parametrize("cells", [2, 5, 6, 512])
def test_details_travel_beside_an_unchanged_state_set(cells):
    sent = detailed(cells)
    frames = StateEncoder(7).encode(sent)
    assert without_details(frames) == StateEncoder(7).encode(state(cells))
    heard = StateAssembler(cells).latest(frames)
    assert heard.current_limit_a == (-12.5, 30.0)
    np.testing.assert_allclose(heard.soc_sigma - sent.soc_sigma, 0.00025, atol=0.00025 + 1e-12)
    sigmas = [frame[f"Sigma{k}"] for frame in by_cantools(frames)["DetailSigmas"] for k in range(5)]
    assert sigmas[:cells] == pytest.approx(heard.soc_sigma)


def test_a_node_with_no_details_gives_none():
    heard = StateAssembler().latest(StateEncoder().encode(state(4)))
    assert (heard.soc_sigma, heard.current_limit_a) == (None, None)


def test_details_add_little_to_the_largest_pack_and_every_state_has_them():
    encoder, assembler, frames = StateEncoder(), StateAssembler(), 0
    for _ in range(18):
        sent = encoder.encode(detailed(512))
        frames += len(sent)
        assert len(assembler.latest(sent).soc_sigma) == 512
    assert frames / 18 < 1.025 * 686


@pytest.mark.parametrize(
    ("limit_a", "stale_a"), [((-5.0, 9.0), (0, 0)), ((-5.0, math.inf), (0, math.inf)), (None, None)]
)
def test_a_limit_that_stops_coming_becomes_zero_until_it_returns(limit_a, stale_a):
    encoder, assembler, sent = StateEncoder(), StateAssembler(), detailed(4, limit_a)
    assembler.latest(encoder.encode(sent))
    heard = [assembler.latest(without_details(encoder.encode(sent))) for _ in range(5)]
    assert [one.current_limit_a for one in heard] == [limit_a] * 3 + [stale_a] * 2
    assert heard[-1].soc_sigma is not None
    assert assembler.latest(encoder.encode(sent)).current_limit_a == limit_a
    assert assembler.latest(encoder.encode(detailed(4, None))).current_limit_a == stale_a


def test_another_node_does_not_inherit_the_details():
    assembler = StateAssembler()
    assembler.latest(StateEncoder(1).encode(detailed(4)))
    second = StateEncoder(2)
    heard = assembler.latest(second.encode(state(4)))
    assert (heard.soc_sigma, heard.current_limit_a) == (None, None)
    assert assembler.latest(second.encode(detailed(4, None))).current_limit_a is None


def test_details_survive_a_snapshot_and_one_without_them_restores():
    encoder, first, second = StateEncoder(), StateAssembler(), StateAssembler()
    for _ in range(9):
        before = first.latest(encoder.encode(detailed(4, (-5.0, math.inf))))
    second.restore(msgpack.unpackb(msgpack.packb(first.snapshot())))
    after = second.latest(without_details(encoder.encode(before)))
    assert (after.current_limit_a, after.soc_sigma.tolist()) == ((-5.0, math.inf), before.soc_sigma.tolist())
    second.restore(first.snapshot()[:3])
    assert second.latest(without_details(encoder.encode(before))).soc_sigma is None
