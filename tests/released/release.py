"""The released packrank, taken from this repository's history and run in processes of its own."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

COMMIT = "7c1172b"
ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "data" / "released"
STUDY = ("--only", "monte-carlo", "--draws", "2", "--steps", "15", "--solver", "scip", "--jobs", "1")
"""The options that the stored study was started with."""


@dataclass(frozen=True)
class Tree:
    """One version's sources."""

    root: Path

    def start(self, *arguments, **options):
        """Python, importing packrank from this tree alone."""
        environment = os.environ | {"PYTHONPATH": str(self.root), "OPENBLAS_NUM_THREADS": "1"}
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


def unpack(folder):
    """Raises OSError or CalledProcessError where the history is not at hand."""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return Tree(folder)
