"""The engines that choose how many of the top-ranked cells to engage."""
