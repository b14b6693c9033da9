"""A worker that hangs, dies or talks nonsense costs no step, and is replaced."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from time import monotonic
from types import SimpleNamespace

import gurobipy
import numpy as np
import pytest
import zmq
from structlog.testing import capture_logs

from controller.config.control import CostWeights
from controller.control.planner import make_plan
from controller.engines import supervisor as supervisor_module
from controller.engines.supervisor import WORKER, Supervisor, open_solver
from controller.mpc.plan import PlanStatus
from hil.config import with_cells
from tests.engines.cases import STUDY, changed, even_case, reference_cases

CASE, _ = reference_cases("problems.jsonl")["drive 1"]

# Answers its first task with the expression given, and leaves every later start to the real worker.
IMPOSTOR = """
import pathlib, sys, msgpack, zmq
from controller.engines.gurobi import worker
answer, address = sys.argv[1:]
if not address.endswith("-0"):
    sys.exit(worker.main(address))
socket = zmq.Context().socket(zmq.PAIR)
socket.connect(address)
socket.send(msgpack.packb({"ready": True}))
task = msgpack.unpackb(socket.recv())
def reply(**values):
    return msgpack.packb({"id": task["id"], "x": task["upper"], "bound": 0.0, "nodes": 1} | values)
socket.send(eval(answer))
sys.stdin.read()
"""


# The real worker, but it notes when its environment is disposed of, and a solve fails with the code given.
WATCHED = """
import itertools, pathlib, sys, gurobipy
from controller.engines.gurobi import worker
note, failing, code, address = sys.argv[1:]
class Env(gurobipy.Env):
    def dispose(self):
        super().dispose()
        pathlib.Path(note).touch()
def solve(*arguments, real=worker.solve, numbers=itertools.count()):
    if next(numbers) == int(failing):
        raise gurobipy.GurobiError(int(code), "turned away")
    return real(*arguments)
