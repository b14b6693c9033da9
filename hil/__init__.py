"""Plant simulator, faults, studies, benchmarks and reports."""
