"""The one summary of the pack, and the outlets that it feeds."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.gateway import Exclude
from controller.monitor.mqtt import messages
from controller.monitor.page import page_state
from controller.monitor.snapshot import take_snapshot
from controller.operator.summary import summary
from firmware_bridge.bus import BusHealth
from firmware_bridge.protocol import LoadLimits, NodeFault, NodeMode, PackState
from firmware_bridge.summary import Alarm, Connection, PackSummary, Summariser, string_ah
from tests.gateway.harness import small_config
from tests.monitor.test_metrics import scrape, site

__all__ = ["site"]

CONFIG = small_config(
    {
        "cell.capacity_ah": 100.0,
        "cell.ocv_table": [[0.0, 3.0], [1.0, 3.4]],
        "limits.soc": [0.1, 0.9],
        "limits.charge_temperature_c": [15.0, 40.0],
    }
)
PACK = PackState(
    voltage_v=np.array([3.2, 3.1, 3.3, 3.25, 0.2, 3.2]),
    soc=np.array([0.5, 0.3, 0.9, 0.5, 0.0, 0.05]),
    soh=np.array([1.0, 0.5, 1.0, 0.8, 0.2, 0.7]),
    temperature_c=np.array([20.0, 14.0, 22.0, 24.0, 42.0, 20.0]),
    engaged=np.array([1, 1, 1, 1, 0, 0], bool),
    lost=np.array([0, 0, 0, 0, 1, 0], bool),
    current_a=-2.0,
    pack_voltage_v=12.9,
    contactor_closed=True,
    mode=NodeMode.CONNECTED,
    faults=NodeFault.LOST_CELL_ENGAGED,
)


def test_the_figures_are_those_worked_out_by_hand():
    whole = Summariser(CONFIG).summarise(PACK, LoadLimits((-3.0, 9.0), (11.0, 20.0)), frozenset({3}))
    assert (whole.state, whole.alarms) == (Connection.CONNECTED, 0)
    assert whole.warnings == Alarm.TOO_COLD_TO_CHARGE | Alarm.TOO_HOT_TO_CHARGE
    assert (whole.power_w, whole.charge_limit_a, whole.discharge_limit_a) == (-25.8, 3.0, 9.0)
    assert (whole.soc, whole.soh) == pytest.approx((198.5 / 400, 0.8))
    # Cells 1, 2, 3 and 6 hold 40, 10, 80 and 0 Ah above the floor, at a mean of 3.12, 3.08 and 3.2 V.
    assert (whole.remaining_ah, whole.capacity_ah, whole.usable_soc) == pytest.approx((32.5, 64.0, 130 / 256))
    assert (whole.remaining_kwh, whole.capacity_kwh) == pytest.approx((0.4116, 0.8192))
    told = whole.to_dict()
    cells = [
        told[f"{which}_cell"] for which in ("weakest", "hottest", "coldest", "emptiest", "lowest_voltage")
    ]
    assert cells == [2, 5, 2, 6, 2]
    assert PackSummary.from_dict(told | {"from_the_future": 1}) == whole


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6), st.integers(1, 6))
def test_a_fixed_count_passes_what_taking_the_fullest_cells_in_turn_would(cell_ah, count):
    shares, left, turns = 60, np.array(cell_ah) * 60, 0  # 60 divides by every count
    while len(left) >= count and np.sort(left)[-count] > 0:
        left[np.argsort(left)[-count:]] -= 1
        turns += 1
    assert string_ah(np.array(cell_ah, float), count) == pytest.approx(turns / shares)


def test_a_pack_with_no_readings_has_no_figures():
    nothing = np.full(6, np.nan)
    blind = replace(
        PACK, voltage_v=nothing, soc=nothing, soh=nothing, temperature_c=nothing, current_a=np.nan
    )
    whole = Summariser(CONFIG).summarise(
        replace(blind, faults=NodeFault.OVERTEMPERATURE | NodeFault.BMS_ALARM)
    )
    assert (whole.state, whole.alarms) == (Connection.FAULT, Alarm.HOT | Alarm.INTERNAL)
    assert {whole.soc, whole.capacity_ah, whole.power_w, whole.hottest_cell, whole.lowest_cell_v} == {None}
    all_out = Summariser(CONFIG).summarise(PACK, excluded=frozenset(range(6)))
    assert (all_out.usable_soc, all_out.capacity_kwh, all_out.charge_limit_a) == (0.0, 0.0, 0.0)


def test_every_outlet_gives_the_summarys_figures(site):
    site.rig.readings["soh"] = np.array([1.0, 0.9, 0.6, 1.0, 1.0, 1.0])
    site.run(2, Exclude(frozenset({1})))
    telemetry = site.loop.desk.telemetry
    told, metrics = telemetry["summary"], scrape(site)
    assert told["capacity_ah"] == pytest.approx(0.95 * 3.0 * 4.6 / 5)
    for outlet in messages(site.board, site.board.live)["state"], page_state(site.board)["step"]["values"]:
        for key in ("soc", "usable_soc", "soh", "capacity_ah", "remaining_kwh", "weakest_cell", "power_w"):
            assert outlet[key] == pytest.approx(told[key], abs=1e-6)
    assert metrics["packrank_capacity_coulombs"] == pytest.approx(3600 * told["capacity_ah"])
    assert metrics["packrank_weakest_cell_number"] == 3
    assert "SOH 91.7 %; usable: 1.2 of 2.6 Ah" in summary(telemetry)["charge"]
    assert "weakest cell 3 (1.80 Ah)" in summary(telemetry)["extremes"]

    of_an_earlier_release = {key: value for key, value in telemetry.items() if key != "summary"}
    assert take_snapshot(of_an_earlier_release, site.config).summary == site.board.live.summary


def test_the_gateways_own_faults_are_alarms_too(site):
    site.health = BusHealth(up=False)
    site.run(3)
    told = site.loop.desk.telemetry["summary"]
    assert (told["alarms"], told["discharge_limit_a"]) == (["communication"], 0.0)
