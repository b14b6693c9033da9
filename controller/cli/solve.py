"""`packrank solve`."""

import json
import time
from pathlib import Path

import click

from controller.cli.options import engine_option
from controller.config import load_config
from controller.control.model_file import write_model
from controller.control.planner import make_plan
from controller.control.problem_file import read_problems
from controller.engines.supervisor import open_solver
from firmware_bridge.config.loader import override

SOLVER_TIMEOUT_S = 30.0


@click.command()
@click.option(
    "--config", "config_path", type=click.Path(path_type=Path), help="The pack. [default: the study pack]"
)
@engine_option
@click.option(
    "--write-model",
    "model_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also write the first problem's MICP, as .lp or .mps.",
)
@click.argument("problems", type=click.Path(path_type=Path))
def solve(config_path: Path | None, engine: str | None, model_path: Path | None, problems: Path) -> None:
    """Solve each problem of a JSON Lines file, and print one JSON line for each."""
    config = load_config(config_path) if config_path else load_config()
    if engine:
        config = override(config, {"control.engine": engine})
    named_problems = read_problems(problems, config)
    if model_path:
        write_model(named_problems[0][1], model_path)
    # No pack is waiting, so a busy machine need not cost the solver its answer.
    with open_solver(config, SOLVER_TIMEOUT_S) as solver:
        for name, problem in named_problems:
            started = time.perf_counter()
            plan, _ = make_plan(problem, solver)
            time_ms = 1000 * (time.perf_counter() - started)
            result = {
                "name": name,
                "status": plan.status,
                "engine": plan.engine,
                "objective": plan.objective,
                "bound": plan.bound,
                "engaged": plan.engaged.astype(int).tolist(),
                "current_a": plan.current_a.tolist(),
                "power_w": plan.power_w.tolist(),
                "shortfall_w": plan.shortfall_w(float(problem.power_w[0])),
                "limited_by": plan.limited_by,
                "time_ms": round(time_ms, 3),
            }
            click.echo(json.dumps(result))
