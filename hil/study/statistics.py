"""From the jobs' records to the paper's metrics (section V). One with no data is None or absent."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from controller.mpc.plan import Costs
from hil.sim.metrics import CURTAILED_A, Distribution
from hil.study.measure import Record
from hil.study.paper import Figures

RESAMPLES = 10_000


def solver_figures(solves: Sequence[Record], baseline: Figures | None = None) -> Figures:
    """A speed-up is the baseline's time over this one's, at the same percentile."""
    open_gaps = [
        100 * (1 - solve["bound"] / _objective(solve))
        for solve in solves
        if not solve["certified"] and solve.get("bound") is not None and _objective(solve)
    ]
    figures = {
        "solves": len(solves),
        **_distribution("ms", [solve["ms"] for solve in solves if solve["ms"] is not None]),
        **_distribution("nodes", [solve["nodes"] for solve in solves]),
        "root_pct": _mean([100 * (solve["nodes"] <= 1) for solve in solves]),
        "certified_pct": _mean([100 * solve["certified"] for solve in solves]),
        "open_gap_pct": float(np.median(open_gaps)) if open_gaps else None,
    }
    for level in ("p50", "p95", "max"):
        theirs, ours = (baseline or {}).get(f"ms_{level}"), figures.get(f"ms_{level}")
        figures[f"speedup_{level}"] = theirs / ours if theirs and ours else None
    return figures


def paired(pairs: Sequence[Record]) -> list[Record]:
    """The states at which both solves are certified and uncurtailed, and the reference costs something."""
    return [
        pair
        for pair in pairs
        if all(solve["certified"] and solve["slack_a"] <= CURTAILED_A for solve in pair.values())
        and _objective(pair["subset"])
    ]


def gaps_pct(pairs: Sequence[Record]) -> list[float]:
    return [100 * (_objective(pair["prefix"]) / _objective(pair["subset"]) - 1) for pair in paired(pairs)]


def gap_figures(pairs: Sequence[Record]) -> Figures:
    kept = paired(pairs)
    # The solver's bound holds whether or not it closed the gap, so it also speaks for the unpaired states.
    bounded = [pair for pair in pairs if (pair["subset"]["bound"] or 0) > 0 and pair["prefix"]["certified"]]
    return {
        "states": len(pairs),
        "paired": len(kept),
        "paired_pct": 100 * len(kept) / len(pairs) if pairs else None,
        "objective": _mean([_objective(pair["prefix"]) - _objective(pair["subset"]) for pair in kept]),
        **{
            name: _mean([pair["prefix"]["costs"][name] - pair["subset"]["costs"][name] for pair in kept])
            for name in Costs._fields
        },
        **_distribution("gap", gaps_pct(pairs)),
        "bounded": len(bounded),
        **_distribution(
            "ceiling", [100 * (_objective(p["prefix"]) / p["subset"]["bound"] - 1) for p in bounded]
        ),
    }


def loop_figures(summary: Record) -> Figures:
    spreads = {"soc_std": "soc_std_pp", "error": "tracking_error_pct", "transitions": "transitions"}
    return {
        **{key: summary[key] for key in ("objective", "engaged_fraction", "certified_pct", "limits_broken")},
        **summary["costs"],
        **energy_figures(summary),
        "curtailed_pct": 100 * summary["curtailed_steps"] / summary["active_steps"],
        **{
            f"{name}_{level}": value
            for name, key in spreads.items()
            for level, value in (summary[key] or {}).items()
        },
    }


def energy_figures(summary: Record) -> Figures:
    """A job that an earlier version saved may lack some of these."""
    return {
        **summary.get("energy", {}),
        **{
            key: summary.get(key)
            for key in ("round_trip_pct", "shortfall_wh", "final_spread_pp", "limits_broken")
        },
        "busiest_switch": (summary.get("busiest_switch") or {}).get("operations"),
    }


def over_draws(values: Sequence[float | None]) -> Mapping[str, float]:
    """The mean with its 95 % confidence interval, by a seeded percentile bootstrap, and the range."""
    draws = np.array([value for value in values if value is not None], dtype=float)
    if not draws.size:
        return {}
    means = np.random.default_rng(0).choice(draws, (RESAMPLES, draws.size)).mean(axis=1)
    low, high = np.percentile(means, [2.5, 97.5]).tolist()
    least, median, most = np.percentile(draws, [0, 50, 100]).tolist()
    return {
        "mean": float(draws.mean()),
        "low": low,
        "high": high,
        "min": least,
        "median": median,
        "max": most,
    }


def _objective(solve: Record) -> float:
    return float(sum(solve["costs"].values()))


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _distribution(name: str, values: Sequence[float]) -> dict[str, float | None]:
    distribution = Distribution.of(values)
    return {f"{name}_{level}": v for level, v in asdict(distribution).items()} if distribution else {}
