"""A program written against a release keeps working."""

import functools
import json
import re
import shutil
from pathlib import Path

import pytest

from tests.released.outlets import outlets
from tests.released.release import FIRST, SECOND, THIS, only
from tests.service.test_commands import packrank

SURFACE = Path(__file__).with_name("surface.py")


@functools.cache
def surface(tree):
    return json.loads(tree.python(SURFACE))


def examples(release, page):
    return re.findall(r"```python\n(.*?)```", (release.root / "docs" / f"{page}.md").read_text(), re.DOTALL)


def test_commands_names_frames_and_keys_are_only_added_to(release):
    old, new = surface(release), surface(THIS)
    assert {"packrank simulate --ranking steady", "key service.tcp.listen"} < set(old["offered"])
    assert sorted(set(old["offered"]) - set(new["offered"])) == []
    demanded = set(new["required"]) - set(old["required"])
    assert [
        item
        for item in demanded
        if " ".join(item.split()[: 1 + item.startswith("packrank ")]) in old["offered"]
    ] == []


@pytest.mark.parametrize(
    ("release", "page", "lines"),
    [
        (FIRST, "protocol", 0),
        (FIRST, "recorder", 16),
        (FIRST, "simulation", 20),
        (SECOND, "reference/protocol", 0),
        (SECOND, "reference/recorder", 60),
        (SECOND, "guides/simulation", 20),
    ],
    indirect=["release"],
)
def test_the_released_manuals_python_still_runs(release, page, lines, tmp_path, monkeypatch, capsys):
    (code,) = examples(release, page)
    shutil.copytree(release.stored / "recording", tmp_path / "flight")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert len(capsys.readouterr().out.splitlines()) == lines


@only(SECOND)
def test_a_users_own_loop_and_cells_still_run(release, tmp_path, monkeypatch, capsys):
    loop, cells = examples(release, "guides/python")
    monkeypatch.chdir(shutil.copytree(release.stored / "init", tmp_path / "init"))
    config = Path("packrank.toml")
    config.write_text(config.read_text().replace('engine = "gurobi"', 'engine = "search"'))
    exec(loop, {})
    assert re.fullmatch(r"optimal \d+ 1(19|20)\n", capsys.readouterr().out)

    Path("my_cells.py").write_text(cells)
    config.write_text(config.read_text() + '[plant]\ncells = "my_cells.py:Resistive"\nhide_state = true\n')
    assert json.loads(packrank("simulate", "--config", config, "--steps=5", "--json").stdout)["steps"] == 5


@only(SECOND)
def test_metrics_routes_and_topics_are_only_added_to(release, tmp_path):
    old = set((release.stored / "outlets.txt").read_text().splitlines())
    assert {"route /metrics text/plain", "topic packrank/pack/state .power_w"} < old
    assert sorted(old - outlets(tmp_path)) == []
