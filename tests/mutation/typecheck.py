"""Which mutants strict mypy rejects. One run judges them all, each as a copy beside its function."""

import ast
import json
import re
import subprocess
import sys
import tempfile
import textwrap
from collections import defaultdict
from pathlib import Path


def _with_copies(path, mutants):
    """The file's text, and for each copy's line the mutant and whether the copy is the mutated one."""
    text = path.read_text()
    ends = {node.name: node.end_lineno for node in ast.parse(text).body if isinstance(node, ast.ClassDef)}
    after = defaultdict(list)
    for mutant in mutants:
        owner, _, _ = mutant.function.rpartition(".")
        after[ends.get(owner, text.count("\n"))].append((mutant, "    " if owner else ""))
    lines, copy_at = [], {}
    for number, line in enumerate(text.splitlines(), 1):
        lines.append(line)
        for mutant, indent in sorted(after[number], key=lambda entry: not entry[1]):
            for mutated, source in (False, mutant.original), (True, mutant.source):
                source = re.sub(r"def \w+", f"def copy_{len(lines)}", source, count=1)
                for copied in textwrap.indent(
                    source.replace("# @classmethod", "@classmethod"), indent
                ).splitlines():
                    lines.append(copied)
                    copy_at[len(lines)] = mutant, mutated
    return "\n".join(lines) + "\n", copy_at


def ill_typed(mutants):
    """Those with an error that an unmutated copy does not have."""
    paths = sorted({mutant.path for mutant in mutants})
    if not paths:
        return []
    copy_at, errors = {}, defaultdict(set)
    command = [sys.executable, "-m", "mypy", "--output=json", "--cache-dir=out/mutation-mypy", *paths]
    with tempfile.TemporaryDirectory() as folder:
        for path in paths:
            text, copy_at[path] = _with_copies(path, [mutant for mutant in mutants if mutant.path == path])
            Path(folder, path.name).write_text(text)
            command += ["--shadow-file", path, Path(folder, path.name)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode > 1:
        raise SystemExit(f"mypy could not check the mutants:\n{done.stdout}{done.stderr}")
    for error in map(json.loads, done.stdout.split("\n")[:-1] if done.returncode else []):
        copy = copy_at.get(Path(error["file"]), {}).get(error["line"])
        errors[copy].add(re.sub(r"copy_\d+|line \d+", "", error["message"]))
    return [mutant for mutant in mutants if errors[mutant, True] - errors[mutant, False]]
