"""A load that sets its own current."""

import pytest

from controller.gateway import Fault, Mode, Power
from controller.gateway.leading import LoadWatch
from firmware_bridge.protocol import LimitsAssembler, LoadLimits
from tests.gateway.harness import Wired, lose, running, small_config

LEADS = {"load.leads": True, "load.voltage_v": [12.0, 21.0], "limits.discharge_a_by_soc": [[0.0, 4.0]]}


def test_limits_are_sent_only_to_a_load_that_leads_and_are_zero_until_the_pack_serves():
    assert LimitsAssembler().latest(running().steps[-1].frames) is None
    steps = Wired(small_config(LEADS)).run(5, Power((30.0,), 9.0))
    heard = [LimitsAssembler().latest(step.frames) for step in steps]
    assert heard == [None, None, *[LoadLimits((0.0, 0.0), (12.0, 21.0))] * 2, steps[4].limits]
    assert steps[4].limits == LoadLimits((-3.0, 4.0), (12.0, 21.0))
    assert (steps[4].source, steps[4].request_w) == (None, 0.0)


@pytest.mark.parametrize(("current_a", "overrun"), [(4.3, False), (4.4, True), (-3.3, False), (-3.4, True)])
def test_a_load_past_its_limit_and_the_tolerance_latches_at_the_second_reading(current_a, overrun):
    wired = running(small_config(LEADS))
    drawing = wired.forged(current_a=current_a)
    steps = [wired.step(inbound=drawing), wired.step(inbound=lose), *wired.run(2, inbound=drawing)]
    assert [step.mode for step in steps] == [Mode.RUNNING] * 3 + [Mode.FAULT if overrun else Mode.RUNNING]
    assert (steps[-1].faults == Fault.LOAD_OVERRUN) == overrun


def test_a_lower_limit_counts_once_the_load_has_had_its_time():
    watch = LoadWatch(
        small_config(LEADS | {"load.response_s": 1.0, "load.tolerance_a": 0.5, "control.period_s": 2.0})
    )
    assert not watch.overrun(99.0)
    watch.published(10.0, (-2.0, 4.0))
    watch.published(16.0, (-1.0, 1.0))
    assert [watch.overrun(amps) for amps in (-2.6, -2.5, 4.5, 4.6)] == [True, False, False, True]
    watch.published(16.1, (-1.0, 1.0))
    assert [watch.overrun(amps) for amps in (-1.6, -1.5, 1.5, 1.6)] == [True, False, False, True]
