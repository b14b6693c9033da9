"""Demand as other tools write it. The files in tables/ are made up, in each tool's layout."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from structlog.testing import capture_logs

from firmware_bridge import progress
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.ocv import read_ocv
from hil.config import load_sim_config
from hil.inputs.demand import load_demand, read_demand

TABLES = Path(__file__).parent / "tables"
STUDY = load_sim_config()
HISTORY = "entity_id,state,last_changed\n"


@pytest.fixture
def read(tmp_path):
    """Takes the name of a file in tables/, or a file's text."""

    def read(source, period_s=1.0, **options):
        path = TABLES / source if "\n" not in source else tmp_path / "demand.csv"
        if "\n" in source:
            path.write_text(source)
        config = STUDY.model_copy(update={"control": STUDY.control.model_copy(update={"period_s": period_s})})
        with capture_logs() as logs:
            demand = load_demand(path, config, **options)
        read.notes, read.unit = " ".join(line["event"] for line in logs), demand.unit
        return demand.values.tolist()

    return read


def test_a_cyclers_charge_is_a_charge(read):
    assert read("cycler-charging.csv") == [-7.2, -7.22, -7.24, -7.26]
    assert "positive is charge" in read.notes
    assert read_demand(TABLES / "cycler-charging.csv", STUDY)[0] == -7.2


def test_a_stated_sign_stands(read):
    assert read("last-row.csv", positive="charge") == [-100, -100]
    assert not read.notes
    assert read("cycler-charging.csv", positive="discharge")[0] == 7.2
    assert "speaks against --positive discharge" in read.notes


@pytest.mark.parametrize(
    "text",
    [
        "time_s,power_w,Status\n0,8,CC_DChg\n1,0,Rest\n2,4,CCCV_Chg\n",
        "time_s,power_w,Status\n0,-8,DCH\n1,0,PAU\n2,4,CHA\n",
        "time_s,power_w,soc\n0,-8,50\n1,0,50\n2,4,50.1\n",
        "time_s,power_w,voltage_v\n0,-8,3.5\n1,0,3.6\n2,4,3.65\n",
        "time_s,power_w,voltage_v\n0,8,3.5\n1,0,3.6\n2,-4,3.65\n",
        "time_s,P/W,I/mA,Ewe/V\n0,8,-2286,3.5\n1,0,0,3.6\n2,4,1096,3.65\n",
        "time_s,power_w,voltage,voltage,state,soc\n0,8,n/a,,on,\n1,0,,,off,\n2,-4,-9999,,on,\n",
    ],
)
def test_any_evidence_settles_the_sign(read, text):
    assert read(text) == [8, 0, -4]


@pytest.mark.parametrize("columns", ["Load (W),SOC (%)", "Power (W),Status"])
def test_what_is_not_evidence_turns_nothing(read, columns):
    rows = (f"{k},300,{50 + k if 'SOC' in columns else 'Not charging'}\n" for k in range(20))
    assert read(f"time_s,{columns}\n" + "".join(rows)) == [300] * 20


def test_a_packs_voltage_settles_the_sign_only_over_many_rows(read):
    charge_w = np.random.default_rng(0).normal(0, 1000, 60).round()
    rows = [f"{k},{watts},{52 + 4e-4 * watts:.2f}\n" for k, watts in enumerate(charge_w)]
    assert read("time_s,Battery Power (W),Voltage (V)\n" + "".join(rows)) == (-charge_w).tolist()
    assert read("three-header-rows.csv", 60) == [300, 310, 320]


@pytest.mark.parametrize("interval_s", [0.8, 0.9, 0.1, 1.15])
def test_the_last_step_asks_no_more_or_less_than_the_file(read, interval_s):
    assert read("last-row.csv") == [100, 100]
    assert set(read("time_s,power_w\n" + "".join(f"{k * interval_s:g},100\n" for k in range(3)))) == {100}


