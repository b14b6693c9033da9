"""The `gurobi` engine: the compact MICP, the process that solves it, and its supervisor."""
