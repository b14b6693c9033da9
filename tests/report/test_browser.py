"""The pages in a real browser."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from controller.cli.root import main
from hil.study.result import Figure, Result, Row, Series, Table
from tests.needs import missing
from tests.report.browser import PATIENCE_S, TOOLS, chromium, show
from tests.report.gestures import double_click, middle, phone, swipe, tap, tap_until
from tests.report.runs import HOT, LOW, WEAK, report

MARKUP = '</script><b>bold</b><a href="#x">link</a><img src=x onerror="document.title=1">&amp;'
FILE_NAME = "<img src=x onerror=document.title=1><b>name&amp;"
FAULT = "<b>bold<br><i>&amp;"
RUN_PLOTS = [
    *("power", "faults", "pack-voltage", "current", "cell-voltage", "engagement", "spread", "soc"),
    *("soc-map", "losses", "temperature", "temperature-map", "moves", "latency"),
]

DRAWN = """
return [...document.querySelectorAll(".plots section")]
  .filter(section => [...section.querySelectorAll(".js-line, .point, .hm image")]
    .some(mark => mark.getBoundingClientRect().width > 1))
  .map(section => section.dataset.key)
"""
RANGES = """
return [...document.querySelectorAll(".plot")]
  .map(plot => [...plot.layout.xaxis.range, ...plot.layout.yaxis.range].map(end => end.toPrecision(6)))
"""
COVERED = """
const box = (plot, selector) => plot.querySelector(selector)?.getBoundingClientRect();
const meet = (a, b) => a?.height > 0 && a.bottom > b.top + 1 && a.top < b.bottom;
return [...document.querySelectorAll(".plots section")].filter(plot => {
  const curves = box(plot, ".nsewdrag"), legend = box(plot, ".legend .bg");
  return curves.height < 30 || meet(legend, curves) || meet(box(plot, ".modebar"), curves)
    || legend?.top < box(plot, ".plot").top - 1 || box(plot, ".legend .scrollbar")?.height > 0;
}).map(plot => plot.dataset.key)
"""


@pytest.fixture(scope="module")
def browser():
    if not all(map(shutil.which, TOOLS)):
        missing("Chromium or its driver is missing: run tests/report/install-tools")
    with chromium() as opened:
        yield opened


def visit(browser, source, *options):
    """Open the source's page, which must fetch nothing and log no error, and return its drawn plots."""
    result, page = report(source, *options)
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


def tiles(browser):
    script = (
        "return [...document.querySelectorAll('.headlines div')].map(tile => tile.innerText.split('\\n'))"
    )
    return {label: " ".join(rest) for label, *rest in browser.execute_script(script)}


def until(browser, condition):
    return WebDriverWait(browser, PATIENCE_S, 0.05).until(lambda _: condition())


def area(key):
    return f"[data-key={key}] .nsewdrag"


def test_a_comparison_opens_with_its_answer_and_its_tiles_mean_what_they_say(browser, compared):
    assert {"energy", "soc-error"} < set(visit(browser, compared.trace))
    assert texts(browser, "main > :first-child") == compared.text.splitlines()[:1]
    rows = np.genfromtxt(compared.trace, delimiter=",", names=True, dtype=None, encoding="utf-8")
    shown, moves = tiles(browser), [np.count_nonzero(np.diff(rows[f"on_{n}"])) for n in range(1, 9)]
    share, caption = shown["Certified"].split(" % ")
    assert caption.startswith("of the steps with a request")
    assert float(share) == pytest.approx(100 * np.mean(rows["status"] == "optimal"), abs=0.01)
    most = f"{sum(moves)} in all; cell {np.argmax(moves) + 1} had the most, {max(moves)}"
    assert shown["Transitions per step"].endswith(most)
    assert shown["Weakest cell"] == "Cell 8 80.0 % of its rated capacity"


def test_a_part_says_so_with_the_whole_runs_answer_and_its_names_stay_text(browser, compared, tmp_path):
    # The current is made to pass what is available in every step.
    header, *rows = (line.split(",") for line in compared.trace.read_text().splitlines())
    for row in rows:
        row[header.index("available_discharge_a")] = "-1"
    rows[-1][header.index("faults")] = FAULT
    (tmp_path / FILE_NAME).write_text("\n".join(map(",".join, [header, *rows])))
    assert set(visit(browser, tmp_path / FILE_NAME, "--from", 4200)) == {*RUN_PLOTS, "energy", "soc-error"}
    assert (texts(browser, "h1"), browser.title) == ([FILE_NAME], f"{FILE_NAME} · packrank")
    assert FAULT in texts(browser, "[data-key=faults] .annotation-text")
    assert FAULT in texts(browser, ".tables tbody th")
    (answer,) = texts(browser, ".answer")
    assert answer.startswith("This page shows only the part of the run from 4,200 s to 4,500 s.")
    assert answer.endswith(f"Over the whole run, b{compared.text.splitlines()[0][1:]}")
    assert "The current was more than that in 10 steps: " in texts(browser, "[data-key=current] .note")[0]


