"""The result of a study: tables and figures for each part whose jobs are all done."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np

from controller.config.control import RankingKind
from hil.study import paper, rows, sweep
from hil.study.jobs import Job, Part
from hil.study.measure import Record
from hil.study.paper import Figures
from hil.study.result import Figure, Result, Series, Table
from hil.study.settings import Settings
from hil.study.statistics import gap_figures, gaps_pct, loop_figures, over_draws, solver_figures

Groups = Mapping[str, list[Record]]
Shown = Iterator[Table | Figure]

CURVE_POINTS = 201
OVER_DRAWS = {
    "mean": "Mean",
    "low": "95 % CI from",
    "high": "95 % CI to",
    "min": "Minimum",
    "median": "Median",
    "max": "Maximum",
}
DRAWN = ("objective", "soc_std_mean", "transitions_mean", "curtailed_pct", "certified_pct", "limits_broken")
SWEPT = ("ms_p50", "ms_p95", *DRAWN, "out_wh", "shortfall_wh", "cell_loss_wh", "switch_loss_wh")


def assemble(
    settings: Settings,
    identity: dict[str, Any],
    parts: Mapping[Part, list[Job]],
    done: Mapping[str, Record],
    sweeps: Sequence[sweep.Sweep] = (),
) -> Result:
    builders = {"solver": _solver, "gap": _gap, "loop": _loop, "monte-carlo": _monte_carlo, "sweeps": _sweeps}
    shown: list[Table | Figure] = []
    for part, jobs in parts.items():
        if all(job.name in done for job in jobs):
            groups: dict[str, list[Record]] = {}
            for job in jobs:
                groups.setdefault(job.name.partition(".")[0], []).append(done[job.name])
            shown += builders[part](settings, groups)
    for each in sweeps:
        shown += sweep.shown(each, [done[job.name] for job in each.jobs])
    return Result(
        packrank=identity["packrank"],
        settings=identity,
        machines=sorted({record["machine"] for record in done.values()}),
        tables=[each for each in shown if isinstance(each, Table)],
        figures=[each for each in shown if isinstance(each, Figure)],
    )


def _solver(settings: Settings, groups: Groups) -> Shown:
    solver = {"scip": "SCIP", "gurobi": "Gurobi"}[settings.solver]
    names = {
        "subset": f"Full subset, {solver}",
        "tightened": f"Prefix, {solver}",
        "printed": f"Prefix as printed, {solver}",
        "prefix": "Prefix, search",
    }
    solves = {group: _joined(groups[group], "solves") for group in names}
    baseline = solver_figures(solves["subset"])
    columns = {
        "Paper, full subset": paper.SUBSET_SOLVES,
        names["subset"]: baseline,
        "Paper, prefix": paper.PREFIX_SOLVES,
        names["tightened"]: solver_figures(solves["tightened"], baseline),
        names["printed"]: solver_figures(solves["printed"]),
        names["prefix"]: solver_figures(solves["prefix"], baseline),
    }
    note = (
        f"CPU time on one thread. The first two {solver} columns start from the search's plan with tightened"
        f" ranges, and have {settings.online_limit_s:g} s; the printed model has no help, and"
        f" {settings.reference_limit_s:g} s. The search's time runs from ranking to checked plan."
    )
    if settings.solver == "gurobi":
        note += " Gurobi's times are not kept."
    yield rows.table("solver", "Solver time and certification", note, rows.SOLVER, columns)
    times_ms = {name: [s["ms"] for s in solves[group] if s["ms"]] for group, name in names.items()}
    yield _distributions("solver", "Solver time", "CPU time (ms)", times_ms, log_x=True)


def _gap(settings: Settings, groups: Groups) -> Shown:
    own, cyclic = _joined(groups["prefix-pairs"], "pairs"), _joined(groups["cyclic-pairs"], "pairs")
    columns = {
        "Paper, own trajectory": paper.OWN_GAP,
        "Own trajectory": gap_figures(own),
        "Paper, cyclic trajectory": paper.CYCLIC_GAP,
        "Cyclic trajectory": gap_figures(cyclic),
    }
    note = (
        f"Prefix less full subset, from the same state; the full subset has {settings.reference_limit_s:g} s."
        " A state is paired if both solves are certified and neither curtails. The gap to the solver's bound"
        " is an upper limit that also covers unpaired states."
    )
    yield rows.table("gap", "Cost of the restriction", note, rows.GAP, columns)
    gaps = {"Own trajectory": gaps_pct(own), "Cyclic trajectory": gaps_pct(cyclic)}
    yield _distributions("gap", "Cost of the restriction", "Gap (%)", gaps)


def _loop(_: Settings, groups: Groups) -> Shown:
    measured = {group: loop_figures(records[-1]["summary"]) for group, records in groups.items()}
    columns = {
        "Paper, full subset": paper.SUBSET_LOOP,
        "Full subset": measured["subset"],
        "Paper, prefix": paper.PREFIX_LOOP,
        "Prefix": measured["prefix"],
        "Cyclic": measured["cyclic"],
        "Fixed string": measured["fixed"],
    }
    note = (
        "SOC deviation is the standard deviation over the cells. The paper ran 20 cells through all of WLTC."
    )
    yield rows.table("loop", "Closed-loop performance", note, rows.LOOP, columns)


def _monte_carlo(settings: Settings, groups: Groups) -> Shown:
    note = (
        f"Seeds 0 to {settings.draws - 1} of the paper's initial distribution."
        " The confidence interval is that of the mean, by bootstrap."
    )
    series = []
    for ranking in get_args(RankingKind):
        draws = [loop_figures(record["summary"]) for record in groups[ranking]]
        spread = {key: over_draws([draw.get(key) for draw in draws]) for key in DRAWN}
        columns: dict[str, Figures] = {"Paper, one draw": paper.PREFIX_LOOP} if ranking == "weighted" else {}
        columns |= {name: {key: spread[key].get(of) for key in DRAWN} for of, name in OVER_DRAWS.items()}
        title = f"Monte Carlo, {ranking} ranking"
        yield rows.table(f"monte-carlo-{ranking}", title, note, rows.picked(DRAWN), columns)
        series.append(_series(ranking, [(d.get("transitions_mean"), d.get("soc_std_mean")) for d in draws]))
    yield Figure(
        key="monte-carlo",
        title="Balance against switching, one point a draw",
        x_label=rows.LOOP["transitions_mean"][0],
        y_label=rows.LOOP["soc_std_mean"][0],
        style="points",
        series=series,
    )


def _sweeps(settings: Settings, groups: Groups) -> Shown:
    def swept(record: Record) -> Figures:
        return {**solver_figures(record["solves"]), **loop_figures(record["summary"])}

    sizes = dict(zip(settings.sizes, map(swept, groups["sizes"]), strict=True))
    note = "The search engine. Pack-voltage limits and demand scale with the count, and given cells repeat."
    yield from _sweep("sizes", "Pack size", "Cells", note, sizes, SWEPT, ("ms_p50", "ms_p95"))
    horizons = dict(zip(settings.horizons, map(swept, groups["horizons"]), strict=True))
    yield from _sweep(
        "horizons", "Horizon", "Stages", "The search engine.", horizons, SWEPT, ("ms_p50", "ms_p95")
    )

    spreads = {
        spread: {
            **gap_figures(_joined(groups[f"spread{at}-pairs"], "pairs")),
            **swept(groups[f"spread{at}"][0]),
        }
        for at, spread in enumerate(settings.spreads)
    }
    note = (
        "The draw of seed 0, with the paper's standard deviations of SOC and SOH multiplied."
        f" The gap is from {settings.few_states} states of each trajectory."
    )
    keys = (*SWEPT, "paired", "gap_mean", "gap_max")
    yield from _sweep("spreads", "Heterogeneity", "Multiple", note, spreads, keys, ("gap_mean", "gap_max"))


def _sweep(
    key: str,
    title: str,
    x_label: str,
    note: str,
    points: Mapping[Any, Figures],
    metrics: Sequence[str],
    plotted: Sequence[str],
) -> Shown:
    labels = rows.picked(metrics)
    yield rows.table(key, title, note, labels, {f"{x_label} {x:g}": figures for x, figures in points.items()})
    series = [_series(labels[name][0], [(x, at.get(name)) for x, at in points.items()]) for name in plotted]
    y_label = "CPU time (ms)" if "ms_p50" in plotted else "Gap (%)"
    yield Figure(key=key, title=title, x_label=x_label, y_label=y_label, series=series)


def _distributions(
    key: str, title: str, x_label: str, samples: Mapping[str, Sequence[float]], log_x: bool = False
) -> Figure:
    shares = np.linspace(0, 100, CURVE_POINTS)
    series = [
        Series(name=name, x=np.percentile(values, shares).tolist(), y=shares.tolist())
        for name, values in samples.items()
        if values
    ]
    return Figure(
        key=key, title=title, x_label=x_label, y_label="At or below (%)", log_x=log_x, series=series
    )


def _series(name: str, points: Sequence[tuple[float | None, float | None]]) -> Series:
    known = [(x, y) for x, y in points if x is not None and y is not None]
    return Series(name=name, x=[x for x, _ in known], y=[y for _, y in known])


def _joined(records: Sequence[Record], key: str) -> list[Record]:
    return [item for record in records for item in record[key]]
