"""The pages in a real browser."""

import json
import os
import shutil

import pytest
from click.testing import CliRunner
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from controller.cli.root import main
from hil.study.result import Figure, Result, Row, Series, Table
from tests.report.browser import PATIENCE_S, TOOLS, chromium, show
from tests.report.runs import report

MARKUP = '</script><b>bold</b><a href="#x">link</a><img src=x onerror="document.title=1">&amp;'
FILE_NAME = "<img src=x onerror=document.title=1><b>name&amp;"
FAULT = "<b>bold<br><i>&amp;"
RUN_PLOTS = [
    *("power", "faults", "pack-voltage", "current", "cell-voltage", "engagement", "spread", "soc"),
    *("losses", "temperature", "moves", "latency"),
]

DRAWN = """
return [...document.querySelectorAll(".plots section")]
  .filter(section => [...section.querySelectorAll(".js-line, .point, .hm image")]
    .some(mark => mark.getBoundingClientRect().width > 1))
  .map(section => section.dataset.key)
"""


@pytest.fixture(scope="module")
def browser():
    if not all(map(shutil.which, TOOLS)):
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("Chromium or its driver is missing: run tests/report/install-tools")
    with chromium() as opened:
        yield opened


def visit(browser, source):
    """Open the source's page, which must fetch nothing and log no error, and return its drawn plots."""
    result, page = report(source)
    assert result.exit_code == 0, result.stderr
    browser.get("about:blank")
    browser.get_log("performance")
    show(browser, page)
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    urls = [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]
    assert [url.partition(":")[0] for url in urls if not url.startswith(("data:", "blob:"))] == ["file"]
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    assert texts(browser, "body b, body i, body a, body img, tspan[style]") == []
    return browser.execute_script(DRAWN)


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(element => element.textContent)"
    return browser.execute_script(script, selector)


def test_a_trace_draws_and_its_names_stay_text(browser, troubled, tmp_path):
    (tmp_path / FILE_NAME).write_text(troubled.trace.read_text().replace("cells_out", FAULT))
    assert visit(browser, tmp_path / FILE_NAME) == RUN_PLOTS
    assert texts(browser, "h1") == [FILE_NAME]
    assert browser.title == f"{FILE_NAME} · packrank"
    assert FAULT in texts(browser, "[data-key=faults] .annotation-text")
    assert FAULT in texts(browser, "tbody th")


def test_a_comparison_opens_with_its_answer(browser, compared):
    assert {"energy", "soc-error"} < set(visit(browser, compared.trace))
    assert texts(browser, "main > :first-child") == compared.text.splitlines()[:1]


def test_a_recording_draws_and_its_plots_zoom_together(browser, troubled):
    def spans_s():
        ranges = "return [...document.querySelectorAll('.timed')].map(plot => plot.layout.xaxis.range)"
        return {high - low for low, high in browser.execute_script(ranges)}

    assert visit(browser, troubled.recording) == RUN_PLOTS
    assert spans_s() == {80}
    area = browser.find_element("css selector", "[data-key=power] .nsewdrag")
    ActionChains(browser).drag_and_drop_by_offset(area, 200, 0).perform()
    WebDriverWait(browser, PATIENCE_S).until(lambda _: len(spans_s()) == 1 and max(spans_s()) < 40)
    browser.find_element("css selector", "[data-key=power] [data-title='Reset axes']").click()
    WebDriverWait(browser, PATIENCE_S).until(lambda _: spans_s() == {80})


def test_a_study_draws_and_all_its_strings_stay_text(browser, tmp_path):
    row = Row(key="row", label=MARKUP, decimals=2, values=[1.5])
    series = [Series(name=MARKUP, x=[1, 2], y=[3, 4])]
    study = Result(
        packrank=MARKUP,
        settings={"cells": MARKUP, MARKUP: MARKUP},
        machines=[MARKUP],
        tables=[Table(key=MARKUP, title=MARKUP, note=MARKUP, columns=[MARKUP], rows=[row])],
        figures=[Figure(key=MARKUP, title=MARKUP, x_label=MARKUP, y_label=MARKUP, series=series)],
    )
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "study.json").write_text(study.model_dump_json())
    assert visit(browser, tmp_path / "study") == [MARKUP]
    assert texts(browser, ".legendtext, .xtitle, .ytitle") == [MARKUP] * 3
    assert texts(browser, "th, tbody td") == [MARKUP, MARKUP, "1.50"]


def test_a_benchmark_draws_and_its_names_stay_text(browser, tmp_path):
    short = ["--steps", "5", "--ticks", "2", "--states", "1"]
    saved = CliRunner().invoke(main, ["bench", "--engine", "search", "--json", *short]).stdout
    (tmp_path / "bench.json").write_text(saved.replace("decode", FAULT).replace("near_full", FAULT))
    assert visit(browser, tmp_path / "bench.json") == ["latency", "stages-wltc", "stages-hard"]
    assert {FAULT, "Deadline, 500 ms"} <= set(texts(browser, "[data-key=latency] .legendtext"))
    assert FAULT in texts(browser, "[data-key=stages-wltc] .xtick text")
