"""Files with many signals: which is the demand, in which unit, and how the user says otherwise."""

from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.series import read_requests
from hil.config import load_sim_config
from hil.inputs.demand import load_demand
from tests.cell.running import packrank

FIELD = Path(__file__).parent / "field"
STUDY = load_sim_config()
INFLUX = "#group,false,false\n#datatype,string,long\n,result,table,_time,_value,_field,_measurement,host\n"


@pytest.fixture
def load(tmp_path):
    """Takes the name of a file in field/, or a file's text."""

    def load(source, **options):
        path = FIELD / source if "\n" not in source else tmp_path / "demand.csv"
        if "\n" in source:
            path.write_text(source)
        with capture_logs() as logs:
            demand = load_demand(path, STUDY, **options)
        load.notes = " ".join(line["event"] for line in logs)
        return demand

    return load


def out_and_in(demand):
    return demand.values.clip(0).sum() / 3600, -demand.values.clip(None, 0).sum() / 3600


def numbered(header):
    """Two rows in which the nth signal is n."""
    row = ",".join(map(str, range(1, header.count(",") + 2)))
    return f"Time (s),{header}\n0,{row}\n1,{row}\n"


def hourly(header, *columns):
    rows = (f"{3600 * k},{','.join(map(str, row))}\n" for k, row in enumerate(zip(*columns, strict=True)))
    return f"Time (s),{header}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("name", "unit", "expected", "taken"),
    [
        ("ride.csv", "a", (0.0944, 0), "'I-Battery'"),
        ("vesc.csv", "a", (0.0944, 0), "'current_in'"),
        ("vrm-blank-corner.csv", "w", (3751, 2061), "'System overview [0]: Battery Power'"),
        ("grafana-units.csv", "w", (98.3, 23.3), ""),
        ("influx.csv", "w", (98.3, 23.3), ""),
        ("energy-columns.csv", "w", (1050, 1130), "'Energy Consumed (Wh)' less 'Energy Produced (Wh)'"),
    ],
)
def test_each_field_export_gives_its_right_value(load, name, unit, expected, taken):
    demand = load(name, hold=True)
    assert (demand.unit, out_and_in(demand)) == (unit, pytest.approx(expected, rel=0.003))
    assert taken in demand.description
    assert taken in load.notes


def test_unclear_columns_are_listed_whole_and_one_is_chosen_by_name(load):
    names = r"'Grid Power \(W\)', 'Total Inverter Power \(W\)' and 'Shunt Power \(W\)'"
    with pytest.raises(InputError, match=f":1: {names} could each be the demand; name one with --column"):
        load("many-powers.tsv")
    for name in ("Shunt Power", "Shunt Power (W)", "shunt_power"):
        demand = load("many-powers.tsv", column=name, positive="charge")
        assert out_and_in(demand) == pytest.approx((98.33, 23.33), abs=0.01)


def test_simulate_takes_the_column_and_says_which():
    options = ["--demand", FIELD / "many-powers.tsv", "--engine", "search", "--steps", 1]
    assert "'Total Inverter Power (W)'" in packrank("simulate", *options, exit_code=2).stderr
    done = packrank("simulate", *options, "--column", "Shunt Power", "--positive", "charge")
    assert "many-powers.tsv, 'Shunt Power (W)': -1,100 to 2,450 W" in done.stdout


