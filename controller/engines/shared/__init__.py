"""What both engines stand on: boxes of plans, the rows that bound them, exact currents and relaxed plans."""
