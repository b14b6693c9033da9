"""What the BMS and the converter say besides measurements, and what a leading load is told."""

import re
import tomllib

import numpy as np
import pytest
from structlog.testing import capture_logs

from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.wiring import wiring_problems
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import LimitsEncoder, LoadLimits, NodeFault, NodeMode
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import EXAMPLE, database, encode, example_bms
from tests.bridge.test_bridge import assert_safe_sequence, connect

STATUS = {"signal": "Status.Fault", "ok_when": 0, "timeout_s": 0.5}
PROTECTION = {
    "bridge.bms.alarm": {"signal": "Alarm", "timeout_s": 0.5},
    "bridge.bms.charge_limit": {"signal": "ChargeLimit"},
    "bridge.bms.discharge_limit": {"signal": "DischargeLimit"},
}
LIMITS = {
    "charge_a": "ChargeLimit",
    "discharge_a": "DischargeLimit",
    "lowest_v": "LowestVoltage",
    "highest_v": "HighestVoltage",
}
LEADING = {"load.leads": True, "bridge.converter": {"dbc": str(EXAMPLE / "converter.dbc"), "limits": LIMITS}}
CLOSED = (0, 0, 44.8, 72.0)


def also_sending(*frames):
    return lambda *sample: [*example_bms(*sample), *frames]


def status(fault=0):
    return encode(EXAMPLE / "converter.dbc", "Status", {"Fault": fault})


def protection(charge_a=3.0, discharge_a=18.0, alarm=0):
    values = {"ChargeLimit": charge_a, "DischargeLimit": discharge_a, "Alarm": alarm}
    return encode(EXAMPLE / "bms.dbc", "Protection", values)


@pytest.mark.parametrize(
    ("frames", "fault"),
    [
        ([protection()], NodeFault.CONVERTER_FAULT),
        ([protection(), status(fault=1)], NodeFault.CONVERTER_FAULT),
        ([status()], NodeFault.BMS_ALARM),
        ([status(), protection(alarm=1)], NodeFault.BMS_ALARM),
    ],
)
def test_silence_or_a_fault_from_either_device_stops_the_pack_until_it_is_over(frames, fault):
    well = also_sending(status(), protection())
    bench = Bench(rig_config(PROTECTION | {"bridge.converter.status": STATUS}), bms=well)
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        bench.bms, since_s = also_sending(*frames), bench.now_s
        bench.hold(loop, range(16), 5.0, periods=2)
        assert loop.node.faults == fault
        assert_safe_sequence(bench, since_s)
        bench.bms = well
        bench.command([], connect=False)
        connect(bench, loop)


def test_even_a_short_alarm_is_named_in_the_log():
    bench = Bench(rig_config(PROTECTION), bms=also_sending(protection()))
    with open_bridge(bench.config, bench.equipment) as loop, capture_logs() as lines:
        connect(bench, loop)
        bench.bms = also_sending(protection(alarm=1))
        bench.run(loop, 0.2)
    assert [line["cause"] for line in lines if line["event"] == "BMS alarm"] == ["Alarm is 1"]


def test_a_converter_that_runs_from_the_link_is_judged_only_once_it_has_had_time_to_start():
    bench = Bench(rig_config({"bridge.converter.status": STATUS | {"startup_s": 2.5}}))
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        bench.hold(loop, range(16), 5.0, periods=2)
        assert (loop.node.mode, loop.node.faults) == (NodeMode.SAFE, NodeFault.CONVERTER_FAULT)


def test_the_bms_limits_hold_the_current_reach_the_gateway_and_fall_to_zero_when_they_stop():
    limits = {key: table for key, table in PROTECTION.items() if "limit" in key}
    bench = Bench(rig_config(limits), bms=also_sending(protection()))
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
        for bms, limit_a in [(also_sending(protection(1.5, 4.0)), (-1.5, 4.0)), (example_bms, (0.0, 0.0))]:
            bench.bms = bms
            bench.hold(loop, range(16), 5.0, periods=4)
            assert (bench.state.current_limit_a, bench.set_points[-1][1]) == (limit_a, limit_a[1])