@pytest.mark.parametrize(
    ("header", "expected", "unit"),
    [
        ("Grid Power (W),Battery Power (W),PV Power (W)", 2, "w"),
        ("Power (W),BMS power [kW]", 2000, "w"),
        ("Battery 1 Power (W),Battery 2 Power (W),Battery Power (W)", 3, "w"),
        ("Load (W),Battery Current (A)", 2, "a"),
        ("Power (W),Battery Current (A)", 1, "w"),
        ("Speed (mph),Current (A)", 2, "a"),
        ("speed_kmh,motorCurrent,packCurrent", 3, "a"),
        ("Speed (km/h),Phase A,Batt Amps", 3, "a"),
        ("Speed (km/h),Ibat,Imotor", 2, "a"),
        ("Speed (km/h),HV Battery (kW),Battery Current Limit (A)", 2000, "w"),
        ("current_motor,current_in,watt_hours_used,watt_hours_charged,current_in_setup", 2, "a"),
        ("Battery Charge Power (W),Load (W),Battery Discharge Power (W)", 3 - 1, "w"),
        ("Battery power out (W),Battery power in (W)", 1 - 2, "w"),
        ("Battery charge/discharge power (W),Grid (W)", 1, "w"),
        ("Solar (kW),Grid Import (kW),Consumption (kW)", 3000 - 1000, "w"),
        ("Current Consumption (W),Current SOC (%)", 1, "w"),
        ("PV Power (W),Irradiance", -1, "w"),
        ("W,V", 1, "w"),
        ("Home (kW),Solar (kW),Powerwall (kW),Grid (kW)", 3000, "w"),
        ("Home (kW),Solar (kW),Grid (kW)", 1000 - 2000, "w"),
    ],
)
def test_what_was_measured_at_the_battery_is_preferred(load, header, expected, unit):
    demand = load(numbered(header))
    assert (demand.values.tolist(), demand.unit) == ([expected] * 2, unit)


def test_a_speed_is_driven_only_if_nothing_else_can_be_the_demand(load):
    assert load(numbered("Speed (km/h),Motor Current (A),Max Power (kW)")).scale
    with pytest.raises(InputError, match=r"'Speed \(km/h\)' and 'Shunt \(A\)' could each be the demand"):
        load(numbered("Speed (km/h),Shunt (A)"))
    assert load("ride.csv", column="speed").scale


@pytest.mark.parametrize(
    ("header", "column", "expected"),
    [
        ("foo,bar", "bar (kW)", 2000),
        ("foo,Battery power", "Battery power [W]", 2),
        ("Battery Power (W),Motor Power (W)", "motor", 2),
        ("Grid Power (W),Power (W)", "power", 2),
        ("Consumption (W),Production (W)", "Production", -2),
    ],
)
def test_a_column_is_named_with_or_without_its_unit(load, header, column, expected):
    assert load(numbered(header), column=column).values[0] == expected


@pytest.mark.parametrize(
    ("header", "column", "message"),
    [
        (
            f"{'a' * 90},bar",
            None,
            f"no power or current or energy or speed column, only '{'a' * 90}' and 'bar'",
        ),
        ("Battery energy (kWh)", None, "has no power"),
        ("Battery power", None, r"does not say its unit.* --column 'Battery power \(kW\)'"),
        ("Battery 1 Power (W),Battery 2 Power (W)", None, "could each be the power column"),
        ("foo,Power (W)", "baz", r"no column 'baz', only 'foo' and 'Power \(W\)'"),
        ("foo,Power (W)", "foo", "nothing says that 'foo' is a power"),
        ("Shunt SoC (%),Shunt Power (W)", "Shunt", "could each be 'Shunt'"),
        ("Shunt Power (W)", "Shunt Power (kW)", "another unit"),
    ],
)
def test_what_is_unclear_is_asked(load, header, column, message):
    with pytest.raises(InputError, match=message):
        load(numbered(header), column=column)


@pytest.mark.parametrize(
    "header", ["foo,bar", "Battery power", "Grid (W),Shunt (W)", "Battery 1 Power (W),Battery 2 Power (W)"]
)
def test_the_power_file_is_refused_with_no_word_of_an_option(tmp_path, header):
    (tmp_path / "power.csv").write_text(numbered(header))
    with pytest.raises(InputError, match=r"(write|name) it like|keep only one") as refusal:
        read_requests(tmp_path / "power.csv", 1.0)
    assert " --" not in str(refusal.value)


@pytest.mark.parametrize("header", ["Load (W),Battery Current (A)", "Battery Power (W),Grid (W)"])
def test_the_power_file_gives_its_power_before_any_current(tmp_path, header):
    (tmp_path / "power.csv").write_text(numbered(header))
    with capture_logs() as logs:
        values, unit = read_requests(tmp_path / "power.csv", 1.0)
    assert (values.tolist(), unit) == ([1, 1], "w")
    assert logs
    assert not any(" --" in line["event"] for line in logs)


