"""A benchmark's result, as `packrank bench --json` prints it."""

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted, read_text

FORMAT, VERSION = "packrank-bench", 1
TAIL_POINTS = 200
LICENCE_NOTICE = "These timings include Gurobi's. Its trial licence forbids publishing them."

Amount = Annotated[float, Field(ge=0, le=1e15)]
Count = Annotated[int, Field(ge=0, le=10**15)]
Outcome = Literal["met", "tight", "missed"]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class Percentiles(_Part):
    p50: Amount
    p95: Amount
    p99: Amount
    max: Amount

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        p50, p95, p99, most = np.percentile(np.asarray(values, float), [50, 95, 99, 100]).round(4).tolist()
        return cls(p50=p50, p95=p95, p99=p99, max=most)


def tail(values: ArrayLike) -> list[tuple[float, float]]:
    """Some of the values, each with the share that is as large or larger. All the largest are among them."""
    falling = np.sort(np.asarray(values, float))[::-1]
    ranks = np.unique(np.geomspace(1, len(falling), TAIL_POINTS).round().astype(int))
    return [(round(float(falling[rank - 1]), 4), round(rank / len(falling), 9)) for rank in ranks.tolist()]


class Workload(_Part):
    steps: Count
    plans: dict[str, Count]
    engines: dict[str, Count]
    limits_bind: Count | None
    """Counted for hard states only."""
    stages_ms: dict[str, Percentiles]
    total_ms: Percentiles
    """From frames in to command frames out."""
    tail_ms: list[tuple[Amount, Amount]]


class BusLoad(_Part):
    frames_per_period: Count
    bitrate: Count
    bitrate_assumed: bool
    load: Amount
    command_ms: Amount
    """How long the command's frames take on the wire."""


class Verdict(_Part):
    outcome: Outcome
    worst_ms: Amount
    """The latest tick, the slowest step and the command on the wire, one after another."""
    shortest_period_s: Amount


class Settings(_Part):
    cells: Count
    horizon: Count
    period_s: Amount
    deadline_ms: Amount
    engine: str
    ranking: str
    code: str = "uncompiled"
    """Compiled or not, and why not."""
    config: str
    """A digest of all that decisions depend on."""
    steps: Count
    states: Count
    ticks: Count
    seed: Count


class _Label(_Part):
    format: Literal["packrank-bench"]
    version: int


class Result(_Label):
    packrank: str
    machine: str
    cores: Count
    load_average: Amount
    """Over the run's last minute. Times are wall times, so other work lengthens them."""
    settings: Settings
    workloads: dict[str, Workload]
    jitter_ms: Percentiles
    bus: BusLoad
    memory_mb: Amount
    worker_memory_mb: Amount | None
    verdict: Verdict
    notice: str | None


def read_result(path: Path) -> Result:
    text = read_text(path)
    try:
        version = _Label.model_validate_json(text).version
    except ValidationError as error:
        first = error.errors()[0]
        cause = f" ({first['msg']})" if first["type"] == "json_invalid" else ""
        raise InputError(f"{path}: the file is no result of `packrank bench`{cause}") from error
    if version > VERSION:
        raise InputError(f"{path}: a benchmark of version {version} needs a newer packrank")
    try:
        return Result.model_validate_json(text)
    except ValidationError as error:
        place, cause = (".".join(map(str, error.errors()[0]["loc"])), error.errors()[0]["msg"])
        raise InputError(f"{path}: {quoted(place, 80)}: {cause}") from error