@pytest.mark.parametrize(
    "header",
    [
        "Test Time, secs Target Speed, mph",
        '"Test Time, secs Target Speed, mph"',
        '"Test Time, secs"\t"Target Speed, mph"',
        '"Test Time, secs" "Target Speed, mph"',
        "Test Time (s) Vehicle Speed (mph)",
    ],
)
def test_the_epas_schedules(read, header):
    expected = read("time_s,speed_mph\n0,0\n1,2.5\n2,5\n3,4\n")
    assert read("epa-schedule.txt") == expected
    assert read(f"MINE.TXT\tA schedule\n{header}\n0\t0\n1\t2.5\n2\t5\n3\t4\n") == expected


@pytest.mark.parametrize("name", ["fastsim-2.csv", "fastsim-3.csv"])
def test_fastsims_cycles(read, name):
    assert read(name) == read("Time (s),Speed (m/s)\n0,0\n1,1.1\n2,2.2\n3,1.8\n")
    assert not read.notes
    read((TABLES / name).read_text().replace("1.1,0", "1.1,0.05"))
    assert "grade is left out" in read.notes


def test_home_assistants_history_holds_each_state(read):
    assert read("home-assistant.csv", 5) == [120, 135, *[90] * 6, 60, 75]
    assert "taking Power (W)" in read.notes


def test_a_history_may_have_other_entities_silences_and_another_unit(read):
    states = [
        ("soc", 50, 0),
        ("power", 1.5, 0),
        ("power", "unavailable", 1),
        ("power", -2, 2),
        ("power", 0, 3),
    ]
    rows = "".join(f"sensor.battery_{name},{state},2025-05-01T10:00:0{s}.000Z\n" for name, state, s in states)
    assert read(HISTORY + rows) == [1.5, 1.5, -2, 0]
    assert read(HISTORY.replace("state", "state (kW)") + rows) == [1500, 1500, -2000, 0]
    assert read(HISTORY + rows.replace("power", "power_kw"))[0] == 1500
    assert (read(HISTORY + rows.replace("power", "current"))[0], read.unit) == (1.5, "a")
    assert read(HISTORY + rows.replace("battery_soc", "grid_power")) == [1.5, 1.5, -2, 0]
    with pytest.raises(InputError, match="could each be the power"):
        read(HISTORY + rows.replace("battery_power", "shed_battery_power").replace("soc", "2_power"))
    with pytest.raises(InputError, match=r"only 'sensor.battery_soc' and 'sensor.battery_level'.* --column"):
        read(HISTORY + rows.replace("power", "level"))


def test_a_schedule_holds_by_the_flag_that_the_refusal_names(read):
    with pytest.raises(InputError, match="--hold"):
        read("schedule.csv")
    assert read("schedule.csv", 60, hold=True) == [50] * 10 + [0] + [-30] * 39 + [0] * 10
    assert read("time_s,power_w\n0,5\n2,5\n2,-1\n3,-1\n", hold=True) == [5, 5, -1, -1]


def test_daylight_saving_is_taken_out(read):
    assert read("clock-forward.csv", 900) == [100, 110, 120, 130, 130]
    assert "daylight saving" in read.notes
    assert read("clock-back.csv", 900) == [100, 110, 120, 130]