def test_a_charge_that_is_written_with_minus_signs_is_not_turned_in_silence(load):
    text = "Time (s),Charge Power (W),SOC (%)\n0,-500,50\n1,-600,{}\n"
    assert load(text.format(51)).values.tolist() == [-500, -600]
    assert load(text.format(50)).values.tolist() == [500, 600]
    assert "never above zero" in load.notes
    assert load(text.format(50), positive="discharge").values.tolist() == [-500, -600]


def test_a_device_above_the_name_tells_whose_signal_it_is(load):
    text = (
        "timestamp,Solar Charger [279],Solar Charger [279],Energy Meter [30],Battery Monitor [512]\n"
        "UTC (+00:00),Current,Battery watts,Power,Current\n,A,W,W,A\n"
        "2026-05-04 10:00:00,1,2,3,4\n2026-05-04 10:00:01,1,2,3,4\n"
    )
    assert load(text).values[0] == 4
    assert "nothing shows which way it flows" in load.notes
    assert load(text, column="Solar Charger Current").values[0] == 1


@pytest.mark.parametrize(
    "text",
    [
        ",power_w\n2026-05-04 10:00:00,900\n2026-05-04 10:00:01,1300\n2026-05-04 10:00:02,0\n",
        "Battery (W),UTC\n900,2026-05-04 10:00:00\n1300,2026-05-04 10:00:01\n0,2026-05-04 10:00:02\n",
        "Time(s)\tSpeed(km/h)\tVoltage\tP-Battery/W\tI-Battery\n0\t1\t\t900\t1\n1\t1\t\t1300\t1\n2\t1\t\t0\t1\n",
        "Zeitpunkt;Akku (kW)\n04.05.2026 10:00:00;0,9\n04.05.2026 10:00:01;1,3\n04.05.2026 10:00:02;0\n",
        "Time (s),Battery,Level\n0,900 W,50%\n1,1.30 kW,49%\n2,0,48%\n",
        "Time (s),Power (W)\n0,0.9 kW\n1,1300000 mW\n2,0 W\n",
        "name,time,power_w\nb,1777888800000000000,900\nb,1777888801000000000,1300\nb,1777888802000000000,0\n",
        "Series;Time (s);Value\nGrid;0;5 W\nBattery;0;900 W\nBattery;1;1.3 kW\nGrid;1;6 W\nBattery;2;0 W\n",
        "time_s,metric,value,unit\n2,battery,0,kW\n1,battery,1.3,kW\n0,battery,0.9,kW\n0,battery,52,V\n",
        "t_day:Time:s:3:0:1;p:Battery Power:W:1:0:0\n10;900\n11;1300\n12;0\n",
        "#datatype,x\n,result,table,_time,power\n,,0,2026-05-04T10:00:00Z,900\n,,0,2026-05-04T10:00:01Z,1300\n"
        ",,0,2026-05-04T10:00:02Z,0\n",
    ],
)
def test_the_same_demand_from_other_tools(load, text):
    assert load(text).values.tolist() == [900, 1300, 0]


def test_influxdb_may_have_many_series_and_one_of_them_gives_the_sign(load):
    def series(name, values, second=0):
        rows = (f",,0,2026-05-04T10:00:0{k + second}Z,{v},{name},pi\n" for k, v in enumerate(values))
        return INFLUX + "".join(rows) + "\n"

    text = (
        series("soc,battery", (50, 51, 52, 53))
        + series("power,grid", (7, 7))
        + series("power,battery", (5, 6, 7), 1)
    )
    for phase in ("L1", "L2"):  # Tables with other tags have other columns.
        text += (
            f",result,table,_time,phase,_value,_field\n,,3,2026-05-04T10:00:00Z,{phase},{phase[1]},power\n"
        )
    assert load(text).values.tolist() == [-5, -6, -7]
    assert load(text, column="L2", positive="discharge").values.tolist() == [2]
    assert load(text, column="grid (kW)", positive="discharge").values.tolist() == [7000, 7000]
    assert load(series("value,kW", (1, 2)).replace("pi", "battery_power")).values.tolist() == [1000, 2000]


