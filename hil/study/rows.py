"""What each metric is called in a table, and how many decimals it shows."""

from collections.abc import Iterable, Mapping

from hil.study.paper import Figures
from hil.study.result import Row, Table

Labels = Mapping[str, tuple[str, int]]

SOLVER: Labels = {
    "solves": ("Solves", 0),
    "ms_p50": ("Time, median (ms)", 2),
    "ms_p95": ("Time, p95 (ms)", 2),
    "ms_max": ("Time, maximum (ms)", 2),
    "speedup_p50": ("Speed-up, median", 1),
    "speedup_p95": ("Speed-up, p95", 1),
    "speedup_max": ("Speed-up, maximum", 1),
    "root_pct": ("Ended at the root (%)", 2),
    "nodes_p50": ("Nodes, median", 0),
    "nodes_p95": ("Nodes, p95", 0),
    "nodes_max": ("Nodes, maximum", 0),
    "certified_pct": ("Certified (%)", 2),
    "open_gap_pct": ("Open gap if not, median (%)", 3),
}
GAP: Labels = {
    "states": ("States solved", 0),
    "paired": ("States paired", 0),
    "paired_pct": ("States paired (%)", 2),
    "objective": ("Extra cost", 5),
    "soh": ("Extra health cost", 5),
    "soc": ("Extra balancing cost", 5),
    "curtailment": ("Extra curtailment cost", 5),
    "gap_mean": ("Gap, mean (%)", 4),
    "gap_p50": ("Gap, median (%)", 4),
    "gap_p95": ("Gap, p95 (%)", 4),
    "gap_max": ("Gap, maximum (%)", 4),
    "bounded": ("States with a bound", 0),
    "ceiling_mean": ("Gap to the bound, mean (%)", 4),
}
LOOP: Labels = {
    "objective": ("Objective", 4),
    "soh": ("Health cost", 4),
    "soc": ("Balancing cost", 4),
    "curtailment": ("Curtailment cost", 4),
    "curtailed_pct": ("Curtailed steps (%)", 4),
    "soc_std_mean": ("SOC deviation, mean (pp)", 4),
    "soc_std_p95": ("SOC deviation, p95 (pp)", 4),
    "soc_std_max": ("SOC deviation, maximum (pp)", 4),
    "error_p50": ("Tracking error, median (%)", 4),
    "error_p99": ("Tracking error, p99 (%)", 4),
    "error_max": ("Tracking error, maximum (%)", 4),
    "engaged_fraction": ("Engaged fraction", 4),
    "transitions_mean": ("Transitions a step, mean", 4),
    "transitions_p95": ("Transitions a step, p95", 0),
    "limits_broken": ("Steps that break a limit", 0),
}
ENERGY: Labels = {
    "out_wh": ("Energy out (Wh)", 2),
    "fixed_out_wh": ("Energy out of a fixed string (Wh)", 2),
    "in_wh": ("Energy in (Wh)", 2),
    "shortfall_wh": ("Shortfall (Wh)", 2),
    "cell_loss_wh": ("Lost in the cells (Wh)", 2),
    "switch_loss_wh": ("Lost in the switches (Wh)", 2),
    "round_trip_pct": ("Round-trip efficiency (%)", 2),
    "busiest_switch": ("Operations of the busiest switch", 0),
    "final_spread_pp": ("SOC spread at the end (pp)", 2),
    "limits_broken": LOOP["limits_broken"],
}


def picked(keys: Iterable[str]) -> Labels:
    """Where two tables share a key, the closed loop's meaning is taken."""
    every = {**GAP, **SOLVER, **LOOP, **ENERGY}
    return {key: every[key] for key in keys}


def table(key: str, title: str, note: str, labels: Labels, columns: Mapping[str, Figures]) -> Table:
    rows = [
        Row(
            key=metric, label=label, decimals=decimals, values=[each.get(metric) for each in columns.values()]
        )
        for metric, (label, decimals) in labels.items()
    ]
    return Table(key=key, title=title, note=note, columns=list(columns), rows=rows)
