"""What the pack can do at this moment, and so which problem the planner is given.

The paper's problem has no solution for a pack that is empty, full, cold or hot. The governor clips the
request to what the cells allow and leaves out those that cannot carry it, so that the problem has one.
Far from every limit it changes nothing.
"""
