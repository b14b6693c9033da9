"""The table reader, through the files of power that it serves."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.series import read_power


@pytest.fixture
def read(tmp_path):
    def read(text, period_s=1.0):
        (tmp_path / "demand.csv").write_text(text)
        return read_power(tmp_path / "demand.csv", period_s).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time_s,power_w\n0,12.5\n1,-3\n2,1500",
        "sep=;\nTime [s];Power [W]\n0;12,5\n1;-3\n2;1.500\n",
        "Time and power\nRig 3\n\nPOWER (KW)\tNote\tTIME (S)\n0.0125\ta\t0\n\t\t\n-3e-3\t\t1\n1.5\t\t2",
        'Time/ms,"Power, W"\n0,"12.5"\n1000,(3)\n2000,"1,500"\n',
        "t (min);P in mW\n0;12 500\n0,0167;−3 000\n0,0333;1 500 000\n",
        "Time,Power\ns,W\n0,12.5\n1,3-\n2,1500\nTotal,1509.5\nEnd of data\n",
        "Note,time_s,power_w\n-,-,\na,0,12.5\n,1,-3\nb,2,1500\nTotal,3,1509.5\n",
        "Time,Power\n0 s,12.5 W\n1 s,-3 W\n2 s,1500 W\n",
        "Time,Power (W)\n0,12.5\n1,-3\n2,1500\n",
        "# time_s power_w\n0 12.5\n1   -3\n# a remark\n2 1500\n",
        "Time (s)  Power (W)\n0  12.5\n1  -3\n2  1500\n",
        "| time_s | power_w |\n|---|---|\n| 0 | 12.5 |\n| 1 | -3 |\n| 2 | 1500 |\n",
        "```\ntime_s,power_w\n0,12.5\ntime_s,power_w\n1,-3\n2,1500\n```\n",
        "time_s,power_w\n102,1500\n101,-3\n100,12.5\n",
        "time_s,power_w,power_limit_w\n0.01,12.5,9\n0.98,-3,9\n2.03,1500,9\n",
        "Step Time (s),Test Time (s),Power (W)\n0,0,12.5\n0,1,-3\n1,2,1500\n",
        "Time,Power (W)\n23:59:59,12.5\n0:00:00,-3\n0:00:01,1500\n",
        "Time,Power (W)\n11:59:59 AM,12.5\n12:00:00 PM,-3\n12:00:01 PM,1500\n",
        "Time (mm:ss),Power (W)\n00:59,12.5\n01:00,-3\n01:01,1500\n",
        "Timestamp,Power (W)\n31/01/2026 23:59:59,12.5\n01/02/2026 00:00:00,-3\n01/02/2026 00:00:01,1500\n",
        "Time,power_w\n2026-03-29T01:59:59+01:00,12.5\n2026-03-29T03:00:00+02:00,-3\n2026-03-29T01:00:01Z,1500",
    ],
)
def test_the_same_demand_however_it_is_written(read, text):
    assert read(text) == [12.5, -3, 1500]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "demand.csv: the file is empty"),
        ("0,1\n1,2\n", ":1: no line names the columns"),
        ("time_s,current_a\n0,1\n", ":1: .* has no power column"),
        ("time_s,power_w\n", ":1: there are no rows"),
        ("Title\n\ntime_s,power_w\n0,1\n\n1,NaN\n", ":6: power 'NaN' is not a number"),
        ("time_s,power_w\n0,1.5\n1,inf\n", ":3: power 'inf' is not a number"),
        ("time_s,power_w\n0,1.5\n1,1_0\n", ":3: power '1_0' is not a number"),
        ("time_s,power_w\n0,1\n1,1e999\n", ":3: power '1e999' is too large"),
        ("time_s,power_w\n0,1\n1\n2,1\n", ":3: power is missing"),
        ("time_s,power_w\n0,1\n#N/A,2\n", ":3: time '#N/A' is not a number"),
        ("time_s,power_w\n0,1\npause\n1,2\n", ":3: time 'pause' is not a number"),
        ('time_s,power_w,note\n0,1,"two\nlines"\n1,x,\n', ":4: power 'x' is not a number"),
        ('time_s,power_w,note\n0,1,"open\n1,2,\n2,3,\n', ":2: a quotation mark is not closed"),
        ("time_s,power_w\n0,1,5\n", ":2: 3 fields under 2 headings; with decimal commas"),
        ("time_s,power_w\n0,1\n1,1\n3,1\n4,1\n", ":4: a gap of 2 s, where rows are 1 s apart"),
        ("time_s,power_w\n0,1\n1,1\n1,2\n", ":4: the time is the same"),
        ("time_s,power_w\n0,1\n2,1\n1,2\n", ":4: the time goes back"),
        ("time_s,power\n0,1\n", ":1: 'power' does not say its unit"),
        ("time,power_w\n0,1\n100,1\n", ":1: 'time' does not say its unit"),
        ("time_s,Power (hp)\n0,1\n", "unit that is not known"),
        ("time_s,POWER (MW)\n0,1\n", "unit that is not known"),
        ("time_s,power_w\n0,1\n1,2 kW\n", ":3: power is in another unit"),
        ("time_s,Power (W),Power (kW)\n0,1,1\n", "could each be the power column"),
        ("time_s\tpower_w\n0\t1,500\n1\t20\n", ":2: ',' in power may be a decimal mark"),
        ("time_s;power_w\n0;1.5\n1;1,5\n2;1,500\n", "both decimal points and decimal commas"),
        ("time,power_w\n00:01,1\n00:02,1\n", ":2: .* may be minutes and seconds or hours and minutes"),
        ("time_s,power_w\n0,1\n1e9,1\n", "more than the limit"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_faster_rows_are_averaged_and_slower_ones_held(read):
    text = "time_s,power_w\n0,10\n0.5,30\n1,-8\n1.5,0\n"
    assert read(text) == [20, -4]
    assert read(text, period_s=0.25) == [10, 10, 30, 30, -8, -8, 0, 0]


def test_a_logger_may_change_its_rate(read):
    times = [k / 10 for k in range(20)] + list(range(2, 9))
    assert read("time_s,power_w\n" + "".join(f"{t},5\n" for t in times)) == [5] * 9


@pytest.mark.parametrize("period_s", [0.05, 0.3, 1.0, 7.0])
def test_resampling_keeps_the_energy(read, period_s):
    power_w = np.random.default_rng(0).normal(50, 100, 210).round(3)
    text = "time_s,power_w\n" + "".join(f"{0.4 * k:.1f},{watts}\n" for k, watts in enumerate(power_w))
    assert sum(read(text, period_s)) * period_s == pytest.approx(power_w.sum() * 0.4, abs=1e-3)


@settings(max_examples=300)
@given(
    st.sampled_from(["", "time_s,power_w\n", "Time;Power (kW)\n0;1\n", "time,power_w\n0:00:01,1\n"]),
    st.text('019.,;:-e"\t\n #(W)', max_size=30),
)
def test_any_text_gives_finite_power_or_a_message(tmp_path_factory, head, rest):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(head + rest)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_power(path, 1000.0)).all()
