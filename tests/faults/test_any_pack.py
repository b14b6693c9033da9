"""The shipped scenarios fit themselves to a pack. `make test` tries a share of them on each."""

from functools import cache
from pathlib import Path

import pytest

from controller.cli.init import TEMPLATE
from hil.config import load_sim_config, with_cells
from hil.faults.reader import read_scenario, shipped
from hil.faults.run import run_scenario
from tests.faults.running import assert_passed, study_pack
from tests.real_packs.driving import field_pack

EXAMPLES = Path(__file__).parents[2] / "examples"
PACKS = {
    "4 cells": lambda: with_cells(study_pack(), 4),
    "8 cells from init": lambda: with_cells(load_sim_config(TEMPLATE), 8),
    "NMC": lambda: load_sim_config(EXAMPLES / "nmc" / "pack.toml"),
    "example rig": lambda: load_sim_config(EXAMPLES / "rig" / "rig.toml"),
    "home": lambda: field_pack("home"),
    "lab": lambda: field_pack("lab"),
    "108 cells": lambda: with_cells(load_sim_config(TEMPLATE), 108),
}
SHARE = 20


@cache
def pack(name):
    return PACKS[name]()


def pytest_generate_tests(metafunc):
    names, every = list(shipped()), 1 if metafunc.config.getoption("full") else SHARE
    pairs = [(kind, name) for at, kind in enumerate(PACKS) for name in names[at % every :: every]]
    metafunc.parametrize(("kind", "name"), pairs)


def test_a_shipped_scenario_passes_on_another_pack(kind, name):
    verdict = run_scenario(read_scenario(shipped()[name], pack(kind)))
    if verdict.skipped:
        pytest.skip(verdict.skipped)
    assert_passed(verdict)
