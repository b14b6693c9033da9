"""Cython and the C compiler, run on a copy of each unit's source."""

import ast
import fcntl
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from graphlib import TopologicalSorter
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from firmware_bridge.compiled.units import HERE, ROOT, Unit, mode

# With no fused multiply-add and no fast-math, every processor rounds as Python does, so recordings replay.
_FLAGS = ["-shared", "-fPIC", "-O2", "-s", "-DNDEBUG", "-fwrapv", "-fno-math-errno", "-ffp-contract=off"]
_INCLUDE = ["-I", sysconfig.get_path("include"), "-I", sysconfig.get_path("platinclude")]
_NATIVE = "firmware_bridge.compiled.native"


def build(units: Iterable[Unit], suffix: str = EXTENSION_SUFFIXES[0]) -> list[Path]:
    """Compile those that are not yet, and return the extensions: none, if there is no compiler."""
    targets = {unit: unit.extension(suffix) for unit in units}
    missing = [unit for unit, target in targets.items() if not target.exists()]
    if missing and not _compiler():
        return []
    missing.sort(key=lambda unit: -len(unit.sources))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda unit: _build_once(unit, targets[unit], suffix), missing))
    return list(targets.values())


@cache
def _compiler() -> list[str]:
    """The command of a C compiler that finds Python's headers, or nothing."""
    for command in [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "cc", "clang"]:
        words = shlex.split(command)
        probe = [*words, *_INCLUDE, "-fsyntax-only", "-x", "c", "-"]
        if shutil.which(words[0]):
            tried = subprocess.run(probe, input=b"#include <Python.h>\n", capture_output=True)
            if tried.returncode == 0:
                return words
    return []


def _build_once(unit: Unit, target: Path, suffix: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another process may be building the same
        if not target.exists():
            if sys.stderr.isatty():
                print(f"Compiling {unit.name}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=target.parent) as folder:
                built = _compile(unit, Path(folder))
                if unit.extension(suffix) != target:
                    raise ImportError(f"{unit.name} was edited while it was compiled; try again")
                built.replace(target)
        Path(lock.name).unlink(missing_ok=True)


def _compile(unit: Unit, folder: Path) -> Path:
    (folder / "unit.pyx").write_text(_gather(unit, folder))
    shutil.copy(HERE / "native.pxd", folder)
    for command in (
        [sys.executable, "-m", "cython", "-3", "--module-name", unit.name, "unit.pyx"],
        [*_compiler(), *_FLAGS, *_INCLUDE, "unit.c", "-o", "unit.so", "-lm"],
    ):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise ImportError(f"{unit.name} does not compile:\n{done.stdout}{done.stderr}")
    return folder / "unit.so"


def _gather(unit: Unit, folder: Path) -> str:
    """Copy the modules, less their imports of one another, and return a file that includes them in order."""
    needs: dict[str, list[str]] = {}
    defined: dict[str, str] = {}
    headers = set()
    for module, path in unit.sources.items():
        text = path.read_text(encoding="utf-8").replace(f"from {_NATIVE} ", "from cython.cimports.native ")
        lines = text.split("\n")
        headers.add(lines[0])
        needs[module] = []
        for node in ast.parse(text, path).body:
            if isinstance(node, ast.ImportFrom) and node.module in unit.sources:
                needs[module].append(node.module)
                for line in range(node.lineno - 1, node.end_lineno or 0):
                    lines[line] = ""  # so that tracebacks keep their line numbers
            elif (name := _defines(node)) and defined.setdefault(name, module) != module:
                raise ImportError(f"{module} and {defined[name]} are one unit, and both define {name}")
        copy = folder / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text("\n".join(lines), encoding="utf-8")
    if len(headers) > 1:
        raise ImportError(f"the modules of {unit.name} differ in their first line")
    header = headers.pop()
    if mode() == "checked":
        header = header.replace("check=False", "check=True")
    order = TopologicalSorter(needs).static_order()
    return "\n".join([header, *(f'include "{unit.sources[name].relative_to(ROOT)}"' for name in order), ""])


def _defines(node: ast.stmt) -> str | None:
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return None
