import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from firmware_bridge.errors import InputError
from firmware_bridge.extras import EXTRAS, require_extra


def test_the_hints_ask_for_what_the_extras_install():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    declared = project["optional-dependencies"]

    def libraries(extra):
        for needed in declared[extra]:
            yield from libraries(needed[9:-1]) if needed.startswith("packrank[") else [needed]

    expected = {extra: set(libraries(extra)) for extra in declared.keys() - {"dev", "all"}}
    assert {extra: set(modules.values()) for extra, modules in EXTRAS.items()} == expected


def test_the_hint_names_this_interpreter_and_only_what_is_missing(monkeypatch):
    require_extra("fit", "a fit")
    monkeypatch.setitem(sys.modules, "scipy", None)
    with pytest.raises(InputError, match="a fit needs the extra `fit`") as caught:
        require_extra("fit", "a fit")
    command = shlex.split(str(caught.value).partition("with: ")[2])
    assert command == [sys.executable, "-m", "pip", "install", "scipy>=1.13"]