def test_a_recording_draws_and_its_plots_zoom_and_return_together(browser, troubled):
    def spans_s():
        ranges = "return [...document.querySelectorAll('.timed')].map(plot => plot.layout.xaxis.range)"
        return {high - low for low, high in browser.execute_script(ranges)}

    def find(selector):
        middle(browser, selector)
        return browser.find_element("css selector", selector)

    assert visit(browser, troubled.recording) == RUN_PLOTS
    assert (spans_s(), browser.execute_script(COVERED)) == ({80}, [])
    assert tiles(browser)["Limits broken"] == "none by the measured readings"
    whole = browser.execute_script(RANGES)
    for zoom_out in (
        lambda: double_click(browser, area("current")),
        lambda: find("[data-key=power] [data-title='Reset axes']").click(),
    ):
        ActionChains(browser, 0).drag_and_drop_by_offset(find(area("power")), 200, 60).perform()
        until(browser, lambda: len(spans_s()) == 1 and max(spans_s()) < 40)
        assert browser.execute_script(RANGES)[0][2:] != whole[0][2:]
        zoom_out()
        until(browser, lambda: browser.execute_script(RANGES) == whole)


def test_on_a_phone_a_large_packs_odd_cells_are_found_and_the_page_scrolls(browser, uneven):
    with phone(browser):
        assert visit(browser, uneven.recording) == RUN_PLOTS
        assert browser.execute_script("return document.documentElement.scrollWidth") == 375
        assert browser.execute_script(COVERED) == []
        shown, whole = tiles(browser), browser.execute_script(RANGES)
        assert re.fullmatch(r"in \d+ steps temperature, as measured", shown["Limits broken"])
        assert shown["Hottest cell"] == f"Cell {HOT} 47.0 °C at its hottest"
        assert float(shown["Energy out"].split()[0]) == pytest.approx(uneven.summary.energy.out_wh, rel=0.002)
        marked = [f"Cell {LOW} (emptiest)", f"Cell {HOT} (hottest)", f"Cell {WEAK} (weakest)"]
        assert (texts(browser, ".marked th"), len(texts(browser, ".cells tbody th"))) == (marked, 96)
        tap_until(
            browser,
            ".cells th:nth-child(2) button",
            lambda: texts(browser, ".cells tbody th")[0] == marked[2],
        )
        tap_until(
            browser, area("temperature"), lambda: f"(cell {HOT})" in "".join(texts(browser, ".hoverlayer"))
        )

        middle(browser, area("soc"))
        top = browser.execute_script("return scrollY")
        swipe(browser, area("soc"), right=10, down=-200)
        until(browser, lambda: browser.execute_script("return scrollY") > top + 100)
        assert browser.execute_script(RANGES) == whole
        swipe(browser, area("soc"), right=80)
        until(browser, lambda: browser.execute_script(RANGES)[0] != whole[0])
        tap_until(browser, "#show-all", lambda: browser.execute_script(RANGES) == whole)
        swipe(browser, area("soc"), right=80)
        until(browser, lambda: browser.execute_script(RANGES)[0] != whole[0])
        tap(browser, area("current"), times=2)
        until(browser, lambda: browser.execute_script(RANGES) == whole)


def test_a_fits_page_grades_its_errors(browser, tmp_path):
    logs = Path(__file__).parents[1] / "fit" / "field"
    arguments = ["-o", tmp_path / "cell.toml", logs / "slow-25c.csv", "--check", logs / "drive-cold.csv"]
    assert CliRunner().invoke(main, ["fit", *map(str, arguments)]).exit_code == 0
    with phone(browser):
        show(browser, tmp_path / "cell.html")
        assert browser.execute_script(COVERED) == []
    assert re.fullmatch(r"\d\.\d mV: good", *texts(browser, ".headlines .good .value"))
    assert re.fullmatch(r"\d+\.\d mV: poor", *texts(browser, ".headlines .bad .value"))
    assert "Up to 25 mV rms is good" in texts(browser, ".notice")[0]
    assert "drive-cold.csv fits poorly" in texts(browser, "p.notice.warning")[0]
    assert "Good: ±25 mV" in texts(browser, "[data-key=log-1] .legendtext")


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
