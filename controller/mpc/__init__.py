"""The control problem: pack model, ranking, plans and their check."""
