"""Each released packrank, taken from this repository's history and run in processes of its own."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest

FIRST, SECOND = COMMITS = "7c1172b", "5401547"
ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "data" / "released"
STUDY = ("--only", "monte-carlo", "--draws", "2", "--steps", "15", "--solver", "scip", "--jobs", "1")
"""The options that the stored studies were started with."""
METADATA = {
    "METADATA": "Metadata-Version: 2.1\nName: packrank\nVersion: 0.1.0\n",
    "entry_points.txt": "[can.interface]\npackrank_ipc = firmware_bridge.bus.ipc:IpcBus\n",
}
"""What installing a release would add. Both take their version from it."""


@dataclass(frozen=True)
class Tree:
    """One version's sources."""

    root: Path
    commit: str | None = None

    @property
    def stored(self):
        """The files that `write_stored.py` had this release write."""
        return STORED / self.commit

    def start(self, *arguments, **options):
        """Python, importing packrank from this tree alone."""
        environment = os.environ | {"PYTHONPATH": str(self.root), "OPENBLAS_NUM_THREADS": "1"}
        if self.commit:  # compiling a release would take minutes
            environment["PACKRANK_COMPILED"] = "no"
        return subprocess.Popen([sys.executable, "-P", *map(str, arguments)], env=environment, **options)

    def python(self, *arguments, cwd=None, codes=(0,)):
        with self.start(
            *arguments, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as run:
            output, errors = run.communicate()
        assert run.returncode in codes, errors
        return output

    def packrank(self, *words, **options):
        return self.python("-m", "controller", *words, **options)


THIS = Tree(ROOT)


def only(commit):
    """Marks a test of something that one release alone had."""
    return pytest.mark.parametrize("release", [commit], indirect=True)


def unpack(commit, folder):
    """Raises OSError or CalledProcessError where the history is not at hand."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    (installed := folder / "packrank-0.1.0.dist-info").mkdir()
    for name, text in METADATA.items():
        (installed / name).write_text(text)
    return Tree(folder, commit)
