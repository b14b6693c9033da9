import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.gateway import Exclude, Power
from controller.monitor.energy import Meter
from controller.monitor.metrics import Metrics
from controller.operator.client import Heard
from firmware_bridge.bus import BusHealth
from firmware_bridge.errors import InputError
from tests.firmware.c_node import run
from tests.monitor.site import Site, need

EXAMPLES = Path(__file__).parents[2] / "deploy" / "prometheus"
CELL_1 = 'packrank_cell_voltage_volts{cell="1"}'


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path).wired() as site:
        yield site


def scrape(site):
    lines = Metrics(site.board).text().decode().splitlines()
    return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")}


def test_the_metrics_are_the_packs_readings_in_base_units(site):
    site.rig.readings["soh"] = np.array([1.0, 0.5, 1.0, 1.0, 1.0, 1.0])
    site.rig.readings["soc"] = np.array([0.5, 0.61, 0.5, 0.5, 0.5, 0.5])
    site.run(2, Exclude(frozenset({1})))
    found, pack = scrape(site), site.loop.last.pack
    assert found[CELL_1] == pytest.approx(pack.voltage_v[0])
    assert found['packrank_cell_capacity_coulombs{cell="2"}'] == 0.5 * 3.0 * 3600
    assert found["packrank_soc_ratio"] == pytest.approx(0.51)  # by capacity; the plain mean is 0.518
    assert found["packrank_power_watts"] == pytest.approx(pack.current_a * pack.pack_voltage_v)
    assert (found['packrank_cell_excluded{cell="2"}'], found['packrank_state{state="degraded"}']) == (1, 1)
    assert found['packrank_fault{fault="cells_out",origin="gateway",reaction="degrade"}'] == 1
    assert found['packrank_fault{fault="emergency_stop",origin="node",reaction="latch"}'] == 0


def test_limits_current_requests_and_unknown_faults_are_published(site):
    assert "packrank_request_amperes" not in scrape(site)
    telemetry = site.loop.desk.telemetry
    limits = {"current_a": [-3.0, 12.5], "voltage_v": [11.0, 21.6]}
    pack = telemetry["pack"] | {"soc_sigma": [0.02] * 6, "faults": ["from_the_future"]}
    site.board.hear(Heard(telemetry | {"time_s": 99.0, "request_a": 2.0, "limits": limits, "pack": pack}))
    found = scrape(site)
    names = ("request_amperes", "charge_limit_amperes", "high_limit_volts", 'cell_soc_sigma_ratio{cell="6"}')
    assert [found[f"packrank_{name}"] for name in names] == [2.0, 3.0, 21.6, 0.02]
    assert found['packrank_fault{fault="from_the_future",origin="node",reaction="stop"}'] == 1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda site: setattr(site, "health", BusHealth(up=False)),
        lambda site: site.rig.readings.update(age_s=30.0),
        lambda site: site.rig.readings.update(soh=np.zeros(6)),
    ],
    ids=["pack gone", "BMS silent", "implausible"],
)
def test_old_readings_are_dropped_and_count_no_energy(site, spoil):
    spoil(site)
    site.run(4)
    counted = dict(site.board.meter.counted)
    site.run(5)
    found = scrape(site)
    assert (found["packrank_up"], found["packrank_readings_current"]) == (1, 0)
    assert not {CELL_1, "packrank_current_amperes", "packrank_contactor_closed"} & found.keys()
    assert site.board.meter.counted == counted


def test_a_service_that_goes_quiet_leaves_only_what_is_still_true(site):
    site.bench.wait(5.0)
    found = scrape(site)
    assert found["packrank_up"] == 0
    assert [name for name in found if not re.search("_up|_readings_current|joules|bound", name)] == []


def test_promtool_accepts_the_metrics_and_the_examples(site):
    text = Metrics(site.board).text()
    result = subprocess.run([need("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    run("promtool", "check", "config", EXAMPLES / "prometheus.yml")
    served = {
        sample.name for family in text_string_to_metric_families(text.decode()) for sample in family.samples
    }
    used = set(re.findall(r"packrank_\w+", (EXAMPLES / "alerts.yml").read_text()))
    assert used - served == {"packrank_unrecorded_steps_total", "packrank_finding"}  # neither arises here


def test_the_alerts_fire_on_a_troubled_pack_and_on_no_other(site, tmp_path):
    def firing(*alerts):
        """promtool's test of the rules, on the present metrics held for ten minutes."""
        series = [{"series": name, "values": f"{value}+0x10"} for name, value in scrape(site).items()]
        expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
        query = {"expr": 'group by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "9m"}
        return {
            "interval": "1m",
            "input_series": series,
            "promql_expr_test": [query | {"exp_samples": expected}],
        }

    tests = [firing()]
    site.rig.readings["temperature_c"][2] = 60.0
    site.rig.readings["voltage_v"][3] = 1.9
    site.rig.emergency_stop = True
    site.run(3)
    tests.append(firing("PackrankLatched", "PackrankCellHot", "PackrankCellVoltage"))
    site.bench.wait(5.0)
    tests.append(firing("PackrankServiceDown"))
    (tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [str(EXAMPLES / "alerts.yml")], "tests": tests})
    )
    result = subprocess.run([need("promtool"), "test", "rules", tmp_path / "test.yml"], capture_output=True)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()


def test_energy_is_counted_each_way_and_survives_a_restart(site, tmp_path):
    before = dict(site.board.meter.counted)
    site.run(59)
    site.run(61, Power((-20.0,), 600.0))
    counted = site.board.meter.counted
    assert counted["discharged_kwh"] - before["discharged_kwh"] == pytest.approx(30 * 60 / 3.6e6, rel=0.03)
    assert counted["charged_kwh"] == pytest.approx(20 * 60 / 3.6e6, rel=0.03)
    assert scrape(site)["packrank_charged_joules_total"] == 0  # or a power cut could make it step back
    site.board.meter.save()
    assert scrape(site)["packrank_charged_joules_total"] == pytest.approx(1200, rel=0.03)
    assert Meter(tmp_path / "energy.json").saved == counted


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "charged_kwh": NaN, "discharged_kwh": 1}'])
def test_damaged_counters_are_kept_aside(tmp_path, text):
    (tmp_path / "energy.json").write_text(text)
    assert set(Meter(tmp_path / "energy.json").counted.values()) == {0.0}
    assert (tmp_path / "energy.damaged").read_text() == text


def test_counters_from_a_newer_packrank_are_refused(tmp_path):
    (tmp_path / "energy.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="newer packrank"):
        Meter(tmp_path / "energy.json")


def test_counters_move_on_while_the_disk_refuses_and_are_saved_later(tmp_path):
    meter = Meter(tmp_path / "folder" / "energy.json")
    (tmp_path / "folder").touch()
    meter.count(3600.0, 1000.0)
    meter.save()
    assert meter.saved["discharged_kwh"] == 1.0
    (tmp_path / "folder").unlink()
    meter.save()
    assert Meter(tmp_path / "folder" / "energy.json").saved["discharged_kwh"] == 1.0
