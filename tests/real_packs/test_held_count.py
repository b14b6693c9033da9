"""`load.cells`, as `init --in-string` writes it."""

import pytest
from click.testing import CliRunner

from controller.cli.init import init
from controller.gateway import Exclude, Fault
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.sim import open_loop
from tests.real_packs.driving import assert_uneventful, served


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    done = CliRunner().invoke(init, [str(folder), "--cell", "nmc", "--cells", "18", "--in-string", "16"])
    assert "beside the 16 in the string" in done.stderr
    return override(load_sim_config(folder / "packrank.toml"), {"control.engine": "search"})


def asked(config, soc, request_w):
    with open_loop(config, at_rest(config, soc)) as loop:
        samples = [loop.step([request_w]) for _ in range(10)]
    assert_uneventful(samples)
    assert {sample.operation.engaged.sum() for sample in samples} == {16}
    return samples


@pytest.mark.parametrize("soc", [0.5, 0.97, 0.99])
def test_a_full_string_that_cannot_be_shortened_still_discharges(config, soc):
    assert all(map(served, asked(config, soc, 100.0)))


def test_empty_spares_are_not_swapped_in_under_the_strings_floor(config):
    high_floor = {"limits.pack_voltage_v": [55.6, 67.2], "control.margins.pack_voltage_v": 0.1}
    assert all(map(served, asked(override(config, high_floor), [0.2] * 16 + [0.06] * 2, -30.0)))


def test_with_too_few_cells_left_no_shorter_string_is_commanded(config):
    with open_loop(config, at_rest(config, 0.5)) as loop:
        assert served(loop.step([100.0], [Exclude(frozenset({0, 1}))]))
        step = loop.step([100.0], [Exclude(frozenset({2}))]).step
    assert Fault.NO_PLAN in step.faults
    assert (step.command.connect, step.limits.current_a) == (False, (0.0, 0.0))
