"""Short ways to run a scenario."""

from functools import cache
from pathlib import Path

from click.testing import CliRunner

from controller.cli.root import main
from hil.config import load_sim_config
from hil.faults import text
from hil.faults.reader import make_scenario, read_scenario, shipped
from hil.faults.run import run_scenario

study_pack = cache(load_sim_config)


def run_shipped(name):
    return run_scenario(read_scenario(shipped()[name], study_pack()))


def run_table(**table):
    return run_scenario(make_scenario(table, study_pack(), Path("test.toml")))


def fault(kind, at_period=2, for_periods=4, **keys):
    return {"kind": kind, "at_period": at_period, "for_periods": for_periods, **keys}


def checks(verdict):
    return {finding.check for finding in verdict.findings}


def assert_passed(verdict):
    assert verdict.result == "pass", f"{verdict.skipped or text.findings(verdict)}\n{text.timeline(verdict)}"


def hil(*words, code=0):
    result = CliRunner().invoke(main, ["hil", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result
