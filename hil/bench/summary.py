"""A benchmark in words and tables. The terminal and the report show the same ones."""

from collections.abc import Iterable, Mapping

from hil.bench.result import Percentiles, Result
from hil.study.result import Row, Table

PERCENTILES = list(Percentiles.model_fields)
PLANS = {"Certified": "optimal", "Feasible": "feasible", "Relaxed": "relaxed", "Safe": "safe"}
WITH_STAGES = ("wltc", "hard")
_LABELS = {"wltc": "WLTC", "paced": "WLTC on real ticks", "hard": "All hard states"}
_VERDICTS = {
    "met": "The period of {:g} s is met",
    "tight": "The period of {:g} s is tight",
    "missed": "The period of {:g} s is missed",
}


def label(workload: str) -> str:
    return _LABELS.get(workload, workload.replace("_", " ").capitalize())


def heading(result: Result) -> str:
    settings = result.settings
    return (
        f"{settings.cells} cells, horizon {settings.horizon}, engine {settings.engine}, "
        f"{settings.ranking} ranking, {settings.code}, on {result.machine}"
    )


def verdict(result: Result) -> str:
    settings, verdict = result.settings, result.verdict
    return (
        f"{_VERDICTS[verdict.outcome].format(settings.period_s)}. At worst, the command is on the bus "
        f"{verdict.worst_ms:,.1f} ms after the tick, against a deadline of {settings.deadline_ms:,g} ms, "
        f"and the bus is {100 * result.bus.load:.1f} % full. "
        f"At this speed, a period of {verdict.shortest_period_s:g} s or more leaves room."
    )


def resources(result: Result) -> dict[str, str]:
    bus, worker_mb = result.bus, result.worker_memory_mb
    assumed = " (assumed; set bus.bitrate)" if bus.bitrate_assumed else ""
    return {
        "Bus load": f"{100 * bus.load:.1f} % of {bus.bitrate / 1e3:g} kbit/s{assumed}; "
        f"{bus.frames_per_period} frames a period; a command takes {bus.command_ms:.2f} ms",
        "Peak memory": f"{result.memory_mb:.0f} MB with the simulated pack"
        + (f", and {worker_mb:.0f} MB for Gurobi's worker" if worker_mb else ""),
        "Load average": f"{result.load_average:.1f} on {result.cores} cores, of which this run is up to 1",
    }


def tables(result: Result) -> list[Table]:
    timings = (
        _table(title, PERCENTILES, {name: [value for _, value in row] for name, row in rows.items()}, 3)
        for title, rows in _timings(result, "ms").items()
    )
    plans = {
        label(name): [
            workload.steps,
            workload.limits_bind,
            *(workload.plans.get(status, 0) for status in PLANS.values()),
            *([workload.engines.get("gurobi", 0)] if result.settings.engine == "gurobi" else []),
        ]
        for name, workload in result.workloads.items()
    }
    columns = ["Steps", "Limits bind", *PLANS, *(["By Gurobi"] if result.settings.engine == "gurobi" else [])]
    return [*timings, _table("Plans", columns, plans, 0)]


def comparison(now: Result, saved: Result) -> list[Table]:
    """Each figure as a multiple of the saved run's."""
    unit = "times the saved run"
    before, compared = _timings(saved, unit), []
    for title, rows in _timings(now, unit).items():
        ratios = {
            name: [_ratio(new, old) for (_, new), (_, old) in zip(row, before[title][name], strict=True)]
            for name, row in rows.items()
            if name in before.get(title, {})
        }
        compared.append(_table(title, PERCENTILES, ratios, 2))
    others = {
        "Bus load": [_ratio(now.bus.load, saved.bus.load)],
        "Peak memory": [_ratio(now.memory_mb, saved.memory_mb)],
    }
    return [*compared, _table(f"Resources ({unit})", ["ratio"], others, 2)]


def differences(now: Result, saved: Result) -> list[str]:
    """What was not the same in the two runs, and so may explain a ratio."""
    new, old = (
        {"packrank": result.packrank, "machine": result.machine, **result.settings.model_dump()}
        for result in (now, saved)
    )
    return [f"{key} was {old[key]}, and is {value}" for key, value in new.items() if value != old[key]]


def _timings(result: Result, unit: str) -> dict[str, dict[str, Percentiles]]:
    workloads = result.workloads
    timings = {
        f"Frame in to command out ({unit})": {label(name): each.total_ms for name, each in workloads.items()},
        f"Tick jitter ({unit})": {"Late by": result.jitter_ms},
    }
    for name in filter(workloads.__contains__, WITH_STAGES):
        timings[f"Stages: {label(name)} ({unit})"] = workloads[name].stages_ms
    return timings


def _ratio(new: float, old: float) -> float | None:
    return new / old if old > 1e-9 else None


def _table(
    title: str, columns: list[str], rows: Mapping[str, Iterable[float | None]], decimals: int
) -> Table:
    made = [Row(key=name, label=name, decimals=decimals, values=list(row)) for name, row in rows.items()]
    return Table(key=title, title=title, note="", columns=columns, rows=made)
