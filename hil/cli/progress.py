"""What the long-running commands show while they work, and how they end when cut short."""

from firmware_bridge.progress import progress_bar

__all__ = ["INTERRUPTED", "progress_bar"]

INTERRUPTED = 130
"""The exit status after Ctrl-C or SIGTERM."""
