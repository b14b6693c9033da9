"""Everyday tasks on the live page, in a real browser, by touch at a phone's width.

With PACKRANK_SCREENSHOTS set to a folder, pictures of the page are left there.
"""

import json
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from controller.gateway import Enable, Exclude, Power
from controller.monitor.history import History
from tests.monitor.phone import HEIGHT, Phone, age_for_years, live_a_day
from tests.monitor.site import NOON_S, Site, fetch, need
from tests.report.browser import TOOLS, chromium
from tests.service.test_commands import PATIENCE_S, edit, eventually, folder, free_port, packrank, process

__all__ = ["folder"]

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

NAME = "<img src=x onerror=alert(1)><b>Shed</b> & co"
OUTDOORS = {"limits.temperature_c": [-20.0, 55.0], "limits.charge_temperature_c": [0.0, 45.0]}
GREEN = "pill running"
STALLED = re.compile("The monitor does not answer|the service has gone quiet|readings are old")


@pytest.fixture(scope="module")
def shared_phone():
    for tool in TOOLS:
        need(tool)
    with chromium() as browser:
        yield Phone(browser)


@pytest.fixture
def phone(shared_phone):
    yield shared_phone
    shared_phone.browser.get("about:blank")
    assert shared_phone.errors() == []


def pack_of(cells):
    return OUTDOORS | {"pack.cells": cells, "limits.pack_voltage_v": [2.0 * cells, 3.6 * cells]}


@contextmanager
def watching(phone, site, *orders):
    """The service and the pack run in simulated time, and only when the test says so."""
    site.bench.sent.clear()  # the readings from before the test set them
    with site.wired(), site.showing() as address:
        site.run(3, *orders)
        phone.browser.get(address)
        yield


def test_among_200_cells_the_weakest_hottest_and_emptiest_are_found(phone, tmp_path):
    site, random = Site(tmp_path, pack_of(200)), np.random.default_rng(1)
    readings = site.rig.readings
    readings["soh"] = random.uniform(0.85, 1.0, 200).round(3)
    readings["soc"] = random.uniform(0.5, 0.504, 200).round(4)
    readings["temperature_c"] = random.uniform(24.0, 30.0, 200).round(1)
    readings["soh"][136], readings["temperature_c"][41], readings["soc"][187] = 0.7, 38.5, 0.497
    with watching(phone, site):
        phone.shows("#extremes", "Cell 137")
        named = ["W Weakest Cell 137 2.10 Ah", "H Hottest Cell 42 38.5 °C", "E Emptiest Cell 188 49.7 %"]
        assert phone.texts("#extremes button") == named
        assert phone.texts("#cells li:has(.marks i)") == ["42 H", "137 W", "188 E"]
        assert phone.is_legible()
        assert phone.js("return document.getElementById('cells').offsetHeight") < HEIGHT
        phone.photograph("200-cells-phone")
        phone.photograph("200-cells", 1280)

        phone.tap('#cells [data-cell="42"]')
        phone.shows("dialog", "It is the hottest cell.")
        assert (phone.text("#cell-title"), "Temperature 38.5 °C" in phone.text("dialog")) == ("Cell 42", True)
        readings["temperature_c"][41] = 39.5
        site.run(2)
        phone.shows("dialog", "39.5 °C")
        phone.tap("#close")
        eventually(lambda: not phone.text("dialog"))

        assert phone.texts("#list tbody th")[0] == "137 W"
        phone.tap('#list [data-key="temperature_c"]')
        phone.shows("#list tbody tr:first-child", "42 H")
        phone.tap("#all")
        phone.shows("#all", "Show the first")
        phone.tap('#list [data-key="temperature_c"]')
        phone.shows("#list tbody tr:last-child", "42 H")
        celsius = [float(text) for text in phone.texts("#list tbody td:nth-child(5)")]
        assert celsius == pytest.approx(sorted(readings["temperature_c"]))
        assert phone.text("#shading").startswith("Temperature is shaded from 24.0 °C to 39.5 °C")


def test_a_pack_that_is_too_cold_to_charge_says_so_on_the_first_screen(phone, tmp_path):
    site = Site(tmp_path, pack_of(16))
    site.rig.readings["temperature_c"] = np.linspace(-4.0, -3.0, 16).round(1)
    site.rig.readings["temperature_c"][3] = -4.9
    with watching(phone, site, Power((-50.0,), 600.0)):
        phone.shows("#notices", "Too cold to charge: cell 4 is at −4.9 °C.")
        assert (phone.text("#state"), phone.attribute("#state", "class")) == (
            "Too cold to charge",
            "pill warn",
        )
        assert phone.js("return document.getElementById('notices').getBoundingClientRect().bottom") < HEIGHT
        assert phone.text("#temperature").startswith("Coldest cell −4.9 °C")
        assert phone.attribute("#temperature", "class") == "held"
        hatched, reading = (
            phone.js("return document.querySelector(arguments[0]).getBoundingClientRect().right", selector)
            for selector in ("#temperature .below", "#temperature .fill")
        )
        assert (reading <= hatched, phone.is_legible()) == (True, True)
        phone.photograph("too-cold-phone")


