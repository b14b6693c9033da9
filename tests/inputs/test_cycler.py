"""One made-up test of a cell, in the layouts of cyclers' exports."""

from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from firmware_bridge.cell.trace import Trace
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.cycler import read_log

FIELD = Path(__file__).parent / "field"
STEP_AMPS = (0.0, 2.0, 0.0, -1.0, 0.0)


def rows(step_amps=STEP_AMPS):
    """`amps` is positive for discharge. As on a cycler, a row tells of the ten seconds before it."""
    given = taken = 0.0
    for k in range(12 * len(step_amps)):
        amps, seconds = step_amps[k // 12], 10 * (k + 1)
        given, taken = given + max(amps, 0) / 360, taken + max(-amps, 0) / 360
        yield SimpleNamespace(
            n=k + 1,
            s=seconds,
            step=k // 12 + 1,
            step_s=10 * (k % 12 + 1),
            hms=str(timedelta(seconds=seconds)),
            at=datetime(2025, 5, 31, 23, 55) + timedelta(seconds=seconds),
            amps=amps,
            volts=round(3.7 - 0.03 * amps - 0.4 * (given - taken), 4),
            celsius=25 + k / 8,
            given=given,
            taken=taken,
            way=int(np.sign(amps)),
        )


LAYOUTS = {
    "arbin": (
        "Data Point,Date Time,Test Time (s),Step Time (s),Step Index,Current (A),Voltage (V),Power (W),"
        "Charge Capacity (Ah),Discharge Capacity (Ah),Charge Energy (Wh),dV/dt (V/s),Aux_Temperature_1 (C),"
        "Aux_Temperature_2 (C),Aux_dT/dt_1 (C/s)",
        lambda r: (
            f'{r.n},"\t{r.at:%m/%d/%Y %H:%M:%S}.000",{r.s},{r.step_s},{r.step},{-r.amps},{r.volts},0,'
            f"{r.taken},{r.given},0,,{r.celsius},20,0"
        ),
    ),
    "maccor": (
        "Today's Date\t06/01/2025 9:00:00 AM\n\nDate of Test:\t05/31/2025\n\n"
        "Rec#\tCyc#\tStep\tTestTime\tStepTime\tmAmp-hr\tmAmps\tVolts\tState\tES\tDPt Time\tTemp 1",
        lambda r: (
            f"{r.n}\t0\t{r.step}\t  0d 0{r.hms}.00\t  0d 00:00:00.00\t0\t{1e3 * abs(r.amps)}\t{r.volts}"
            f"\t{'RDC'[r.way]}\t1\t{r.at:%m/%d/%Y %I:%M:%S %p}\t{r.celsius}"
        ),
    ),
    "maccor, no mode": (
        "Today's Date ,01-Jun-25\nRec,Step,Test Time (sec),Step Time (sec),Capacity,Current,Voltage,Temp 1",
        lambda r: f"{r.n},{r.step},{r.s},{r.step_s},0,{abs(r.amps)},{r.volts},{r.celsius}",
    ),
    "neware": (
        "DataPoint,Step Index,Step Type,Time,Total Time,Current(mA),Voltage(V),Chg. Cap.(mAh),Date,T1(℃)",
        lambda r: (
            f"{r.n},{r.step},{('Rest', 'CC DChg', 'CC Chg')[r.way]},{timedelta(seconds=r.step_s)},{r.hms},"
            f"{-1e3 * r.amps},{r.volts},{1e3 * r.taken},{r.at},{r.celsius}"
        ),
    ),
    "neware, step time": (
        "Record ID,Step ID,Time(h:min:s.ms),Voltage(mV),Current(mA),Temperature(C),"
        "Capacitance_Chg(mAh),Capacitance_DChg(mAh)",
        lambda r: (
            f"{r.n},{r.step},{timedelta(seconds=r.step_s)}.000,{1e3 * r.volts:.1f},{1e3 * abs(r.amps)},"
            f"{r.celsius},{1e3 * r.taken},{1e3 * r.given}"
        ),
    ),
    "biologic": (
        "BT-Lab ASCII FILE\nNb header lines : 7\n\tEcell min = 2,45 V\n\t|I| = 9000,000 mA\n"
        "lim1_type           Time                Ecell               |I|\n\n"
        "mode\tox/red\tNs\ttime/s\tcontrol/mA\tEcell/V\tI/mA\t(Q-Qo)/mA.h\tstep time/s\tTemperature/°C\t",
        lambda r: "\t".join(
            f"{value:.7E}".replace(".", ",")
            for value in (1, 0, r.step, r.s, 0, r.volts, -1e3 * r.amps, 0, 0, r.celsius)
        ),
    ),
    "digatron": (
        "\nMeasurement ID,1\nNominal Voltage,3.6\n\0\n"
        "Time Stamp,Step,Status,Prog Time,Step Time,Voltage,Current,"
        "Temperature,Capacity,\n,,,,,[V],[A],[C],[Ah],",
        lambda r: (
            f"{r.at:%m/%d/%Y %I:%M:%S %p},{r.step},{('PAU', 'DCH', 'CHA')[r.way]},{r.hms}.000,00:00:00.000,"
            f"{r.volts},{-r.amps},{r.celsius},0,"
        ),
    ),
    "basytec": (
        "~Resultfile\n~Date and Time of Data Converting: 01.06.2025 09:00:00\n~\n"
        "~Time[h]\tt-Step[h]\tLine\tCommand\tU[V]\tI[A]\tAh[Ah]\tT1[°C]\tState",
        lambda r: (
            f"{r.s / 3600}\t0\t{r.step}\t{('Pause', 'Discharge', 'Charge')[r.way]}\t{r.volts}\t{-r.amps}\t0"
            f"\t{r.celsius}\t1"
        ),
    ),
    "novonix": (
        "[Summary]\nCell: 1\n[End Summary]\n[Data]\nDate and Time,Step Type,Run Time (h),Step Time (h),"
        "Current (A),Potential (V),Temperature (°C),Circuit Temperature (°C)",
        lambda r: f"{r.at},{r.step},{r.s / 3600},0,{-r.amps},{r.volts},{r.celsius},40",
    ),
    "units for names": (
        "Duration (sec),Pgm step,V,A,°C",
        lambda r: f"{r.s},{r.step},{r.volts},{-r.amps},{r.celsius}",
    ),
    "units that could be names": (
        "Time,Voltage,Current,Temp\ns,mV,mA,C",
        lambda r: f"{r.s},{1e3 * r.volts:.1f},{-1e3 * r.amps},{r.celsius}",
    ),
    "a script": (
        "step time (s),I (A),V (V),T (K)",
        lambda r: f"{r.step_s},{r.amps},{r.volts},{r.celsius + 273.15}",
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(header, row, step_amps=STEP_AMPS, **options):
        (tmp_path / "log.csv").write_text("\n".join([header, *map(row, rows(step_amps))]))
        return read_log(tmp_path / "log.csv", **options)

    return read


@pytest.mark.parametrize("step_amps", [STEP_AMPS, (0, 2.0), (-1.0,), (0.5,)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_export_gives_the_same_log(read, layout, step_amps):
    log = read(*LAYOUTS[layout], step_amps)
    expected = np.array([(r.s, r.amps, r.volts, r.celsius) for r in rows(step_amps)]).T
    assert np.array([log.time_s, log.current_a, log.voltage_v, log.temperature_c]) == pytest.approx(expected)


def test_a_turn_with_no_rest_needs_a_mode_or_a_count(read):
    turning = (0, 2.0, -2.0, 0)
    for layout in ("maccor", "neware, step time"):
        assert read(*LAYOUTS[layout], turning).current_a[::12].tolist() == list(turning)
    with pytest.raises(InputError, match=":15: the current has no sign"):
        read(*LAYOUTS["maccor, no mode"], turning)


def test_one_counter_does_not_make_a_discharge_a_charge(read):
    header = "time_s,current_a,voltage_v,Charge Capacity (Ah),T2 (C),T1 (C)"
    log = read(header, lambda r: f"{r.s},{abs(r.amps)},{r.volts},{r.taken},20,30")
    assert (log.current_a[::12].tolist(), log.temperature_c[0]) == (list(STEP_AMPS), 30)


def test_a_silent_probe_is_filled_in_and_a_missing_one_left_out(read):
    header, silent = "time_s,current_a,voltage_v,temperature_c", {3: "", 4: "NaN", 5: -9999}
    log = read(header, lambda r: f"{r.s},{r.amps},{r.volts},{silent.get(r.n, r.celsius)}")
    assert log.temperature_c == pytest.approx([r.celsius for r in rows()])
    assert read(header, lambda r: f"{r.s},{r.amps},{r.volts},").temperature_c is None
    assert read("t (s),I (A),U (V)", lambda r: f"{r.s},{r.amps},{r.volts}").temperature_c is None


def test_a_time_may_repeat_but_not_go_back(read):
    header = "time_s,current_a,voltage_v"
    assert len(read(header, lambda r: f"{r.n // 2},{r.amps},{r.volts}").time_s) == 60
    with pytest.raises(InputError, match=":14: the time goes back"):
        read(header, lambda r: f"{r.step_s},{r.amps},{r.volts}")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("late", [0, 0.5, 1])
def test_a_drive_cycle_with_no_charge_and_a_late_voltage_keeps_its_one_sign(tmp_path, sign, late):
    amps = np.random.default_rng(0).normal(2, 3, 600).clip(0).round(2)
    volts = 3.9 - 0.05 * ((1 - late) * amps + late * np.roll(amps, 1)) - 1e-4 * amps.cumsum()
    columns = np.transpose([np.arange(600), sign * amps, volts])
    np.savetxt(tmp_path / "log.csv", columns, "%.4f", ",", header="time_s,current_a,voltage_v")
    assert read_log(tmp_path / "log.csv").current_a.tolist() == amps.tolist()


@pytest.mark.parametrize(
    "name", ["zero-at-step.csv", "days-time.txt", "units-as-names.csv", "three-layers.csv"]
)
def test_each_field_log_has_its_true_span_and_charge(name):
    log = read_log(FIELD / name)
    given_ah = Trace.of(log).given_ah
    assert (len(log.time_s), np.ptp(log.time_s)) == (143, 14_760)
    assert (given_ah.max(), given_ah[-1]) == pytest.approx((3.6, 0), abs=1e-9)
    assert log.voltage_v[0] == 4.18


@pytest.mark.parametrize(("scale", "shown"), [(1, "25.1"), (30, "752"), (1000, "25.1")])
def test_a_modules_log_is_refused_with_its_true_voltage(tmp_path, scale, shown):
    (tmp_path / "log.csv").write_text(f"Time (s),Current (A),Voltage\n0,1,{25.08 * scale:g}\n")
    with pytest.raises(InputError, match=f"about {shown} V is not one cell's voltage.* module"):
        read_log(tmp_path / "log.csv")
    with pytest.raises(InputError, match=r"about 2\d(\.\d)? V .* module"):
        read_log(FIELD / "module-volts.csv")


@pytest.mark.parametrize(
    ("times", "steps", "expected"),
    [
        ("0 10 20 0 30 40 0 0 50 60 0", "1 1 1 2 2 2 3 4 4 4 5", [0, 10, 20, 20, 30, 40, 40, 40, 50, 60, 60]),
        ("0 10 20 0 30 40", "1 1 1 1 1 1", [0, 10, 20, 20, 30, 40]),
        ("0:00:00 23:00:00 0:00:00 23:10:00 23:20:00", "1 1 2 2 2", [0, 82800, 82800, 83400, 84000]),
        # These do start again with each step, although no time but the zeros is lower than the one before.
        ("0 5 10 0 60 120 180", "1 1 1 2 2 2 2", [0, 5, 10, 10, 70, 130, 190]),
        ("0 30 60 0 60 120 180", "1 1 1 2 2 2 2", [0, 30, 60, 60, 120, 180, 240]),
    ],
)
def test_a_zero_at_a_steps_start_is_told_from_a_time_that_starts_again(tmp_path, times, steps, expected):
    rows = "".join(f"{time},{step},0,3.7\n" for time, step in zip(times.split(), steps.split(), strict=True))
    (tmp_path / "log.csv").write_text(f"Test Time (s),Step,Current (A),Voltage (V)\n{rows}")
    assert read_log(tmp_path / "log.csv").time_s.tolist() == expected


@pytest.mark.parametrize(
    "time",
    ["1d 02:03:4.5", "1d02:03:04.50", "1 days 02:03:04.5", "1.02:03:04.5", "1:02:03:04.5", "26:03:04:500"],
)
def test_days_in_a_time(tmp_path, time):
    (tmp_path / "log.csv").write_text(f"TestTime\tAmps\tVolts\n{time}\t0\t3.7\n")
    assert read_log(tmp_path / "log.csv").time_s.tolist() == [93_784.5]


@pytest.mark.parametrize("layers", [2, 3])
def test_records_between_steps_take_their_time_and_sign_from_them(read, layers):
    indent = "\t" * (layers - 2)
    header = "Cycle ID\tCap_Chg(mAh)\tCap_DChg(mAh)\n" * (layers == 3) + (
        f"{indent}Step ID\tStep Name\tStep Time\tEnd Vol(mV)\n"
        f"{indent}\tRecord ID\tTime(h:min:s.ms)\tVol(mV)\tCur(mA)" + "\n1\t5.0\t6.0" * (layers == 3)
    )

    def row(r):
        step = f"{indent}{r.step}\t{('Rest', 'CC_DChg', 'CC_Chg')[r.way]}\t0:02:00\t3700\n" * (r.step_s == 10)
        return (
            f"{step}{indent}\t{r.n}\t{timedelta(seconds=r.step_s)}\t{1e3 * r.volts:.1f}\t{1e3 * abs(r.amps)}"
        )

    amps = (0, 2.0, -2.0, 0) if layers == 3 else STEP_AMPS
    log = read(header, row, amps)
    assert (log.time_s.tolist(), log.current_a[::12].tolist()) == ([r.s for r in rows(amps)], list(amps))