def test_empty_fields_hold_only_when_asked(load):
    text = "Time (s),Battery (W),Grid (W)\n0,5,\n1,,9\n2,7,\n3,undefined,9\n"
    assert load(text, hold=True).values.tolist() == [5, 5, 7, 7]
    with pytest.raises(InputError, match=":3: power is missing"):
        load(text)
    with pytest.raises(InputError, match=r":3: 'Produced \(Wh\)' is missing"):
        load(hourly("Consumed (Wh),Produced (Wh)", [5, 3, 4], [1, "", 0]), hold=True)


USED, MADE = [100, 120, 0, 150, 250, 400], [500, 450, 380, 0, 0, 40]


def total(amounts, start=0.0, scale=1.0):
    return (start + scale * np.cumsum([0, *amounts])).round(3).tolist()


@pytest.mark.parametrize(
    "text",
    [
        hourly("Consumed (Wh),Produced (Wh)", USED, MADE),
        hourly("Total consumption (Wh),Total yield (Wh)", USED, MADE),
        hourly("Export (Wh),Import (Wh)", [-wh for wh in MADE], USED),
        hourly("Consumed (Wh),Produced (Wh)", total(USED), total(MADE)),
        hourly("import_kwh,export_kwh", total(USED, 8123.4, 1e-3), total(MADE, 77, 1e-3)),
        hourly("Used (Wh),Solar (Wh),Battery Discharged (Wh),Battery Charged (Wh)", MADE, USED, USED, MADE),
        hourly("Used today (Wh),PV (Wh)", total(USED, 9000)[:4] + total(USED[3:])[1:], total(MADE)),
        hourly("Net energy (Wh)", np.subtract(USED, MADE)),
    ],
)
def test_energy_for_each_interval_or_as_a_running_total(load, text):
    values = load(text).values
    assert (len(values), values[::3600]) == (6 * 3600, pytest.approx(np.subtract(USED, MADE)))


def test_totals_that_are_logged_at_different_times(load):
    states = [
        ("import", 10, 0),
        ("export", 5, 0),
        ("import", 10.5, 1),
        ("export", 5.4, 2),
        ("import", 10.7, 3),
    ]
    rows = "".join(f"sensor.total_{name}_kwh,{kwh},2026-05-04T0{h}:00:00Z\n" for name, kwh, h in states)
    assert load(f"entity_id,state,last_changed\n{rows}").values[::3600] == pytest.approx([300, -100, 100])


def test_a_meters_day_and_time_may_be_in_two_columns(load):
    rows = "2026-05-04,23:00,0.5\n2026-05-05,00:00,0.3\n2026-05-05,01:00,0.4\n"
    assert load(f"DATE,START TIME,USAGE (kWh)\n{rows}").values[::3600].tolist() == [500, 300, 400]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([100, 120, 130], "too few rows to tell"),
        ([9000, 9001, 9003, 0, 9005, 9006, 9008], ":5: .* looks like a running total, but falls here"),
        ([*range(0, 900, 100), 799, *range(900, 1500, 100)], ":11: .* looks like a running total"),
        ([*range(0, 900, 100), 0, *range(900, 1500, 100)], ":11: .* looks like a running total"),
        ([5], "at least two rows"),
    ],
)
def test_energy_in_doubt_is_refused(load, values, message):
    with pytest.raises(InputError, match=message):
        load(hourly("Consumed (Wh)", values))


@pytest.mark.parametrize("values", [[100, 100, 100], [0, 0, 7000, 7000, 7000, 0, 0], [1, 2, 3, 4, 5, 4, 3]])
def test_amounts_are_not_taken_for_totals(load, values):
    assert load(hourly("Consumed (Wh)", values)).values[::3600].tolist() == values
    assert load(hourly("Consumed per interval (Wh)", sorted(values))).values[-1] == max(values)
