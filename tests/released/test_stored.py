"""What a release stored opens whole. `write_stored.py` has each release write these files."""

import csv
import io
import json
import shutil

import numpy as np
import pytest

from controller.gateway import Fault
from controller.monitor.energy import Meter
from controller.service.saved import Saved, load_saved
from firmware_bridge.estimator.store import load_soc, load_state
from firmware_bridge.estimator.string import StringEstimator
from hil.config import load_sim_config
from tests.released.release import FIRST, SECOND, STUDY, only
from tests.service.test_commands import packrank

CONFIGURATIONS = ("controller/data/pack.toml", "examples/nmc/pack.toml", "examples/rig/rig.toml")
DUMP = """
import json, sys
from pathlib import Path
from hil.config import load_sim_config
print(json.dumps([load_sim_config(Path(p)).model_dump(mode="json", by_alias=True) for p in sys.argv[1:]]))
"""


def lacking(old, new, path=""):
    """Where `new` does not hold what `old` does. It may hold more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [place for key in old for place in lacking(old[key], new.get(key, ...), f"{path}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [place for pair in zip(old, new, strict=True) for place in lacking(*pair, path)]
    same = new == (pytest.approx(old, rel=1e-4, abs=1e-6) if isinstance(old, float) else old)
    return [] if same else [f"{path}: was {old!r}, now {new!r}"]


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_configurations_mean_what_they_meant(release):
    paths = [
        *sorted(release.stored.glob("*/packrank.toml")),
        *(release.root / name for name in CONFIGURATIONS),
    ]
    now = [load_sim_config(path).model_dump(mode="json", by_alias=True) for path in paths]
    assert lacking(json.loads(release.python("-c", DUMP, *paths)), now) == []


def test_the_services_state_opens(release):
    assert load_saved(release.stored / "state" / "state.json", 6) == Saved(
        True, Fault.PACK_LATCHED, frozenset({2})
    )


def test_the_bridges_soc_opens(release):
    np.testing.assert_array_equal(load_soc(release.stored / "soc.json", 3), [0.25, np.nan, 0.75])


@only(SECOND)
def test_what_the_estimator_learned_opens(release):
    estimator = StringEstimator(load_sim_config().cell, 3)
    estimator.restore(load_state(release.stored / "learned.json", 3))
    np.testing.assert_allclose([estimator.soc, estimator.soh], [[0.25, 0.5, 0.75], [0.8, 0.9, 0.95]])


@only(SECOND)
def test_the_energy_totals_open(release, tmp_path):
    meter = Meter(shutil.copy(release.stored / "energy.json", tmp_path / "energy.json"))
    assert lacking({"charged_kwh": 2.0, "discharged_kwh": 3.0}, meter.saved) == []


@only(SECOND)
def test_a_cell_file_makes_the_same_cell(release, tmp_path):
    packrank("init", tmp_path, "--cell", release.stored / "home" / "cell.toml", "--cells=16")
    cell = load_sim_config(tmp_path / "packrank.toml").cell
    assert (cell.capacity_ah, cell.r0_ohm, cell.r1_ohm, cell.c1_farad) == (2.5779, 0.01101, 0.01305, 2279.5)


@pytest.mark.parametrize(
    ("release", "name", "steps"),
    [
        (FIRST, "recording", 16),
        (FIRST, "state/recording", 12),
        (SECOND, "recording", 60),
        (SECOND, "state/recording", 12),
        (SECOND, "home/recording", 10),
    ],
    indirect=["release"],
)
def test_a_recording_exports_the_same_and_replays_to_its_end(release, name, steps):
    old, new = (
        release.packrank("export", release.stored / name),
        packrank("export", release.stored / name).stdout,
    )
    assert (len(table(old)), lacking(table(old), table(new))) == (steps, [])
    assert new.startswith(old.partition("\n")[0])  # for whoever counts columns
    result = json.loads(packrank("replay", "--json", release.stored / name, code=None).stdout)
    assert (result["steps"], result["damaged"], result["cut"]) == (steps, {}, [])
    assert [found for found in result["first_mismatches"] if found["field"] == "step"] == []
    assert [build.partition("+")[0] for build in result["other_versions"]] == ["0.1.0"]
    said = packrank("replay", release.stored / name, code=int(result["mismatches"] > 0)).stdout
    assert f"Made by another version of packrank: {result['other_versions'][0]}, while this is" in said
    assert ("decides differently" in said) == (result["mismatches"] > 0)


def test_the_papers_problem_is_still_decided_as_it_was_recorded(release):
    assert (
        json.loads(packrank("replay", "--json", release.stored / "recording", code=None).stdout)[
            "first_mismatches"
        ]
        == []
    )


@pytest.mark.parametrize("name", ["trace.csv", "recording", "state", "bench.json", "study"])
def test_a_result_becomes_a_report(release, name, tmp_path):
    result = packrank("report", release.stored / name, "--output", tmp_path / "page.html")
    assert (result.stderr, "</html>" in (tmp_path / "page.html").read_text()) == ("", True)


def test_trace_and_summary_keep_their_fields_and_values(release, tmp_path):
    words = ("simulate", "--engine=search", "--steps=16", "--json", "--trace", tmp_path / "trace.csv")
    old, new = json.loads((release.stored / "summary.json").read_text()), json.loads(packrank(*words).stdout)
    timed = {key for key in old if key.endswith("_ms") or key in ("version", "deadline_misses")}
    assert timed <= new.keys()
    assert lacking({key: old[key] for key in old.keys() - timed}, new) == []
    old_rows, new_rows = (table((folder / "trace.csv").read_text()) for folder in (release.stored, tmp_path))
    assert (old_rows[0].keys() - new_rows[0].keys(), len(new_rows)) == (set(), 16)


def test_a_benchmark_can_be_compared_with(release):
    counts = ("--steps=2", "--ticks=1", "--states=1")
    result = packrank(
        "bench", "--engine=search", *counts, "--json", "--compare", release.stored / "bench.json", code=None
    )
    assert json.loads(result.stdout)["comparison"]["tables"]


def test_a_study_resumes_with_no_job_done_again(release, tmp_path):
    folder = shutil.copytree(release.stored / "study", tmp_path / "study")
    assert "studying" not in packrank("study", folder, *STUDY).stderr
    old, new = (json.loads((each / "study.json").read_text()) for each in (release.stored / "study", folder))
    assert lacking(old, new) == []


def test_problem_lines_are_solved(release):
    lines = packrank("solve", "--engine=search", release.root / "tests/data/problems.jsonl").stdout
    answers = list(map(json.loads, lines.splitlines()))
    assert [answer["status"] for answer in answers] == ["optimal"] * 32
    fields = "name engine objective bound engaged current_a power_w shortfall_w limited_by time_ms"
    assert set(fields.split()) <= answers[0].keys()


def test_every_scenario_opens_and_one_runs(release):
    folder = release.root / "hil" / "faults" / "scenarios"
    listed = [line.split()[0] for line in packrank("hil", "--list", folder).stdout.splitlines()]
    assert sorted(listed) == sorted(path.stem for path in folder.iterdir())
    packrank("hil", folder / "emergency-stop.toml")
