"""The real bridge in simulated time, wired to a simulated pack by GPIO lines, a BMS and a converter."""
