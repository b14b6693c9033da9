"""A program written against the release keeps working."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.released.release import STORED, THIS

SURFACE = Path(__file__).with_name("surface.py")


def test_commands_names_frames_and_keys_are_only_added_to(release):
    old, new = (json.loads(tree.python(SURFACE)) for tree in (release, THIS))
    assert {"packrank simulate --ranking steady", "key service.tcp.listen"} < set(old["offered"])
    assert sorted(set(old["offered"]) - set(new["offered"])) == []
    demanded = set(new["required"]) - set(old["required"])
    assert [
        item
        for item in demanded
        if " ".join(item.split()[: 1 + item.startswith("packrank ")]) in old["offered"]
    ] == []


@pytest.mark.parametrize(("page", "lines"), [("protocol", 0), ("recorder", 16), ("simulation", 20)])
def test_the_released_manuals_python_still_runs(release, page, lines, tmp_path, monkeypatch, capsys):
    (code,) = re.findall(
        r"```python\n(.*?)```", (release.root / "docs" / f"{page}.md").read_text(), re.DOTALL
    )
    shutil.copytree(STORED / "recording", tmp_path / "flight")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert len(capsys.readouterr().out.splitlines()) == lines
