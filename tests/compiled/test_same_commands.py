"""A decision depends on its problem alone: not on the form of the code, nor on what was solved before."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from controller.control.planner import make_plan
from firmware_bridge.compiled import is_compiled
from hil.bench.hard import hard_states
from hil.bench.staging import problem_for
from hil.config import with_cells
from tests.compiled.commands import described


def test_compiled_and_uncompiled_agree_to_the_last_digit(request):
    if not (is_compiled() or os.environ.get("CI")):
        pytest.skip("there is no compiler")
    steps, each = (1800, 60) if request.config.getoption("--full") else (60, 3)

    def commands(compiled):
        command = [sys.executable, "-m", "tests.compiled.commands", str(steps), str(each)]
        environment = os.environ | {"PACKRANK_COMPILED": compiled}
        return subprocess.check_output(
            command, cwd=Path(__file__).parents[2], env=environment, text=True
        ).splitlines()

    (fast_form, *fast), (slow_form, *slow) = commands("yes"), commands("no")
    assert (fast_form, slow_form.split()[0]) == ("compiled", "uncompiled")
    assert len(fast) == steps + 5 * each
    assert fast == slow


def test_a_workspace_keeps_nothing_of_earlier_problems(study_config):
    configs = (with_cells(study_config, 31), study_config, with_cells(study_config, 6))
    problems = [problem_for(state) for config in configs for state in hard_states(config, 8)]

    def in_a_new_workspace(problem):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make_plan, problem).result().plan

    fresh = [in_a_new_workspace(problem) for problem in problems]
    assert max(plan.nodes for plan in fresh) > 20
    assert [described(make_plan(problem).plan) for problem in problems] == [*map(described, fresh)]
