"""Commands on the machine that runs the tests, and a cache for what is slow to build."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "packrank-system-tests"


def run(*command, check=True, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not check or result.returncode == 0, f"{command}\n{result.stdout[-3000:]}\n{result.stderr[-3000:]}"
    return result


def cached(name, recipe, build):
    """The folder that `build(folder)` fills. It is built again whenever the file `recipe` changes."""
    folder = CACHE / f"{name}-{hashlib.sha256(Path(recipe).read_bytes()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            for stale in CACHE.glob(f"{name}-*"):
                run("rm", "-rf", "--one-file-system", stale)
            draft = folder.with_suffix(".part")
            draft.mkdir()
            build(draft)
            shutil.move(draft, folder)
    return folder