@pytest.mark.parametrize(
    ("soc", "extreme", "power_w", "words"),
    [
        (0.049, 0.048, 30.0, "Empty: cell 2 is at 4.8 % SOC."),
        (0.951, 0.952, -10.0, "Full: cell 2 is at 95.2 % SOC."),
    ],
    ids=["empty", "full"],
)
def test_empty_and_full_read_differently(phone, tmp_path, soc, extreme, power_w, words):
    site = Site(tmp_path, {"limits.soc": [0.05, 0.95]})
    site.rig.readings["soc"] = np.array([soc, extreme, soc, soc, soc, soc])
    with watching(phone, site, Power((power_w,), 600.0)):
        phone.shows("#notices", words)
        assert phone.text("#state") == words.partition(":")[0]
        assert phone.attribute("#state", "class") != GREEN


def test_each_cell_that_is_out_gives_its_own_reason(phone, tmp_path):
    site = Site(tmp_path, pack_of(16))
    with watching(phone, site, Exclude(frozenset({2}))):
        phone.shows("#notices", "Cell 3 is excluded by an operator.")
        assert "packrank include 3" in phone.text("#notices")
        assert "lost" not in phone.text("#notices")
        phone.tap('#cells [data-cell="3"]')
        phone.shows("dialog", "Bypassed: it is excluded by an operator.")
        for celsius in (55.5, 55.5, 58.0):
            site.rig.readings["temperature_c"][6] = celsius
            site.run(2)
        phone.shows("#notices", "Cell 7 is at 58.0 °C, over its limit of 55.0 °C.")
        phone.tap("#close")
        phone.tap('#cells [data-cell="7"]')
        phone.shows("dialog", "Bypassed: it is too hot to carry current.")
        assert phone.texts("#cells .excluded .number") == ["3", "7"]
        assert phone.text("#state") == "Running, outside a limit"
        phone.photograph("cells-out-phone")


def test_after_a_restart_of_the_service_the_page_says_how_to_enable_the_pack(phone, tmp_path):
    site = Site(tmp_path, {"service.enable_at_start": False})
    with site.showing() as address:
        phone.browser.get(address)
        with site.wired():
            site.run(5, Enable())
            phone.shows("#state", "Running")
        site.bench.wait(5.0)
        phone.shows("#old", "Not live.")
        with site.wired():
            phone.shows("#notices", "The pack is not enabled. Run packrank enable to connect it.")
            assert (phone.text("#state"), phone.text("#old")) == ("Standby, not enabled", "")


def test_todays_energy_and_when_each_fault_began(phone, tmp_path):
    site = Site(tmp_path)
    live_a_day(site.board.history, NOON_S, step_s=60.0)
    site.board.meter.follow({"charged_kwh": 24.0, "discharged_kwh": 12.0, "since_s": NOON_S - 86_400})
    with watching(phone, site):
        site.run(75, Exclude(frozenset({0})))
        site.run(2, Exclude(frozenset({0}), False))
        site.rig.emergency_stop = True
        site.run(21)
        eventually(
            lambda: re.search(r"emergency_stop, since 14:01:\d\d \((19|20) s\)", phone.text("#notices"))
        )
        phone.tap('#spans [value="today"]')
        phone.shows("#energy", "Charged 24.0 kWh and discharged 2.00 kWh since 00:00")
        assert re.search(
            r"14:00:\d\d, for 1 min 15 s: Cell 1 is excluded by an operator", phone.text("#events")
        )
        assert re.search(r"14:01:\d\d, for (19|20) s so far: The emergency stop", phone.text("#events"))
        assert {"06:00", "12:00"} <= set(phone.texts("#power-chart text"))
        assert phone.text("#totals").startswith("Since 14 Jun 2026: charged 24.0 kWh, discharged 12.0 kWh")
        phone.tap("#power-chart")
        phone.shows("#power-chart .readout", "−2.00 kW")
        phone.photograph("today-phone")

        phone.tap('#spans [value="hour"]')
        phone.shows("#energy", "since 13:02")
        phone.tap("#earlier")
        phone.shows("#energy", "Charged 1.97 kWh and discharged 0 Wh from 12:02 to 13:01")
        assert (phone.text("#events"), phone.text("#more-events")) == ("", "No faults in this period.")


