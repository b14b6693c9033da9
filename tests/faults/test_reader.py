"""Scenario files as people write them."""

import pytest

from firmware_bridge.errors import InputError
from hil.faults.reader import read_scenario
from hil.faults.run import run_scenario
from tests.faults.running import assert_passed, study_pack

FIRST = '[[fault]]\nkind = "frames_lost"\nat_period = 2\nfor_periods = 3\n'


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.toml").write_text(text, encoding)
    return read_scenario(tmp_path / "s.toml", study_pack())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "s.toml: there is no [[fault]]"),
        ("version = 3\nnew_key = 1\n" + FIRST, "s.toml:1: version: the file is for a newer packrank"),
        ("period = 5\n" + FIRST, "s.toml:1: period: unknown key; did you mean periods?"),
        ("load = 0.1\npower_w = 5\n" + FIRST, "s.toml:2: power_w: load gives the demand already"),
        ("periods = 2\n" + FIRST, "s.toml:4: fault.at_period: the run ends at period 2"),
        ("periods = 1000000\n" + FIRST, "s.toml:1: periods: should be less than or equal to 100000"),
        ('demand = "gone.csv"\n' + FIRST, "gone.csv: No such file"),
        ("[plant]\nseed = 1\n" + FIRST, "[settings.plant]"),
        ("[settings]\ncontrol.horizn = 3\n" + FIRST, "settings: control.horizn: unknown key; did you mean"),
        ('[fault]\nkind = "bus_off"\n', "s.toml:1: fault: put its name in double brackets"),
        (FIRST.replace("fault", "faults"), "s.toml:1: faults: unknown key; did you mean fault?"),
        (FIRST + "[[fault]]\nat_period = 1\n", "s.toml:5: fault.kind: is missing"),
        (
            FIRST + '[[fault]]\nkind = "busoff"\n',
            "s.toml:6: fault.kind: unknown kind 'busoff'; did you mean bus_off?",
        ),
        (FIRST + FIRST + "share = 30\n", "s.toml:9: fault.share: should be less than or equal to 1"),
        (FIRST + FIRST + "shar = 1\n", "s.toml:9: fault.shar: unknown key; did you mean share?"),
        (FIRST + FIRST.replace("2", "-2"), "s.toml:7: fault.at_period: should be greater than or equal to 0"),
        (FIRST + '[[fault]]\nkind = "cell_hot"\n', "s.toml:5: fault.beyond_c: is missing"),
        (
            FIRST + '[[fault]]\nkind = "cell_faulty"\ncells = [21]\n',
            "s.toml:7: fault.cells: there is no cell 21",
        ),
        (
            'fault = [{kind = "bus_off"}, {kind = "bus_off", side = 1}]',
            "s.toml: fault 2: fault.side: should be",
        ),
        (
            FIRST + '[[order]]\nat_period = 1\nop = "exclude"\n',
            "s.toml:5: order.cells: exclude and include need",
        ),
        (FIRST + 'in_phase = "open"\n', "s.toml:5: fault.in_phase: should be"),
        (
            '[settings]\nplant.hardware = "ideal"\n' + FIRST.replace("frames_lost", "converter_unplugged"),
            'converter_unplugged needs plant.hardware = "rig"',
        ),
        (FIRST + "[[expect]]\nat_period = 1\n", "s.toml:5: expect: expects nothing"),
        (
            FIRST + '[[expect]]\nreports = ["stale_data"]\n',
            "s.toml:6: expect.reports: unknown fault 'stale_data'",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError) as raised:
        read(tmp_path, text)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FIRST.replace("\n", "\r\n"), "utf-16"),
        (FIRST.replace("frames_lost", "Frames-Lost"), "utf-8-sig"),
        (FIRST.replace("2", '"2"'), "utf-8"),
        (FIRST.replace('"frames_lost"', "“frames_lost”"), "cp1252"),
    ],
)
def test_a_file_saved_another_way_is_the_same_scenario(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).faults == read(tmp_path, FIRST).faults


def test_files_are_found_beside_the_scenario(tmp_path):
    (tmp_path / "power.csv").write_text("time_s,power_w\n0,10\n1,20\n2,30\n")
    (tmp_path / "cells.csv").write_text("soc\n" + "0.5\n" * 20)
    (tmp_path / "ocv.csv").write_text("soc,ocv_v\n0,3.0\n0.5,3.2\n1,3.4\n")
    head = 'demand = "power.csv"\ndemand_from_period = 1\ninitial = "cells.csv"\n'
    scenario = read(tmp_path, head + '[settings]\ncell.ocv_table = "ocv.csv"\n' + FIRST)
    assert scenario.config.cell.ocv_table[-1] == (1, 3.4)
    assert scenario.demand_w.tolist() == [20, 30, 10]
    assert scenario.cells.soc.tolist() == [0.5] * 20


def test_load_is_a_share_of_each_current_limit_at_the_lowest_pack_voltage(tmp_path):
    assert read(tmp_path, "load = [0.5, -0.5]\n" + FIRST).demand_w == pytest.approx([9 * 44.8, -1.5 * 44.8])


def test_the_files_of_a_live_gateway_are_left_alone(tmp_path):
    live = tmp_path / "live"
    settings = (
        f'[settings.service]\nstate_dir = "{live}"\nrecorder.folder = "{live}"\npower_file = "{live}/p"\n'
    )
    assert_passed(run_scenario(read(tmp_path, settings + FIRST.replace("frames_lost", "disk_stalled"))))
    assert not live.exists()


@pytest.mark.parametrize(
    "settings",
    [
        "control.period_s = 0.05",
        "control.period_s = 0.3",
        "control.period_s = 10",
        'plant.converter = "power"',
        "plant.delay_steps = 1",
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_a_scenario_holds_at_other_settings(tmp_path, version, settings):
    scenario = read(tmp_path, f"version = {version}\n[settings]\n{settings}\n" + FIRST)
    verdict = run_scenario(scenario)
    assert_passed(verdict)
    assert 2 < verdict.stop_periods < 3 + (version - 1) / scenario.config.control.period_s


@pytest.mark.parametrize(
    ("text", "hardware"),
    [
        (FIRST, "ideal"),
        ("version = 2\n" + FIRST, "rig"),
        (FIRST.replace("frames_lost", "converter_dead"), "rig"),
        ('version = 2\n[settings]\nplant.hardware = "ideal"\n' + FIRST, "ideal"),
        ("version = 2\n" + FIRST.replace("frames_lost", "bms_absurd") + 'readings = "soc_zero"', "lagging"),
    ],
)
def test_the_hardware_is_the_most_honest_that_the_file_allows(tmp_path, text, hardware):
    assert read(tmp_path, text).config.plant.hardware == hardware
