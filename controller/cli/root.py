"""The root command's first address, which installed scripts still import. It lives in `packrank.cli`."""

from packrank.cli import COMMANDS, main

__all__ = ["COMMANDS", "main"]
