"""Ranked-prefix MPC for battery packs in which every series cell can be bypassed."""
