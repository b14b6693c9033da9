"""What runs on the gateway: pack model, ranking, engines, supervisor and service."""

import firmware_bridge.compiled  # noqa: F401 (its import hook finds the compiled modules)