gurobipy.Env, worker.solve = Env, solve
worker.main(address)
"""


def watched(note, failing=-1, error="NO_LICENSE"):
    code = getattr(gurobipy.GRB.Error, error)
    return Supervisor(30.0, [sys.executable, "-c", WATCHED, str(note), str(failing), str(code)])


def deciding(solver, case=CASE):
    plan, _ = make_plan(case.problem, solver)
    assert plan.status is PlanStatus.OPTIMAL
    return plan.engine


@contextmanager
def replaced_once(supervisor):
    with supervisor, capture_logs() as logs:
        assert supervisor.wait_ready()
        first = supervisor.pid
        yield
        assert deciding(supervisor) == "search"
        assert supervisor.wait_ready()
        assert deciding(supervisor) == "gurobi"
        assert (supervisor.restarts, len(logs)) == (1, 1)
        last = supervisor.pid
    for pid in (first, last):
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


@pytest.mark.parametrize("fate", [signal.SIGSTOP, signal.SIGKILL], ids=lambda fate: fate.name)
def test_a_stopped_or_killed_worker_is_replaced(fate):
    with replaced_once(supervisor := Supervisor(timeout_s=2.0)):
        os.kill(supervisor.pid, fate)


@pytest.mark.parametrize(
    "answer",
    [
        r"b'\xc1 not msgpack'",
        "msgpack.packb([1, 2])",
        "reply(id=99)",
        "reply(x=[1.0])",
        "reply(x=[float('nan')] * len(task['upper']))",
        "reply()",
        "sys.exit()",
    ],
)
def test_a_worker_that_answers_nonsense_is_replaced(answer):
    with replaced_once(Supervisor(30.0, [sys.executable, "-c", IMPOSTOR, answer])):
        pass


def test_a_worker_ends_when_its_parent_is_gone():
    address = f"ipc://@packrank-test-{os.getpid()}"
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        socket.bind(address)
        with subprocess.Popen([*WORKER, address], stdin=subprocess.PIPE) as worker:
            try:
                assert socket.poll(60_000)
                worker.stdin.close()  # as the kernel does for a parent that is killed
                assert worker.wait(timeout=20) == 0
            finally:
                worker.kill()


def test_the_licence_is_handed_back_at_the_end(tmp_path):
    with watched(note := tmp_path / "disposed") as supervisor:
        assert supervisor.wait_ready()
        assert not note.exists()
    assert note.exists()


def test_the_licence_is_handed_back_if_the_trial_problem_fails(tmp_path):
    with watched(note := tmp_path / "disposed", failing=0) as supervisor:
        assert not supervisor.wait_ready()
        assert note.exists()
        assert supervisor.may_recover


@pytest.mark.parametrize("error", ["JOB_REJECTED", "CLOUD", "CSWORKER", "NUMERIC"])
def test_only_an_error_of_the_licence_has_it_handed_back_and_asked_for_anew(tmp_path, error):
    with watched(note := tmp_path / "disposed", failing=1, error=error) as supervisor:
        assert supervisor.wait_ready()
        assert deciding(supervisor) == "search"
        assert note.exists() == bool(supervisor.restarts) == (error != "NUMERIC")


def test_a_worker_is_not_asked_when_the_step_is_already_late(gurobi):
    gurobi.due(0.0)
    assert deciding(gurobi) == "search"
    assert deciding(gurobi) == "gurobi"
    assert gurobi.restarts == 0


def test_a_worker_that_never_starts_is_given_up():
    with capture_logs() as logs, Supervisor(1.0, [sys.executable, "-c", "raise SystemExit"]) as supervisor:
        assert not supervisor.wait_ready()
        assert deciding(supervisor) == "search"
    assert "failed to start" in logs[-1]["cause"]


@pytest.mark.parametrize("fault", ["absent", "licence"])
def test_unusable_gurobi_is_named_once(fault, tmp_path, monkeypatch):
    if fault == "absent":
        (tmp_path / "gurobipy.py").write_text("raise ImportError('No module named gurobipy')")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    else:
        monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "missing.lic"))
    with capture_logs() as logs, open_solver(STUDY) as solver:
        assert [deciding(solver), deciding(solver)] == ["search", "search"]
    (warning,) = logs
    assert ("gurobipy" if fault == "absent" else "licen") in warning["cause"].lower()


def test_a_licence_that_comes_late_is_taken_up_after_ever_longer_waits(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor_module, "RETRY_S", (1000.0, 4000.0))
    ahead_s = [0.0]
    monkeypatch.setattr(
        supervisor_module, "time", SimpleNamespace(monotonic=lambda: monotonic() + ahead_s[0])
    )

    def starts_a_worker_at(time_s):
        before, ahead_s[0] = solver.restarts, time_s
        assert deciding(solver) == "search"
        solver.wait_ready()
        return solver.restarts > before

    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "missing.lic"))
    with capture_logs() as logs, open_solver(STUDY) as solver:
        assert [starts_a_worker_at(time_s) for time_s in (900, 1000, 2900)] == [False, True, False]
        assert solver.unusable
        monkeypatch.delenv("GRB_LICENSE_FILE")
        assert starts_a_worker_at(3000)
        assert (deciding(solver), solver.unusable) == ("gurobi", None)
    assert [line["log_level"] for line in logs] == ["warning", "info"]


def test_a_model_too_large_for_the_trial_licence_is_named_once_and_costs_no_worker():
    long = even_case([5.0] * 120)
    with capture_logs() as logs, Supervisor(60.0) as supervisor:
        assert supervisor.wait_ready()
        if deciding(supervisor, long) == "gurobi":
            pytest.skip("this licence has no size limit")
        assert [deciding(supervisor, long), deciding(supervisor)] == ["search", "gurobi"]
    (warning,) = logs
    assert "too large" in warning["cause"]


def test_a_model_too_large_to_build_is_named_once(gurobi):
    flat = changed(with_cells(STUDY, 96), control={"weights": CostWeights(soh=0.0, soc=0.0)})
    with capture_logs() as logs:
        assert [deciding(gurobi, even_case([50.0] * 40, flat)) for _ in range(2)] == ["search", "search"]
    (warning,) = logs
    assert "too large" in warning["cause"]


@pytest.mark.parametrize(("cells", "stages"), [(512, 10), (20, 60)])
def test_large_packs_and_long_horizons_fit_the_trial_licence(gurobi, cells, stages):
    rng = np.random.default_rng(0)
    values = {"soc": rng.normal(0.8, 0.002, cells), "soh": rng.normal(0.98, 0.01, cells)}
    case = even_case(cells * rng.uniform(-3, 5, stages), with_cells(STUDY, cells), **values)
    assert deciding(gurobi, case) == "gurobi"
