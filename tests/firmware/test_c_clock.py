"""The C node on counters that wrap early, step back or are misread."""

import pytest

from firmware_bridge.protocol import NodeFault
from tests.firmware.rig import Bench, pack_config

DEAD_TIME_US = round(pack_config().node.dead_time_s * 1e6)


def swapping(c_node, clock):
    """All that the node does through 40 periods of swaps, and then without commands."""
    bench = Bench(c_node, pack_config())
    bench.node.clock = clock
    bench.connect()
    for period in range(40):
        bench.run(1, [0, 1, 2, 3 + period % 2], 1.0)
        assert bench.untroubled
    bench.wait(5)
    assert bench.rig.safe
    return bench.rig.calls, bench.sent


@pytest.mark.parametrize("bits", [22, 24, 31])
def test_a_narrow_counter_changes_nothing(c_node, bits):
    assert swapping(c_node, lambda us: (us - 9_000_500) % 2**bits) == swapping(c_node, lambda us: us)


@pytest.mark.parametrize("back_us", [1, 1000, 65_536, 10**6, 3 * 10**7])
@pytest.mark.parametrize("for_good", [True, False])
def test_a_counter_that_steps_back_cuts_no_dead_time_and_keeps_the_timeout(c_node, back_us, for_good):
    bench = Bench(c_node, pack_config())
    bench.node.clock = true = lambda us: us + 10**8
    bench.connect(current_a=1.0)
    bench.send([0, 1, 2, 4], 1.0)
    broke_s = bench.now_s
    bench.wait(2e-6)
    bench.step()
    bench.node.clock = lambda us: true(us) - back_us
    bench.step()
    if not for_good:
        bench.node.clock = true
    bench.wait(1e-6)
    bench.step()
    bench.wait(0.5)
    made_s = next(at for at, name, value in bench.rig.calls if name == "switches" and value[0][4])
    assert DEAD_TIME_US <= round(1e6 * (made_s - broke_s)) <= 2 * DEAD_TIME_US + 3
    assert bench.untroubled
    bench.wait(3.5)
    assert bench.node.faults == NodeFault.COMMAND_TIMEOUT


def test_a_counter_that_wraps_at_no_power_of_two_still_times_out(c_node):
    bench = Bench(c_node, pack_config())
    bench.node.clock = lambda us: us % 600_000
    bench.send()
    for _ in range(290):
        bench.wait(0.01)
        bench.step()
    assert bench.node.faults == NodeFault.COMMAND_TIMEOUT


def test_a_step_back_just_after_a_wrap_is_not_taken_for_another_wrap(c_node):
    bench = Bench(c_node, pack_config())
    bench.node.clock = true = lambda us: (us - 9_000_000 + DEAD_TIME_US // 2) % 2**24
    bench.connect(current_a=1.0)
    while bench.now_s < 8:
        bench.run(1, [0, 1, 2, 3], 1.0)
    bench.wait(9 - bench.now_s)
    bench.send([0, 1, 2, 4], 1.0)
    bench.wait(2e-6)
    bench.step()
    bench.node.clock = lambda us: true(us) - 1
    bench.step()
    bench.wait(0.5)
    made_s = next(at for at, name, value in bench.rig.calls if name == "switches" and value[0][4])
    assert round(1e6 * (made_s - 9)) >= DEAD_TIME_US