def test_a_cells_capacity_and_resistance_are_shown_over_years(phone, tmp_path):
    site = Site(tmp_path, pack_of(16))
    with closing(site.restart_monitor()) as history:
        age_for_years(history, NOON_S, cells=16, years=5)
    with closing(site.restart_monitor()), site.showing() as address:
        phone.browser.get(address)
        phone.tap('#spans [value="years"]')
        phone.shows(
            "#change", "Capacity 196.0 Ah, from 280.0 Ah on 16 Jun 2021. Resistance 0.400 mΩ, from 0.250"
        )
        assert phone.js("return document.getElementById('followed').value") == "5"
        assert (phone.strokes("#capacity-chart"), phone.strokes("#resistance-chart")) == (1, 1)
        phone.photograph("ageing-phone")
        with site.wired():
            phone.tap('#cells [data-cell="16"]')
            phone.tap("#cell-ageing")
            eventually(lambda: phone.js("return document.getElementById('followed').value") == "16")


def saved_since(time_s):
    with closing(sqlite3.connect("file:packrank-state/history.sqlite?mode=ro", uri=True)) as db:
        return db.execute("SELECT max(time_s) FROM samples").fetchone()[0] > time_s


def test_the_page_and_a_days_history_outlast_restarts_of_everything(folder, phone):
    """The plant, the service and the monitor are processes of their own here, in real time."""
    edit("period_s = 1.0", "period_s = 0.5")
    edit("enable_at_start = false", "enable_at_start = false\nmax_trips = 1000")
    address = f"127.0.0.1:{free_port()}"
    with Path("packrank.toml").open("a") as file:
        file.write(f'\n[monitor]\nname = "{NAME}"\nlisten = "{address}"\n')
    with closing(History(Path("packrank-state/history.sqlite"))) as history:
        live_a_day(history, time.time() - 900)

    def open_the_day():
        def answers():
            with suppress(OSError):
                return fetch(f"http://{address}/")

        eventually(answers)
        phone.browser.get(f"http://{address}/")
        phone.tap('#spans [value="day"]')
        phone.shows("#energy", "Charged 24.0 kWh and discharged 11.")

    with process("plant", "--config", "packrank.toml") as plant, process("monitor") as monitor:
        open_the_day()
        assert (phone.text("#state"), phone.text("#old"), phone.strokes("#soc-chart")) == ("Starting", "", 1)
        assert (phone.text("h1"), phone.texts("img, h1 *")) == (NAME, [])
        with process("run") as service:
            phone.shows("#notices", "The pack is not enabled. Run packrank enable")
            packrank("enable")
            packrank("request", 400, "--expiry", 600)
            phone.shows("#power", "discharging")
            assert (len(phone.texts("#cells li")), phone.is_legible()) == (20, True)
            packrank("exclude", 3)
            phone.shows("#notices", "Cell 3 is excluded by an operator.")

            plant.send_signal(signal.SIGSTOP)
            phone.shows("#old", "The pack's readings are old")
            phone.shows("#notices", "The pack has stopped reporting")
            plant.send_signal(signal.SIGCONT)
            eventually(lambda: not phone.text("#old"))
            now_s = time.time()
            eventually(lambda: saved_since(now_s))
            monitor.kill()
            phone.shows("#old", "The monitor does not answer")

            with process("monitor") as monitor:
                open_the_day()
                phone.shows("#events", "The pack has stopped reporting")
                assert phone.strokes("#soc-chart") == 2
                phone.shows("#power", "discharging")
                service.kill()
                phone.shows("#old", "Not live. No word from the service (no service is listening")
                assert (phone.browser.title, "sock" in phone.text("body")) == (f"Not live · {NAME}", False)
                monitor.terminate()
                assert monitor.wait(PATIENCE_S) == 0

        with process("monitor"):  # with no service, the history is all that there is to show
            open_the_day()
            phone.shows("#events", "The service was not running")
            assert phone.strokes("#soc-chart") == 2
    assert json.loads(Path("packrank-state/energy.json").read_text())["discharged_kwh"] > 0


def test_the_demo_drives_a_users_pack_and_leaves_their_bus_and_folders_alone(folder, phone):
    edit("period_s = 1.0", "period_s = 0.25")
    before = set(folder.rglob("*"))
    command = [
        sys.executable,
        "-m",
        "packrank",
        "demo",
        "--config",
        "packrank.toml",
        "--listen",
        "127.0.0.1:0",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            address = demo.stdout.readline().strip()
            phone.browser.get(address)
            seen = set()
            eventually(lambda: seen.add(phone.text("#old")) or "Running" in phone.text("#state"))
            # No red banner on the way, unless a busy machine really held something up.
            assert [text for text in seen if text and not STALLED.search(text)] == []
            phone.browser.get("about:blank")
            eventually(lambda: json.loads(fetch(f"{address}state"))["energy"]["discharged_kwh"])
            eventually(lambda: 'packrank_cell_voltage_volts{cell="20"}' in fetch(f"{address}metrics"))
        finally:
            demo.send_signal(signal.SIGINT)
        _, log = demo.communicate(timeout=PATIENCE_S)
    assert (demo.returncode, "Mode safe" in log, "Traceback" in log) == (0, True, False)
    assert set(folder.rglob("*")) == before
