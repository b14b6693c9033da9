"""The figures that Škegro, Wik and Zou publish: 20 cells, WLTC, Gurobi 13 on four threads."""

from collections.abc import Mapping

Figures = Mapping[str, float | None]


def _columns(rows: Mapping[str, tuple[float | None, float | None]]) -> tuple[Figures, Figures]:
    return {key: row[0] for key, row in rows.items()}, {key: row[1] for key, row in rows.items()}


# Table II, and the text below it.
SUBSET_SOLVES, PREFIX_SOLVES = _columns(
    {
        "solves": (1800, 1800),
        "ms_p50": (218.9, 58.6),
        "ms_p95": (1002.2, 74.8),
        "ms_max": (1016.3, 105.3),
        "speedup_p50": (None, 3.7),
        "speedup_p95": (None, 13.4),
        "speedup_max": (None, 9.7),
        "root_pct": (79.11, 100.0),
        "nodes_p50": (1, 1),
        "nodes_p95": (736, 1),
        "nodes_max": (1763, 1),
        "certified_pct": (77.83, 100.0),
        "open_gap_pct": (1.239, None),
    }
)

# Table III.
OWN_GAP, CYCLIC_GAP = _columns(
    {
        "states": (1800, 1800),
        "paired": (1603, 1571),
        "paired_pct": (89.06, 87.28),
        "objective": (0.01464, 0.00789),
        "soh": (0.01496, 0.00807),
        "soc": (-0.00032, -0.00018),
        "gap_mean": (0.2552, 0.1379),
        "gap_p50": (0.2484, 0.1376),
        "gap_p95": (0.6295, 0.3470),
        "gap_max": (0.8311, 0.4672),
    }
)

# Table IV.
SUBSET_LOOP, PREFIX_LOOP = _columns(
    {
        "objective": (5.8505, 5.7720),
        "soh": (5.7633, 5.7705),
        "soc": (0.0848, 0.0014),
        "curtailment": (0.0025, 0.0),
        "curtailed_pct": (0.1667, 0.0),
        "soc_std_mean": (0.8150, 0.0932),
        "soc_std_p95": (1.2633, 0.1433),
        "soc_std_max": (1.3720, 0.2304),
        "error_p50": (0.0154, 0.0157),
        "error_p99": (0.0290, 0.0289),
        "error_max": (0.9826, 0.0421),
        "engaged_fraction": (0.7074, 0.7068),
        "transitions_mean": (1.8410, 6.3513),
        "transitions_p95": (10, 12),
    }
)