@pytest.mark.parametrize(
    ("zone", "form", "hours", "order"),
    [
        ("Europe/London", "%d/%m/%Y %H:%M", 0.5, 1),
        ("Europe/Berlin", "%d.%m.%y %H:%M", 1, -1),
        ("America/New_York", "%m/%d/%Y %I:%M:%S %p", 1, 1),
        ("Australia/Sydney", "%d-%b-%y %H:%M", 1, 1),
    ],
)
def test_a_year_of_local_time(read, zone, form, hours, order):
    steps = range(int(320 * 24 / hours))
    start = datetime(2025, 1, 1, tzinfo=UTC)
    rows = [f"{(start + timedelta(hours=k * hours)).astimezone(ZoneInfo(zone)):{form}},{k}\n" for k in steps]
    assert read("Date,Power (W)\n" + "".join(rows[::order]), 3600 * hours) == list(steps)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2025-03-23 01:30", "2025-03-23 01:45", "2025-03-23 03:00", "2025-03-23 03:15"], "gap .* daylight"),
        (["2025-06-01 02:30", "2025-06-01 02:45", "2025-06-01 02:00"], "goes back .* daylight saving"),
        (["01/02/2025 00:00", "03/02/2025 00:00"], "the day or the month first"),
        (["2025-02-28 00:00", "2025-02-30 00:00"], "not in the calendar"),
    ],
)
def test_times_in_doubt_are_refused(read, times, message):
    with pytest.raises(InputError, match=message):
        read("Time,Power (W)\n" + "".join(f"{time},1\n" for time in times), 900)


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,power_w\n1750000000,1\n1750000060,2\n1750000120,3\n",
        "timestamp,power_w\n1750000000000,1\n1750000060000,2\n1750000120000,3\n",
        "Time,power_w\n45809.5,1\n45809.500694,2\n45809.501389,3\n",
        'time_s,power_w\n900,1\n960,2\n"1,020",3\n',
        "Time,Watts\n6/1/2025 23:59,1\n6/2/2025,2\n6/2/2025 0:01,3\n",
        "Date,Time,Power (W)\n2025-06-01,23:59:00,1\n2025-06-02,00:00:00,2\n2025-06-02,00:01:00,3\n",
        "Time,Battery\n,Power (W)\n12:00:00,1\n12:01:00,2\n12:02:00,3\n",
    ],
)
def test_other_loggers(read, text):
    assert read(text, 60) == [1, 2, 3]


@pytest.mark.parametrize(
    "source",
    [
        "current.csv",
        "t (s),I (mA),V (V)\n0,500,3.6\n1,1500,3.5\n2,-400,3.7\n",
        "time_s,Load (A)\n0,0.5\n1,1.5\n2,-0.4\n",
        "time_s,Current (µA)\n0,500000\n1,1500000\n2,-400000\n",
    ],
)
def test_a_current_demand(read, source):
    assert (read(source), read.unit) == ([0.5, 1.5, -0.4], "a")


def test_an_ocv_table_is_cut_to_empty_and_full(tmp_path):
    assert read_ocv(TABLES / "ocv-overhang.csv") == ((0, 3.1), (0.5, 3.7), (1, 4.18))
    (tmp_path / "ocv.csv").write_text("SOC (%),OCV (V)\n-10,2.0\n10,3.0\n90,4.0\n110,4.4\n")
    assert read_ocv(tmp_path / "ocv.csv") == ((0, 2.5), (0.1, 3), (0.9, 4), (1, 4.2))


def test_a_drive_says_how_it_was_scaled():
    assert "0.3 times the power of a 1,830 kg car, as vehicle.scale says" in (
        load_demand(None, override(STUDY, {"vehicle.scale": 0.3})).description
    )


@pytest.mark.parametrize(
    ("pattern", "said"),
    [([100, -50], "hides 67 % of what flows"), ([900, *[0] * 9], "from 900.0 to 90.0"), ([100, 60], "")],
)
def test_a_period_too_long_for_the_load_is_said(read, pattern, said):
    text = "time_s,power_w\n" + "".join(f"{k},{pattern[k % len(pattern)]}\n" for k in range(120))
    read(text, 1)
    assert not read.notes
    read(text, 60)
    assert said in read.notes
    assert ("control.period_s = 60 is too long" in read.notes) == bool(said)


def test_a_long_read_shows_its_progress(read, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0)
    read("last-row.csv")
    assert "Reading last-row.csv" in read.notes
    monkeypatch.setattr(progress, "BAR_AFTER_S", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    read("last-row.csv")
    assert "Reading last-row.csv" in capsys.readouterr().err
