"""Headless Chromium, cut off from the network."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

PATIENCE_S = 120
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--disable-sync",
    "--no-first-run",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1",
    "--window-size=1280,1000",
)
TOOLS = ("chromium", "chromedriver")


@contextmanager
def chromium():
    """Selenium is given both paths, so that it downloads nothing."""
    browser_path, driver_path = map(shutil.which, TOOLS)
    options = webdriver.ChromeOptions()
    options.binary_location = browser_path
    for flag in (*FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        yield browser


def show(browser, page):
    browser.get(page.resolve().as_uri())
    WebDriverWait(browser, PATIENCE_S, 0.1).until(
        lambda _: browser.execute_script("return document.body.dataset.drawn")
    )
