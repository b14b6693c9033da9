"""What the scripts do before they would touch the machine. tests/system runs the rest."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"


def run(script, *arguments, **options):
    return subprocess.run([DEPLOY / script, *arguments], capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "name a folder"),
        (["--arch"], "--arch needs a value"),
        (["--arch", "armv7l", "new"], "aarch64 or x86_64"),
        (["--python-version", "311", "new"], "looks like 3.11"),
        (["--python", "no-such-python", "new"], "no-such-python"),
        (["new", "other"], "one folder"),
        (["used"], "not an empty folder"),
    ],
)
def test_collect_wheels_refuses_and_touches_nothing(tmp_path, arguments, cause):
    (tmp_path / "used").mkdir()
    (tmp_path / "used/notes.txt").write_text("mine")
    result = run("collect-wheels", *arguments, cwd=tmp_path)
    assert (result.returncode, cause in result.stderr) == (2, True)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["notes.txt", "used"]


def test_collect_wheels_names_the_headers_that_a_cross_build_lacked(tmp_path):
    """This Python says that it is 3.11, and its pip builds a pure wheel, as pip does with no headers."""
    (python := tmp_path / "python").write_text(
        '#!/bin/sh\ncase "$*" in -c*) echo 3.11;; "-m venv"*) mkdir -p "$3/bin"; cp "$0" "$3/bin/pip";;\n'
        '*--wheel-dir*) mkdir "$6"; touch "$6/packrank-1-py3-none-any.whl";; esac\n'
    )
    python.chmod(0o755)
    result = run("collect-wheels", "--arch", "aarch64", "--python", python, tmp_path / "wheels")
    assert result.returncode == 0
    assert "libpython3.11-dev:arm64" in result.stderr


def test_the_scripts_gather_and_install_the_same_extras_and_they_exist():
    gathered, installed = (
        re.search(r"\}\[([a-z,]+)\]", (DEPLOY / script).read_text())[1]
        for script in ("collect-wheels", "install")
    )
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    assert gathered == installed
    assert set(installed.split(",")) <= set(project["optional-dependencies"])


@pytest.mark.parametrize("versions", [(), ("1.0", "1.1")])
def test_install_does_not_guess_among_wheels(tmp_path, versions):
    for version in versions:
        (tmp_path / f"packrank-{version}-py3-none-any.whl").touch()
    # With no Python it could install nothing, even if this check broke.
    result = run("install", "--wheels", tmp_path, "--python", tmp_path / "none")
    assert result.returncode == 2
    assert f"holds {len(versions)} wheels" in result.stderr


def test_install_refuses_a_gurobipy_version_that_is_none(tmp_path):
    result = run("install", "--gurobipy", "12; ls", "--python", tmp_path / "none")
    assert (result.returncode, "looks like 12 or 12.0.3" in result.stderr) == (2, True)


@pytest.fixture
def can_up(tmp_path):
    """Runs can-up with an `ip` that only notes what it is asked to set."""

    def attempt(kind="can", refuses="nothing", **settings):
        (tmp_path / "ip").write_text(
            f'#!/bin/sh\ncase "$*" in *show*) echo "link/can {kind} ";; *{refuses}*) exit 2;; '
            f'*) echo "$*" >> "{tmp_path}/calls";; esac\n'
        )
        (tmp_path / "ip").chmod(0o755)
        result = run("can-up", "bus7", env={"PATH": f"{tmp_path}:{os.environ['PATH']}", **settings})
        calls = (tmp_path / "calls").read_text().replace("link set dev bus7 ", "")
        return result, calls.splitlines()

    return attempt


def test_every_setting_reaches_the_link(can_up):
    _, calls = can_up(BITRATE="250000", RESTART_MS="50", QUEUE_LENGTH="64", OPTIONS="dbitrate 2000000 fd on")
    timing = "type can bitrate 250000 dbitrate 2000000 fd on"
    assert calls == ["down", timing, "type can restart-ms 50", "txqueuelen 64 up"]


def test_an_adapter_without_restart_still_comes_up(can_up):
    result, calls = can_up(refuses="restart-ms", BITRATE="500000")
    assert (result.returncode, calls[-1]) == (0, "txqueuelen 128 up")
    assert "restart-ms" in result.stderr


def test_a_link_stays_down_without_its_bitrate(can_up):
    result, calls = can_up()
    assert calls == ["down"]
    assert "/etc/packrank/bus7.conf" in result.stderr


def test_a_virtual_link_needs_no_bitrate(can_up):
    assert can_up(kind="vcan")[1] == ["down", "txqueuelen 128 up"]
