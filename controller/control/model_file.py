"""A problem's MICP as a file that any solver reads."""

import tempfile
from pathlib import Path

from controller.control.planner import ranked
from controller.engines.gurobi.wire import task_message
from controller.engines.gurobi.worker import build
from controller.engines.solver import Task
from controller.mpc.problem import Problem
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

SUFFIXES = (".lp", ".mps")


def write_model(problem: Problem, path: Path) -> None:
    """The model that Gurobi would be given. Its variables are named by stage and count, from 1."""
    import gurobipy

    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name must end in {' or '.join(SUFFIXES)}, which chooses the format")
    workspace = ranked(problem)
    workspace.search()
    task = workspace.micp()
    if not isinstance(task, Task):
        cause = task.cause if task else "the first problem has no plan, and no count is left to choose from"
        raise InputError(f"{path}: {cause}")
    options = [f"{stage + 1}_{count}" for stage, count in zip(task.stage, task.count, strict=True)]
    names = [f"{kind}_{option}" for kind in ("engage", "current") for option in options]
    names += [f"{kind}_{stage + 1}" for kind in ("slack", "transitions") for stage in range(problem.stages)]
    try:
        with (
            gurobipy.Env(params={"OutputFlag": 0}) as environment,
            gurobipy.Model("packrank", env=environment) as model,
            tempfile.TemporaryDirectory() as folder,
        ):
            for variable, name in zip(build(model, task_message(task)), names, strict=False):
                variable.VarName = name
            model.write(str(written := Path(folder) / f"model{path.suffix.lower()}"))
            write_atomically(path, written.read_bytes())
    except gurobipy.GurobiError as error:
        raise InputError(f"{path}: Gurobi, which writes the file, cannot: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
