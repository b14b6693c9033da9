"""A cell that is outside a limit is named wherever an owner may look."""

from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

import packrank
from controller.monitor.mqtt import messages
from controller.monitor.page import page_state
from controller.operator.client import Heard
from controller.operator.summary import is_healthy, summary
from firmware_bridge.bus import BusHealth
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.outside_limits import outside_limits
from firmware_bridge.protocol import Learned
from tests.gateway.harness import small_config
from tests.monitor.test_metrics import scrape, site
from tests.operator.test_words import watched

__all__ = ["site"]

HOT = "Cell 3 is at 51.0 °C, over its limit of 44.0 °C."


def test_a_hot_cell_that_trips_nothing_is_named_in_every_outlet(site):
    assert is_healthy(site.loop.desk.telemetry, 0.0)
    assert scrape(site)["packrank_findings"] == 0
    with capture_logs() as logs:
        for celsius in (45.0, 45.0, 45.0, 51.0):  # it is bypassed before it is hot enough to trip the node
            site.rig.readings["temperature_c"][2] = celsius
            site.run(2)
    telemetry = site.loop.desk.telemetry
    (finding,) = telemetry["findings"]
    assert (finding["cell"], finding["kind"], finding["text"][: len(HOT)]) == (3, "temperature", HOT)
    assert (telemetry["state"], telemetry["faults"], is_healthy(telemetry, 0.0)) == ("running", [], False)
    assert summary(telemetry)["state"] == "running, enabled; WARNING: cell 3 is outside a limit"
    assert HOT in summary(telemetry)["findings"]
    assert HOT in watched(Heard(telemetry))
    assert scrape(site)['packrank_finding{cell="3",kind="temperature"}'] == 1
    sent = messages(site.board, site.board.live)["state"]
    assert (sent["findings"], sent["healthy"]) == ([finding], False)
    assert page_state(site.board)["step"]["findings"] == [finding]
    assert [line["kind"] for line in logs if line["event"] == "finding"] == ["temperature"]

    site.rig.readings["temperature_c"][2] = 30.0
    site.run(2)
    assert is_healthy(site.loop.desk.telemetry, 0.0)


def test_a_flaw_is_named_in_every_outlet_and_leaves_the_pack_healthy(site):
    flaws = (Flaw(4, "temperature", 7.0),)
    site.rig.readings["learned"] = Learned(np.ones(6), np.full(6, 0.02), np.zeros(6), flaws)
    site.run(2)
    telemetry = site.loop.desk.telemetry
    (finding,) = telemetry["findings"]
    assert (finding["text"][:22], is_healthy(telemetry, 0.0)) == ("Cell 5 runs 7 K hotter", True)
    assert finding["text"] in summary(telemetry)["findings"]
    assert scrape(site)['packrank_finding{cell="5",kind="temperature"}'] == 1
    assert messages(site.board, site.board.live)["state"]["findings"] == [finding]
    assert page_state(site.board)["step"]["findings"] == [finding]


def test_a_cell_that_is_too_hot_to_be_believed_keeps_its_finding(site):
    site.rig.readings["temperature_c"][2] = 150.0
    (finding,) = site.run(2).findings
    assert finding.text.startswith("Cell 3 is at 150.0 °C, over its limit")


def test_what_stands_in_for_a_reading_is_no_finding():
    with packrank.Controller(small_config({"pack.ambient_c": -30.0})) as controller:
        readings_c = [25.0, np.nan, -40.0, 150.0, 25.0, 25.0]
        decision = controller.step(voltage_v=3.3, temperature_c=readings_c, current_a=0.0, request_w=0.0)
    assert [finding.cell for finding in decision.findings] == [3]


def test_nothing_is_found_in_readings_that_are_old(site):
    site.rig.readings["temperature_c"][2] = 45.0
    assert site.run(2).findings
    site.health = BusHealth(up=False)
    assert site.run(3).findings == ()


def test_status_spells_out_the_worst_cells_and_lists_the_rest(site):
    site.rig.readings["temperature_c"][:] = [9.0, 10.0, 5.0, 9.5, 7.0, 8.0]
    site.run(2)
    lines = [line.strip() for line in summary(site.loop.desk.telemetry)["findings"].splitlines()]
    assert [line[:6] for line in lines[:3]] == ["Cell 3", "Cell 5", "Cell 6"]
    assert lines[3:] == ["Also found for temperature: cells 1, 2, 4."]


@pytest.mark.parametrize(
    ("key", "value", "sigma", "found"),
    [
        ("temperature_c", -4.9, None, "−4.9 °C, under its limit of 11.0 °C"),
        ("temperature_c", 44.04, None, None),
        ("voltage_v", 1.89, None, "1.890 V, under its limit of 2.000 V"),
        ("voltage_v", 3.62, None, "3.620 V, over its limit of 3.600 V"),
        ("voltage_v", 3.6, None, None),
        ("soc", 0.02, None, "2 % SOC, under its limit of 5 % SOC"),
        ("soc", 0.02, 0.02, None),
        ("soc", 1.04, 0.01, "104 % SOC, over its limit of 100 % SOC"),
    ],
)
@pytest.mark.parametrize("unread", [0, 5])
def test_each_limit_is_judged_on_both_sides_beside_a_missing_reading(site, key, value, sigma, found, unread):
    state = site.loop.last.pack
    values = getattr(state, key).copy()
    values[[1, unread]] = value, np.nan
    state = replace(state, soc_sigma=sigma and np.full(6, sigma), **{key: values})
    texts = [finding.text.partition(". ")[0] for finding in outside_limits(state, site.config.limits)]
    assert texts == ([f"Cell 2 is at {found}"] if found else [])


def test_the_python_api_gives_findings_with_indices():
    with packrank.Controller(small_config()) as controller:
        readings = {"voltage_v": 3.3, "current_a": 0.0, "request_w": 10.0, "soc": 0.5}
        assert controller.step(temperature_c=25.0, **readings).findings == ()
        (finding,) = controller.step(temperature_c=[25, 25, 51, 25, 25, 25], **readings).findings
    assert (finding.cell, finding.kind, finding.text[: len(HOT)]) == (2, "temperature", HOT)
