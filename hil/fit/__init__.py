"""From cycler logs to a description of the cell."""
