import errno
import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.config import load_config
from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.bridge.dry_run import dry_rig
from firmware_bridge.bus import BusHealth
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.store import load_soc
from firmware_bridge.protocol import NodeFault, NodeMode
from firmware_bridge.runtime.stop import Stop
from hil.plant import Defects
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import EXAMPLE, example_bms

NO_FEEDBACK = {f"bridge.gpio.{role}_feedback": None for role in ("series", "contactor", "precharge")}
ONE_LINE = {"bridge.gpio.bypass": None, "bridge.gpio.enable": {"line": 5}}
WIRINGS = {
    "two lines": {},
    "two lines, no feedback": NO_FEEDBACK,
    "one line": ONE_LINE,
    "one line, no feedback": ONE_LINE | NO_FEEDBACK,
}


def connect(bench, loop):
    bench.run(loop, 1.0)
    bench.hold(loop, range(16), 5.0, periods=2)
    assert loop.node.mode is NodeMode.CONNECTED
    assert bench.pack.operation.current_a == 5.0


@pytest.fixture
def connected():
    bench = Bench(rig_config())
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        yield bench, loop


def assert_safe_sequence(bench, since_s):
    unloaded_s = next(time_s for time_s, current_a in bench.set_points if time_s >= since_s and not current_a)
    moves = [(time_s, role) for time_s, role, _ in bench.lines.history if time_s >= since_s]
    opened_s = next(time_s for time_s, role in moves if role == "contactor")
    bypassed_s = next(time_s for time_s, role in moves if role == "series")
    assert unloaded_s < opened_s <= bypassed_s
    feedback = bench.pack.feedback()
    assert not feedback.contactor_closed
    assert feedback.bypass_closed.all()
    assert not bench.pack.violations


@pytest.mark.parametrize("wiring", WIRINGS)
def test_it_connects_switches_and_goes_safe_when_commands_stop(wiring):
    bench = Bench(rig_config(WIRINGS[wiring]))
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        start = len(bench.lines.history)
        bench.hold(loop, range(3, 20), -2.0, periods=1)
        assert bench.pack.operation.engaged.tolist() == [False] * 3 + [True] * 17
        assert bench.pack.operation.current_a == -2.0
        counts = {sum(levels) for _, role, levels in bench.lines.history[start:] if role == "series"}
        assert counts <= {15, 16, 17, 18}
        since_s = bench.now_s
        bench.run(loop, 3.0)
        assert loop.node.faults == NodeFault.COMMAND_TIMEOUT
        assert_safe_sequence(bench, since_s)


def test_the_gateway_reads_the_example_too():
    assert load_config(EXAMPLE / "rig.toml").bridge.gpio == rig_config().bridge.gpio


def test_each_switch_waits_out_the_dead_time(connected):
    bench, loop = connected
    bench.hold(loop, range(4, 20), 1.0, periods=1)
    levels, opened_s, gaps_s = {"series": [False] * 20, "bypass": [False] * 20}, {}, []
    for time_s, role, new in bench.lines.history:
        if role in levels:
            for cell in np.flatnonzero(np.array(new) != levels[role]):
                if not new[cell]:
                    opened_s[cell] = time_s
                elif cell in opened_s:
                    gaps_s.append(time_s - opened_s[cell])
            levels[role] = new
    assert len(gaps_s) == 16 + 8
    assert min(gaps_s) >= 0.001 - 1e-6


def test_a_relay_without_feedback_gets_its_time_before_the_string_is_shorted():
    bench = Bench(rig_config(NO_FEEDBACK))
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        bench.run(loop, 3.0)
    times_s = {role: [t for t, r, _ in bench.lines.history if r == role] for role in ("contactor", "bypass")}
    assert times_s["bypass"][0] >= 0.05, "at the start too"
    assert times_s["bypass"][-1] - times_s["contactor"][-1] >= 0.05


def test_a_stop_request_runs_the_safe_sequence(connected):
    bench, loop = connected
    since_s, stop = bench.now_s, Stop()
    stop.request()
    assert loop.run(stop)
    assert_safe_sequence(bench, since_s)


def test_an_exception_is_passed_on_only_after_the_safe_sequence(connected):
    bench, loop = connected
    since_s = bench.now_s
    bench.lines.broken["heartbeat"] = RuntimeError("a bug")
    with pytest.raises(RuntimeError, match="a bug"):
        loop.run(Stop())
    assert_safe_sequence(bench, since_s)


def test_with_its_inputs_gone_it_opens_the_contactor_and_bypasses_nothing():
    bench = Bench(rig_config())
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        since_s = bench.now_s
        bench.lines.broken["series_feedback"] = OSError(errno.ENODEV, "No such device")
        with pytest.raises(OSError, match="No such device"):
            loop.run(Stop())
    assert [(role, levels) for t, role, levels in bench.lines.history if t > since_s] == [
        ("contactor", [False])
    ]
    assert bench.set_points[-1][1] == 0
    assert not bench.pack.violations


def test_a_welded_contactor_is_reported_and_keeps_its_cells(connected):
    bench, loop = connected
    bench.pack.inject(Defects(contactor_stuck=True))
    stop = Stop()
    stop.request()
    assert not loop.run(stop)
    assert bench.pack.operation.engaged.sum() == 16


def test_the_emergency_stop_opens_the_contactor_within_a_poll(connected):
    bench, loop = connected
    bench.pack.inject(Defects(emergency_stop=True))
    pressed_s = bench.now_s
    loop.step()
    assert bench.now_s - pressed_s <= 0.0101
    assert not bench.pack.feedback().contactor_closed
    assert NodeFault.EMERGENCY_STOP in loop.node.faults


