"""A phone's screen and fingers, through Chromium's own input, so that scrolls and taps are real."""

import time
from contextlib import contextmanager, suppress

from selenium.common import TimeoutException
from selenium.webdriver.support.wait import WebDriverWait

PHONE = {"width": 375, "height": 740, "deviceScaleFactor": 1, "mobile": True}


@contextmanager
def phone(browser):
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def middle(browser, selector):
    """Scroll the element into view, and return where its middle then is."""
    script = """
    const element = document.querySelector(arguments[0]);
    element.scrollIntoView({block: "center"});
    const box = element.getBoundingClientRect();
    const answer = () => arguments[1]([box.x + box.width / 2, box.y + box.height / 2]);
    requestAnimationFrame(() => requestAnimationFrame(answer));
    """
    return browser.execute_async_script(script, selector)


def swipe(browser, selector, right=0, down=0):
    x, y = middle(browser, selector)
    for kind, share in [("touchStart", 0), *(("touchMove", n / 4) for n in (1, 2, 3, 4, 4))]:
        point = {"x": x + share * right, "y": y + share * down}
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def tap(browser, selector, times=1):
    """Each event carries its own time, so that a busy machine does not draw the taps apart."""
    (x, y), now = middle(browser, selector), time.time()
    for n in range(2 * times):
        kind, points = ("touchEnd", []) if n % 2 else ("touchStart", [{"x": x, "y": y}])
        event = {"type": kind, "touchPoints": points, "timestamp": now + 0.05 * n}
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)


def double_click(browser, selector):
    """With the count that the system gives each click, so that a busy machine does not draw them apart."""
    x, y = middle(browser, selector)
    for count in (1, 2):
        for kind in ("mousePressed", "mouseReleased"):
            event = {"type": kind, "x": x, "y": y, "button": "left", "clickCount": count}
            browser.execute_cdp_cmd("Input.dispatchMouseEvent", event)


def tap_until(browser, selector, condition):
    """A busy browser may still take a tap for a long press, and then sends no click."""
    for _ in range(5):
        tap(browser, selector)
        with suppress(TimeoutException):
            return WebDriverWait(browser, 5, 0.05).until(lambda _: condition())
    raise AssertionError(f"tapping {selector} had no effect")
