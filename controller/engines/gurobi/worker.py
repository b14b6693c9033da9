"""The worker process: it solves one `Task` after another with gurobipy, and knows nothing of batteries.

Its first message says that it is ready, or why it cannot be. It ends when its parent closes standard input.
Its environment may hold a token or a session of a licence server, so it is disposed of before the worker
ends, and before any message for which the parent will end it.
"""

import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import msgpack
import zmq

if TYPE_CHECKING:
    import gurobipy

PARAMETERS = {
    "OutputFlag": 0,
    "Threads": 1,
    "Seed": 0,
    "Presolve": 0,  # the interval bounds have done its job already
    "FeasibilityTol": 1e-9,  # a microampere of slack is worth a part of the gap
    "IntFeasTol": 1e-7,
}

LICENCE_ERRORS = (10009, 10022, 10023, 10028, 10030)
"""A licence that has lapsed, or whose server is gone or turns the job away: Gurobi's NO_LICENSE, NETWORK,
JOB_REJECTED, CLOUD and CSWORKER."""

# A licence shows its faults only in optimize(), so one small problem is solved before reporting ready.
TRIAL = {
    "stage": [0, 0],
    "constant": 0.0,
    "linear": [1.0, 2.0, 0.0, 0.0, 1.0],
    "quadratic": [[1.0, 1.0], [0, 1], [0, 1]],
    "rows": [[[-1.0, -1.0], [2, 3], -1.0]],
    "upper": [1.0] * 5,
    "start": [],
    "relative_gap": 1e-4,
    "time_limit_s": 10.0,
}


def build(model: "gurobipy.Model", task: dict[str, Any]) -> list["gurobipy.Var"]:
    """Fill an empty model, and return its variables."""
    import gurobipy as gp

    options = len(task["stage"])
    x = [
        model.addVar(ub=upper, vtype=gp.GRB.BINARY if index < options else gp.GRB.CONTINUOUS)
        for index, upper in enumerate(task["upper"])
    ]
    choices: dict[int, list[gp.Var]] = {}
    for stage, binary in zip(task["stage"], x, strict=False):
        choices.setdefault(stage, []).append(binary)
    for binaries in choices.values():
        model.addLConstr(gp.LinExpr([1.0] * len(binaries), binaries), gp.GRB.EQUAL, 1.0)
    for values, indices, cap in task["rows"]:
        model.addLConstr(gp.LinExpr(values, [x[index] for index in indices]), gp.GRB.LESS_EQUAL, cap)
    objective = gp.QuadExpr(gp.LinExpr(task["linear"], x) + task["constant"])
    values, left, right = task["quadratic"]
    objective.addTerms(values, [x[options + i] for i in left], [x[options + i] for i in right])
    model.setObjective(objective)
    return x


def solve(env: "gurobipy.Env", task: dict[str, Any]) -> dict[str, Any]:
    import gurobipy as gp

    with gp.Model(env=env) as model:
        x = build(model, task)
        for index in task["start"]:
            x[index].Start = 1.0
        model.Params.MIPGap = task["relative_gap"]
        model.Params.TimeLimit = task["time_limit_s"]
        model.optimize()
        if not model.SolCount:
            return {"x": None}
        return {"x": model.getAttr("X", x), "bound": model.ObjBound, "nodes": int(model.NodeCount)}


def main(address: str) -> None:
    socket = zmq.Context().socket(zmq.PAIR)
    socket.linger = 1000
    socket.connect(address)
    with ExitStack() as licence:
        last_words = _work(socket, licence)
    if last_words:
        socket.send(msgpack.packb(last_words))
        sys.stdin.read()


def _work(socket: "zmq.Socket[bytes]", licence: ExitStack) -> dict[str, Any] | None:
    """Until the parent is gone, or Gurobi cannot go on. Return the message that says why it cannot."""
    try:
        import gurobipy

        env = gurobipy.Env(params=PARAMETERS)
        licence.callback(env.dispose)
        solve(env, TRIAL)
    except Exception as error:  # absent, expired, broken: the parent needs the cause, whatever it is
        of_licence = type(error).__name__ == "GurobiError"  # the trial problem leaves it no other cause
        return {"unusable": str(error) or type(error).__name__, "licence": of_licence}
    socket.send(msgpack.packb({"ready": True}))
    # A closed pipe ends the wait without counting as readable, so anything but a task means the end.
    while zmq.select([socket, sys.stdin.fileno()], [], [])[0] == [socket]:
        task = msgpack.unpackb(socket.recv())
        try:
            answer = solve(env, task)
        except gurobipy.GurobiError as error:
            if error.errno in LICENCE_ERRORS:
                return {"id": task["id"], "refused": str(error), "licence": True}
            answer = {"refused": str(error), "licence": False}
        socket.send(msgpack.packb({"id": task["id"], **answer}))
    return None


if __name__ == "__main__":
    main(sys.argv[1])
