"""Plant simulator, faults, studies, benchmarks and reports."""

import firmware_bridge.compiled  # noqa: F401 (its import hook finds the compiled modules)
