import json

import pytest
from click.testing import CliRunner

from controller.cli.root import COMMANDS, main
from controller.config import STUDY_PACK
from tests.engines.cases import DATA

LINES = (DATA / "problems.jsonl").read_text().splitlines()
FIRST = json.loads(LINES[0])


def solve(tmp_path, text, *options, encoding="utf-8"):
    path = tmp_path / "problems.jsonl"
    path.write_text(text, encoding=encoding)
    return CliRunner().invoke(main, ["solve", "--config", str(STUDY_PACK), *options, str(path)])


@pytest.mark.parametrize(("options", "engine"), [((), "gurobi"), (("--engine", "search"), "search")])
def test_each_problem_gets_one_line(tmp_path, options, engine):
    result = solve(tmp_path, "\r\n\r\n".join(LINES[:2]), *options, encoding="utf-16")
    first, second = map(json.loads, result.stdout.splitlines())
    assert (first["status"], first["engine"], second["name"]) == ("optimal", engine, "drive 2")
    assert first["bound"] <= first["objective"] == pytest.approx(FIRST["best_known"])
    assert [sum(stage) for stage in first["engaged"]] == [14] * 10
    assert first["power_w"] == pytest.approx(FIRST["power_w"])
    assert len(first["current_a"]) == 10
    assert first["time_ms"] > 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (LINES[0][:100], "one whole JSON object"),
        ("[1, 2]", "one JSON object"),
        (LINES[0].replace('"soh"', '"soh_pct"'), "soh is missing; is 'soh_pct' meant"),
        (json.dumps(FIRST | {"soc": [80] * 20}), "value 1 of soc is 80"),
        (json.dumps(FIRST | {"soc": [0.5] * 19}), "soc has 19 values, but the pack has 20 cells"),
        (json.dumps(FIRST | {"power_w": [1, float("nan")]}), "value 2 of power_w is NaN"),
        (json.dumps(FIRST | {"power_w": [1] * 121}), "from 1 to 120"),
        (json.dumps(FIRST | {"power_w": 5}), "power_w must be a list"),
        (json.dumps(FIRST | {"spread_bound": 0}), "spread_bound is 0"),
        (json.dumps(FIRST | {"version": 2}), "version is 2"),
    ],
    ids=range(10),
)
def test_a_bad_line_is_named_before_anything_is_solved(tmp_path, line, cause):
    result = solve(tmp_path, f"{LINES[0]}\n{line}\n")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "problems.jsonl:2: " in result.stderr
    assert cause in result.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_every_listed_command_is_there(command):
    result = CliRunner().invoke(main, [command, "--help"])
    assert result.exit_code == 0
    assert f"{command} [OPTIONS]" in result.stdout


@pytest.mark.parametrize("suffix", ["lp", "MPS"])
def test_the_model_that_is_written_has_the_plans_cost_in_another_solver(tmp_path, suffix):
    from pyscipopt import Model

    path = tmp_path / f"first.{suffix}"
    result = solve(tmp_path, "\n".join(LINES[:2]), "--engine", "search", "--write-model", str(path))
    model = Model()
    model.hideOutput()
    model.readProblem(str(path), suffix.lower())
    model.optimize()
    assert model.getObjVal() == pytest.approx(
        json.loads(result.stdout.splitlines()[0])["objective"], rel=1e-4
    )
    assert "engage_1_14" in path.read_text()


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("model.txt", {}, "must end in .lp or .mps"),
        ("nowhere/model.lp", {}, "No such file"),
        ("model.lp", {"power_w": [1e6]}, "has no plan"),
    ],
)
def test_a_model_that_cannot_be_written_says_why(tmp_path, name, changes, cause):
    result = solve(tmp_path, json.dumps(FIRST | changes), "--write-model", str(tmp_path / name))
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