def test_a_leading_load_gets_the_gateways_limits_only_while_they_are_fresh_and_the_pack_is_connected():
    bench, gateway = Bench(rig_config(LEADING | PROTECTION), bms=also_sending(protection())), LimitsEncoder(1)

    def told(periods, limits=True, connect=True, seconds=1.0):
        for _ in range(periods):
            bench.deliver(gateway.encode(LoadLimits((-2.5, 12.0), (48.0, 60.0))) if limits else [])
            bench.command(range(16), connect=connect)
            bench.run(loop, seconds)
        data = next(frame.data for _, frame in reversed(bench.to_gateway) if frame.can_id == 0x312)
        return pytest.approx(tuple(database(EXAMPLE / "converter.dbc").decode_message(0x312, data).values()))

    with open_bridge(bench.config, bench.equipment) as loop:
        assert told(1, connect=False) == CLOSED
        assert told(1, seconds=0.3) == CLOSED
        assert loop.node.mode is NodeMode.PRECHARGE
        assert told(2) == (2.5, 12.0, 48.0, 60.0)
        bench.bms = also_sending(protection(1.0, 18.0))
        assert told(1, limits=False) == (1.0, 12.0, 48.0, 60.0)
        assert (told(1, limits=False), loop.node.mode) == (CLOSED, NodeMode.CONNECTED)
        assert told(1) != CLOSED
        assert told(1, connect=False, seconds=0.001) == CLOSED
    assert not bench.set_points


def test_a_bms_with_an_identifier_that_packrank_can_do_without_keeps_it(tmp_path):
    dbc = tmp_path / "clash.dbc"
    dbc.write_text((EXAMPLE / "bms.dbc").read_text().replace("BO_ 770", "BO_ 325"))

    def bms(*sample):
        return [
            frame._replace(can_id=325) if frame.can_id == 770 else frame for frame in example_bms(*sample)
        ]

    bench = Bench(rig_config({"bridge.bms.dbc": str(dbc)}), bms=bms)
    with open_bridge(bench.config, bench.equipment) as loop:
        connect(bench, loop)
    sent = {frame.can_id for _, frame in bench.to_gateway}
    assert 0x144 in sent
    assert sent.isdisjoint(range(0x145, 0x149))
    assert np.isfinite(bench.state.temperature_c).all()


def test_the_examples_optional_tables_work_when_their_comments_are_taken_off():
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", (EXAMPLE / "rig.toml").read_text()) + "[load]\nleads = true\n"
    config = RigConfig.model_validate(tomllib.loads(text), context={"folder": EXAMPLE})
    bench = Bench(
        rig_config(
            {"bridge": config.bridge.model_dump(), "bridge.estimator.state_file": None} | {"load.leads": True}
        )
    )
    bench.bms = also_sending(status(), protection())
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 1.0)
        bench.hold(loop, range(16), 0.0, periods=2)
        assert loop.node.mode is NodeMode.CONNECTED


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (LEADING | {"load.leads": False}, "limits: is only for load.leads"),
        ({"bridge.converter.signal": None}, "signal: is needed, or limits"),
        ({"bridge.converter.positive": None}, "positive: is needed"),
        ({"bridge.bms.current.source_address": 256}, "source_address"),
        ({"bridge.bms.dbc": []}, "bridge.bms.dbc"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        rig_config(changes)


@pytest.mark.parametrize(
    ("without", "unsafe"),
    [
        (["gpio.bypass"], ["no bypass and no enable line"]),
        (["gpio.precharge_feedback", "gpio.precharge"], []),
        (
            ["gpio.precharge_feedback", "gpio.precharge", "bms.link_voltage"],
            ["no precharge line and no link voltage"],
        ),
        (["gpio.heartbeat"], []),
    ],
)
def test_unsafe_wiring_loads_and_is_named(without, unsafe):
    bridge = rig_config({f"bridge.{key}": None for key in without}).bridge
    assert [problem.text.partition(":")[0] for problem in wiring_problems(bridge) if problem.unsafe] == unsafe
