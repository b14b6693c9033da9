"""Sources as people save them, and as they should not."""

import re
import sys

import pytest
from click.testing import CliRunner

from controller.cli.root import main
from firmware_bridge.errors import InputError
from hil.report import trace
from hil.report.source import page_for
from tests.report.runs import figures, headlines, report

SMALL = "time_s,request_w,power_w,on_1,on_2,soc_1,soc_2\n0,5.5,5.5,1,0,0.8,0.7\n1,6.5,6.5,0,1,0.8,0.7\n"


def german(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("Prüfstand 2\n\n" + german(text) + ";;;\n").encode("cp1252"),
        lambda text: re.sub(r"[^,\n]+", lambda field: f'"{field[0].replace(".", ",")}"', text).encode(),
        lambda text: text.upper().encode(),
    ],
)
def test_a_trace_from_a_spreadsheet_gives_the_same_page(troubled, tmp_path, saved):
    (tmp_path / "trace.csv").write_bytes(saved(troubled.trace.read_text()))
    assert page_for(tmp_path / "trace.csv") == page_for(troubled.trace)


def test_a_long_trace_is_read_in_pieces_with_the_same_result(troubled, tmp_path, monkeypatch):
    whole = figures(page_for(troubled.trace))
    monkeypatch.setattr(trace, "PIECE_BYTES", 5000)
    monkeypatch.setattr(trace, "read_bytes", None)
    assert figures(page_for(troubled.trace)) == whole
    (tmp_path / "bad.csv").write_text(troubled.trace.read_text().replace("\n70,", "\n70,x"))
    with pytest.raises(InputError, match=r"bad\.csv:72: request_w"):
        page_for(tmp_path / "bad.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("Time (s),Power (W)\n0,1\n", "no trace, recording, study or benchmark"),
        ('{"version": 1, "steps": 1800}', "give the file from --trace"),
        ('{"format": "packrank-study", "version": 99}', "version 99"),
        ('{"format": "packrank-bench", "version": 99}', "version 99"),
        ("packrank recording\nrubbish that is no record", "cannot be read"),
        (SMALL.splitlines()[0], "no steps"),
        (SMALL.replace("power_w", "power_kw"), ":1: the trace has no column power_w"),
        (SMALL.replace("on_2", "on_3"), ":1: the trace has no column on_2"),
        (SMALL.replace("soc_2", "power_w"), ":1: the trace has more than one column power_w"),
        (SMALL.replace("soc_1,soc_2", "run,utc"), "give the recording's folder"),
        (SMALL.replace("6.5,0", "#REF!,0"), ":3: power_w '#REF!' is not a number"),
        (SMALL.replace("6.5,0", "nan,0"), ":3: power_w 'nan' is not a number"),
        (SMALL.replace("6.5,0", ",0"), ":3: power_w is missing"),
        (SMALL.replace("0.8", "80"), ":2: soc_1 80 is outside"),
        (SMALL.replace("0.8", "0.8%"), ":2: soc_1 '0.8%' has a unit"),
        (SMALL.replace("\n1,", "\n0,"), ":3: time_s does not rise"),
        (german(SMALL).replace("6,5", "6.5"), ":3: the trace has both decimal points and decimal commas"),
        ("time_s,request_w,power_w,on_1,trace_version\n0,1,1,1,2\n", "version 2 needs a newer packrank"),
    ],
)
def test_bad_input_is_named_and_leaves_no_page(tmp_path, text, message):
    (tmp_path / "source").write_text(text)
    result, page = report(tmp_path / "source")
    assert result.exit_code == 2
    assert f"{tmp_path}/source" in result.stderr
    assert message in result.stderr
    assert not page.exists()


def test_a_page_replaces_only_an_earlier_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.csv").write_text(SMALL)
    for _ in range(2):
        assert CliRunner().invoke(main, ["report", "run.csv"]).stdout == "run.html\n"
    result = CliRunner().invoke(main, ["report", "run.csv", "--output", "run.csv"])
    assert "exists and is not a report" in result.stderr
    assert (tmp_path / "run.csv").read_text() == SMALL


def test_a_deleted_column_of_faults_is_not_taken_for_no_faults(tmp_path):
    (tmp_path / "run.csv").write_text(SMALL)
    assert headlines(page_for(tmp_path / "run.csv"))["Faults"] == "unknown"


def test_a_window_past_the_end_says_where_the_end_is(troubled):
    assert "the last is at 79 s" in report(troubled.trace, "--from", 100)[0].stderr


def test_gurobis_timings_come_with_the_licence_notice(troubled, tmp_path):
    (tmp_path / "trace.csv").write_text(troubled.trace.read_text().replace("search", "gurobi"))
    assert "forbids publishing" in page_for(tmp_path / "trace.csv").notices[0][1]
    assert not page_for(troubled.trace).notices


def test_a_missing_extra_is_named(troubled, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    result, _ = report(troubled.trace)
    assert result.exit_code == 2
    assert "-m pip install 'plotly>=6'" in result.stderr
