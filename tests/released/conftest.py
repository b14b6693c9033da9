import os
import subprocess

import pytest

from tests.released.release import COMMIT, unpack


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    try:
        return unpack(tmp_path_factory.mktemp("release"))
    except (OSError, subprocess.CalledProcessError):
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        return missing(f"the released commit {COMMIT} is not in this clone: run `git fetch --unshallow`")
