"""Per-cell SOC, for a BMS that reports none."""
