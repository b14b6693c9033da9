"""Tasks and answers as the worker sees them. Nothing that it sends back is trusted until checked."""

from typing import Any

import numpy as np

from controller.engines.solver import Proposal, Task
from controller.mpc.tolerances import ANSWER_TOLERANCE as TOLERANCE


def task_message(task: Task) -> dict[str, Any]:
    """The task in plain lists, with its matrices sparse."""
    left, right = np.nonzero(np.triu(task.quadratic))
    values = task.quadratic[left, right] * np.where(left == right, 1, 2)
    row, column = np.nonzero(task.rows)
    entries, columns = task.rows[row, column].tolist(), column.tolist()
    ends = np.searchsorted(row, np.arange(len(task.caps) + 1)).tolist()
    return {
        "stage": task.stage.tolist(),
        "constant": task.constant,
        "linear": task.linear.tolist(),
        "quadratic": [values.tolist(), left.tolist(), right.tolist()],
        "rows": [
            [entries[start:end], columns[start:end], cap]
            for start, end, cap in zip(ends, ends[1:], task.caps.tolist(), strict=False)
        ],
        "upper": task.upper.tolist(),
        "start": task.start.tolist(),
        "relative_gap": task.relative_gap,
    }


def read_answer(task: Task, answer: dict[str, Any]) -> Proposal:
    """Raises ValueError, TypeError or KeyError unless the answer is a solution of the task."""
    if answer["x"] is None:
        return {"counts": [], "slack_a": [], "bound": None, "nodes": 0}
    options = len(task.stage)
    x, bound = np.array(answer["x"], dtype=float).reshape(task.upper.shape), float(answer["bound"])
    chosen, amps = x[:options] > 0.5, x[options : 2 * options]
    slack_a = x[2 * options :][: task.stage[-1] + 1]
    cost = task.constant + task.linear @ x + amps @ task.quadratic @ amps
    if not (
        np.all((x >= -TOLERANCE) & (x <= task.upper + TOLERANCE))
        and np.array_equal(task.stage[chosen], np.arange(len(slack_a)))
        and np.all(task.rows @ x <= task.caps + TOLERANCE)
        and bound <= cost + TOLERANCE * max(cost, 1.0)
    ):
        raise ValueError("it does not solve the problem")
    return {
        "counts": task.count[chosen].tolist(),
        "slack_a": slack_a.tolist(),
        "bound": bound if np.isfinite(bound) else None,
        "nodes": min(max(int(answer["nodes"]), 0), 2**31),
    }
