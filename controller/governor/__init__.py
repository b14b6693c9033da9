"""What each cell may carry at this moment, and so which problem the optimiser is given.

The paper's problem has no solution for a pack that is empty, full, cold or hot. The governor works out the
limits that give it one. It never names a string or a count.
"""