@pytest.mark.parametrize("silent_id", [0x300, 0x301, 0x302])
def test_the_pack_stops_when_any_bms_message_does_and_returns_with_it(connected, silent_id):
    bench, loop = connected
    since_s = bench.now_s
    bench.bms = lambda *sample: [frame for frame in example_bms(*sample) if frame.can_id != silent_id]
    bench.hold(loop, range(16), 5.0, periods=3)
    assert_safe_sequence(bench, since_s)
    bench.bms = example_bms
    bench.command([], connect=False)
    connect(bench, loop)


def test_the_pack_stops_when_the_converter_cannot_be_reached(connected):
    bench, loop = connected
    bench.health = BusHealth(up=True, bus_off=True)
    bench.hold(loop, range(16), 5.0, periods=1)
    assert loop.node.mode is NodeMode.SAFE


def test_heartbeat_and_set_point_repeat_steadily(connected):
    bench, loop = connected
    since_s = bench.now_s
    while bench.now_s < since_s + 1:
        loop.step()
    edges_s = [t for t, role, _ in bench.lines.history if role == "heartbeat" and t > since_s]
    frames_s = [t for t, _ in bench.set_points if t > since_s]
    for times_s, period_s in ((edges_s, 0.05), (frames_s, 0.1)):
        assert len(times_s) > 5
        assert all(period_s - 1e-6 <= b - a <= period_s + 0.011 for a, b in itertools.pairwise(times_s))


def test_a_command_that_waited_out_its_timeout_connects_nothing():
    bench = Bench(rig_config())
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 1.0)
        bench.command(range(16))
        held_up = bench.receive()
        while bench.now_s < 5:
            held_up += bench.receive(1.0)
        bench.receive = lambda wait_s: held_up
        loop.step()
        assert loop.node.mode is NodeMode.SAFE
        assert not loop.node.faults


def test_the_estimate_survives_a_restart(tmp_path):
    path = tmp_path / "soc.json"
    config = rig_config({"bridge.estimator.state_file": str(path), "bridge.estimator.initial_soc": 0.65})
    bench = Bench(config)
    with open_bridge(config, bench.equipment) as loop:
        connect(bench, loop)
    saved = load_soc(path, 20)
    assert saved[19] == 0.65
    assert saved[0] == pytest.approx(0.65 - (0.6 - bench.pack.state.soc[0]), abs=1e-4)
    bench = Bench(config)
    with open_bridge(config, bench.equipment) as loop:
        bench.run(loop, 2.5)
    assert bench.state.soc == pytest.approx(saved, abs=1e-6)


def test_a_dry_run_shows_everything_and_moves_nothing():
    bench, shown = Bench(rig_config()), []
    config, equipment = dry_rig(bench.config, shown.append)
    with open_bridge(
        config, replace(equipment, open_link=bench.equipment.open_link, clock=bench.clock)
    ) as loop:
        bench.run(loop, 1.0)
        bench.hold(loop, range(16), 5.0, periods=2)
    words = [" ".join(line.split()) for line in shown]
    assert "series 16 on /dev/gpiochip1 line 15 high" in words
    assert "contactor on /dev/gpiochip0 line 17 high" in words
    assert any(line.startswith("converter on 5.000 A as 310#78ECFF03") for line in words)
    assert bench.lines.history == bench.set_points == []


def test_a_bms_on_its_own_bus_gets_its_own_link():
    second = {"interface": "socketcan", "channel": "can1"}
    bench, other, wanted = Bench(rig_config({"bridge.bms.bus": second})), Bench(rig_config()), {}
    bench.bms = lambda *_: []
    receive = other.receive

    def catch_up():
        arrived = []
        while other.now_s < bench.now_s:
            arrived += receive(bench.now_s - other.now_s)
        return arrived

    def open_link(bus, ids):
        wanted[bus.channel] = ids
        return (other if bus.channel == "can1" else bench).equipment.open_link(bus, ids)

    other.receive = catch_up
    with open_bridge(bench.config, replace(bench.equipment, open_link=open_link)) as loop:
        bench.run(loop, 1.5)
    assert wanted == {"can0": loop.node.can_ids | {0x14C, 0x14D}, "can1": {0x300, 0x301, 0x302}}
    assert bench.state.voltage_v == pytest.approx(3.303, abs=0.001)


def test_a_bms_that_uses_one_of_our_identifiers_is_refused(tmp_path):
    dbc = tmp_path / "clash.dbc"
    dbc.write_text((EXAMPLE / "bms.dbc").read_text().replace("BO_ 770", "BO_ 272"))
    bench = Bench(rig_config({"bridge.bms.dbc": str(dbc)}))
    with (
        pytest.raises(InputError, match="0x110 is one of packrank's own"),
        open_bridge(bench.config, bench.equipment),
    ):
        pass


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bridge.gpio.series": {"lines": [1, 2]}}, "gpio.series: lists 2 for 20 cells"),
        ({"bridge.gpio.precharge.line": 17}, "already used by contactor"),
        ({"node.dead_time_s": 0.0}, "must be above zero"),
        ({"bridge.gpio.relay_time_s": 0.3} | NO_FEEDBACK, "shorter than node.contactor_timeout_s"),
        ({"bridge.bms.mapping": "../fox"}, "packrank has foxbms2"),
        ({"bridge.bms.voltage.valid_when": None}, "both valid and valid_when"),
        ({"bridge.bms.temperature.sensor_of_cell": [5] * 20}, "only 4 sensors"),
        ({"bridge.gpio.contactor.active_lo": True}, "active_low"),
    ],
)
def test_mistakes_in_the_configuration_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        rig_config(changes)
