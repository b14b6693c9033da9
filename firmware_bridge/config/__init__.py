"""One TOML file configures everything. Each package extends the schema of the one below it."""

from firmware_bridge.config.loader import load
from firmware_bridge.config.root import PackConfig

__all__ = ["PackConfig", "load"]
