"""The live page on a phone: a real browser, 390 pixels wide, that is worked by touch."""

import math
import os
from pathlib import Path

import numpy as np

from controller.monitor.history.samples import SERIES
from tests.service.test_commands import eventually

WIDTH, HEIGHT = 390, 844
CENTRE = """
const element = document.querySelector(arguments[0]);
if (!element?.checkVisibility()) return null;
element.scrollIntoView({block: "center"});
const box = element.getBoundingClientRect();
return {x: box.x + box.width / 2, y: box.y + box.height / 2};
"""
SMALLEST_TEXT = """
const words = [...document.querySelectorAll("main *, #notices *, #history *")].filter(
  (each) => each.checkVisibility() && !each.closest(".marks")
    && [...each.childNodes].some((node) => node.data?.trim()));
return Math.min(...words.map((each) => parseFloat(getComputedStyle(each).fontSize)));
"""


class Phone:
    def __init__(self, browser):
        self.browser = browser
        browser.delete_network_conditions()  # loopback is all that it can reach
        self.resize(WIDTH, HEIGHT)
        browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Europe/Berlin"})
        browser.execute_cdp_cmd("Emulation.setLocaleOverride", {"locale": "en-GB"})

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width == WIDTH}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def js(self, code, *arguments):
        return self.browser.execute_script(code, *arguments)

    def texts(self, selector):
        """Of what can be seen, with every run of spaces as one."""
        code = "return [...document.querySelectorAll(arguments[0])].filter((each) => each.checkVisibility())"
        found = self.js(f"{code}.map((each) => each.innerText ?? each.textContent)", selector)
        return [" ".join(text.split()) for text in found]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def shows(self, selector, words):
        try:
            eventually(lambda: words in self.text(selector))
        except AssertionError:
            raise AssertionError(f"{selector} shows {self.text(selector)!r}, and not {words!r}") from None

    def attribute(self, selector, name):
        return self.js(
            "return document.querySelector(arguments[0])?.getAttribute(arguments[1])", selector, name
        )

    def tap(self, selector):
        point = eventually(lambda: self.js(CENTRE, selector))
        for kind, points in (("touchStart", [point]), ("touchEnd", [])):
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def strokes(self, chart):
        """How many unbroken pieces a chart's curve has."""
        return (self.attribute(f"{chart} .curve", "d") or "").count("M")

    def is_legible(self):
        return (
            self.js("return document.documentElement.scrollWidth") <= WIDTH and self.js(SMALLEST_TEXT) >= 12
        )

    def errors(self):
        """Scripts that failed, and whatever the page's policy had to block. A monitor may be away."""
        return [
            line
            for line in self.browser.get_log("browser")
            if "fetch" not in line["message"] and line["source"] != "network"
        ]

    def photograph(self, name, width=WIDTH):
        """The whole page, if PACKRANK_SCREENSHOTS names a folder."""
        if folder := os.environ.get("PACKRANK_SCREENSHOTS"):
            self.resize(width, HEIGHT)
            self.js("dispatchEvent(new Event('resize'))")
            self.resize(width, self.js("return document.body.offsetHeight"))
            self.browser.save_screenshot(Path(folder, f"{name}.png"))
            self.resize(WIDTH, HEIGHT)


def live_a_day(history, until_s, step_s=1.0):
    """A home's day: 1 kW out for the first twelve hours, and then 2 kW in."""
    for age_s in np.arange(86_400.0, 0.0, -step_s).tolist():
        out_h, in_h = min(24 - age_s / 3600, 12.0), max(12 - age_s / 3600, 0.0)
        soc = 0.6 - 0.03 * out_h + 0.05 * in_h
        values = dict.fromkeys(SERIES, 25.0 + math.sin(age_s / 9000)) | {"voltage_v": 50 + 4 * soc}
        values |= {"power_w": -2000.0 if in_h else 1000.0, "request_w": None, "soc": soc}
        values |= {"lowest_soc": soc - 0.02, "highest_soc": soc + 0.02}
        history.samples.add(until_s - age_s, values | {"discharged_kwh": out_h, "charged_kwh": 2 * in_h})


def age_for_years(history, until_s, cells, years):
    """Each cell loses 2 % of 280 Ah a year, but cell 5 loses 6 %. Resistance rises twice as fast."""
    rates = np.linspace(0.018, 0.022, cells)
    rates[4] = 0.06
    for day in range(round(365 * years), 0, -1):
        fade = rates * (years - day / 365)
        history.ageing.add(until_s - 86_400 * day, 280 * (1 - fade), 0.00025 * (1 + 2 * fade))
