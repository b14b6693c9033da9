import functools
import subprocess

import pytest

from tests.needs import missing
from tests.released.release import COMMITS, unpack


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    return functools.cache(lambda commit: unpack(commit, tmp_path_factory.mktemp("release")))


@pytest.fixture(params=COMMITS)
def release(request, unpacked):
    """Each release in turn, unless the test is marked with `only`."""
    try:
        return unpacked(request.param)
    except (OSError, subprocess.CalledProcessError):
        return missing(f"this clone lacks the release {request.param}: run `git fetch --unshallow`")
