"""What tests need from outside the checkout. If it is missing they fail in CI, and skip elsewhere."""

import os
import shutil
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"
"""Other people's data, kept beside the checkout. Mark each test that reads it with `needs_shared`."""


def missing(reason):
    __tracebackhide__ = True
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def needs_shared(*paths):
    """A mark for a test, or a module's `pytestmark`. Each path is relative to `SHARED`, or lies in it."""
    return pytest.mark.needs_files(*(SHARED / path for path in paths))


def tool(name):
    """The path of a program."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return found or missing(f"{name} is missing: `make test` installs it")
