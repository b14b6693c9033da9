"""The build and its import hook, on a checkout of their own with two small modules in one unit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import firmware_bridge
from firmware_bridge.compiled import is_compiled

pytestmark = pytest.mark.skipif(not (is_compiled() or os.environ.get("CI")), reason="there is no compiler")

HEADER = "# cython: boundscheck=False\n# unit: toy\n"
INNER = "import cython\n@cython.cfunc\ndef inner() -> float:\n    return {}\n"
OUTER = "import cython\nfrom hil.inner import inner\ndef outer():\n    return inner(), cython.compiled\n"
ASK = "import firmware_bridge.compiled as c, hil.outer as o; print(*o.outer(), c.status())"


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(
        Path(firmware_bridge.__file__).with_name("compiled"), tmp_path / "firmware_bridge/compiled"
    )
    (tmp_path / "hil").mkdir()
    for name in ("hatch_build.py", "firmware_bridge/__init__.py", "hil/__init__.py"):
        (tmp_path / name).touch()
    (tmp_path / "hil/outer.py").write_text(HEADER + OUTER)
    (tmp_path / "hil/inner.py").write_text(HEADER + INNER.format(1.0))
    return tmp_path


def ask(checkout, **environment):
    environment = os.environ | {"PYTHONPATH": str(checkout), "PACKRANK_COMPILED": "yes"} | environment
    done = subprocess.run(
        [sys.executable, "-B", "-c", ASK], cwd=checkout, env=environment, capture_output=True, text=True
    )
    return (done.stdout or done.stderr).strip()


def test_an_edit_never_leaves_a_stale_build_running(checkout):
    assert ask(checkout) == "1.0 True compiled"
    assert ask(checkout, CC="false") == "1.0 True compiled"
    assert ask(checkout, PACKRANK_COMPILED="no") == "1.0 False uncompiled (PACKRANK_COMPILED=no)"
    (checkout / "hil/inner.py").write_text(HEADER + INNER.format(2.0))
    assert ask(checkout, CC="false").startswith("2.0 False uncompiled (no C compiler")
    assert ask(checkout) == "2.0 True compiled"


def test_a_checked_build_catches_an_index_past_the_end(checkout):
    (checkout / "hil/inner.py").write_text(
        HEADER + "import cython\n@cython.cfunc\ndef inner() -> float:\n"
        "    one: list = [1.0]\n    past: cython.int = 1\n    return one[past]\n"
    )
    assert ask(checkout, PACKRANK_COMPILED="checked").endswith("IndexError: list index out of range")


def test_a_unit_that_turns_no_check_off_is_not_built_again_for_them(checkout):
    for name, source in (("outer", OUTER), ("inner", INNER.format(1.0))):
        (checkout / f"hil/{name}.py").write_text(HEADER.replace("False", "True") + source)
    assert ask(checkout) == "1.0 True compiled"
    assert ask(checkout, PACKRANK_COMPILED="checked", CC="false") == "1.0 True compiled, with bounds checks"


@pytest.mark.parametrize(
    ("source", "cause"),
    [(INNER.format("nowhere"), "nowhere"), (INNER.format(1.0) + "outer = 1\n", "both define outer")],
)
def test_source_that_does_not_compile_is_an_error_and_no_silent_fallback(checkout, source, cause):
    (checkout / "hil/inner.py").write_text(HEADER + source)
    answer = ask(checkout)
    assert "ImportError" in answer
    assert cause in answer
