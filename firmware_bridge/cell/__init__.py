"""One description of a cell, for the estimator, the planner and the built-in plant."""
