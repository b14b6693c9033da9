"""A real browser on the live page, with the plant, the service and the monitor in processes of their own."""

import json
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from selenium.webdriver.common.by import By

from tests.monitor.site import fetch, need
from tests.report.browser import TOOLS, chromium
from tests.service.test_commands import PATIENCE_S, edit, eventually, folder, free_port, packrank, process

__all__ = ["folder"]

NAME = "<img src=x onerror=alert(1)><b>Shed</b> & co"


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_page_follows_a_running_service(folder):
    for tool in TOOLS:
        need(tool)
    edit("period_s = 1.0", "period_s = 0.5")
    edit("enable_at_start = false", "enable_at_start = true\nmax_trips = 1000")
    address = f"127.0.0.1:{free_port()}"
    with Path("packrank.toml").open("a") as file:
        file.write(f'\n[monitor]\nname = "{NAME}"\nlisten = "{address}"\n')

    with (
        process("monitor") as monitor,
        process("plant", "--config", "packrank.toml") as plant,
        chromium() as browser,
    ):

        def text(selector):
            return browser.execute_script(
                "return document.querySelector(arguments[0])?.innerText ?? ''", selector
            )

        def shows(selector, words):
            eventually(lambda: words in text(selector))

        def opens():
            with suppress(OSError):
                return fetch(f"http://{address}/")

        eventually(opens)
        browser.delete_network_conditions()  # loopback is all that it can reach
        browser.get(f"http://{address}/")
        shows("#old", "no service is listening")
        assert (text("h1"), browser.find_elements(By.CSS_SELECTOR, "img, h1 *")) == (NAME, [])

        with process("run") as service:
            shows("#state", "Running")
            eventually(lambda: not text("#old"))
            assert len(browser.find_elements(By.CSS_SELECTOR, "#cells li")) == 20
            at_rest = text("#cells")
            packrank("request", 400, "--expiry", 600)
            shows("#power", "discharging")
            assert text("#cells") != at_rest
            eventually(lambda: browser.find_elements(By.CSS_SELECTOR, "#power-chart .curve[d*=L]"))

            packrank("exclude", 3)
            shows("#faults", "packrank include")
            shows("#cells .excluded.bypassed", "3")
            browser.set_window_size(390, 800)
            eventually(
                lambda: browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
            )

            plant.send_signal(signal.SIGSTOP)
            shows("#old", "The pack's readings are old")
            shows("#faults", "The pack has stopped reporting")
            plant.send_signal(signal.SIGCONT)
            shows("#events", "The pack has stopped reporting")
            eventually(lambda: not text("#old"))

            service.kill()
            shows("#old", "Not live. No word from the service")
            assert browser.title == f"Not live · {NAME}"
        assert browser.get_log("browser") == []  # no error, and nothing that the page's policy had to block

        monitor.send_signal(signal.SIGSTOP)
        shows("#old", "The monitor does not answer")
        monitor.send_signal(signal.SIGCONT)
        monitor.terminate()
        assert monitor.wait(PATIENCE_S) == 0
    assert json.loads(Path("packrank-state/energy.json").read_text())["discharged_kwh"] > 0


def test_the_demo_drives_a_users_pack_and_leaves_their_bus_and_folders_alone(folder):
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
            eventually(lambda: json.loads(fetch(f"{address}state"))["energy"]["discharged_kwh"])
            eventually(lambda: 'packrank_cell_voltage_volts{cell="20"}' in fetch(f"{address}metrics"))
        finally:
            demo.send_signal(signal.SIGINT)
        _, log = demo.communicate(timeout=PATIENCE_S)
    assert (demo.returncode, "Mode safe" in log, "Traceback" in log) == (0, True, False)
    assert set(folder.rglob("*")) == before
