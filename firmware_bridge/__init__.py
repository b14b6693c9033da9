"""The pack's side: CAN protocol, interlocks, switch drivers and the C node."""

import firmware_bridge.compiled  # noqa: F401 (its import hook finds the compiled modules)
