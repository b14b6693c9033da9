"""mutmut's mutants of a source file, each of which can be put into the running program."""

import contextlib
import difflib
import importlib
import inspect
import re
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import SimpleNamespace

import libcst

# mutmut reads its settings from the working folder.
with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
    Path("src").mkdir()
    from mutmut.configuration import config
    from mutmut.mutation.file_mutation import create_mutations

    config()


@dataclass(frozen=True)
class Mutant:
    name: str
    """The file, the function and the changed text, so that it outlasts edits elsewhere."""
    path: Path
    line: int
    function: str
    source: str
    original: str

    def apply(self):
        """For good, so call it in a forked process."""
        module = importlib.import_module(".".join(self.path.with_suffix("").parts))
        live = module
        for part in self.function.split("."):
            live = vars(live)[part]
        live = inspect.unwrap(getattr(live, "fget", None) or getattr(live, "func", live))
        made = {}
        exec(self.source, vars(module), made)
        (mutated,) = made.values()
        for part in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(live, part, getattr(mutated, part))


def leave_uncompiled(package):
    """Only source can be mutated. The rest stays compiled, for speed."""
    importlib.import_module("firmware_bridge")  # which installs the finder that this one goes in front of

    def find_spec(name, path, target=None):
        return PathFinder.find_spec(name, path) if name.startswith(f"{package}.") else None

    sys.meta_path.insert(0, SimpleNamespace(find_spec=find_spec))


def _change(before, after):
    lines = list(difflib.unified_diff(before.splitlines(), after.splitlines(), n=0))[2:]
    added, removed = (" ".join(x[1:].strip() for x in lines if x[0] == sign) for sign in "+-")
    return added or f"without {removed}"


def mutants_of(path):
    # mutmut passes over whatever is decorated, which would spare every property and dataclass.
    module, mutations, *_ = create_mutations(str(path), re.sub(r"(?m)^( *)@", r"\1# @", path.read_text()))
    classes = [node for node in module.body if isinstance(node, libcst.ClassDef)]
    prefixes = {method: f"{owner.name.value}." for owner in classes for method in owner.body.body}
    seen = Counter()
    for mutation in mutations:
        function = mutation.contained_by_top_level_function
        if not isinstance(function, libcst.FunctionDef):
            continue
        source = module.code_for_node(function.deep_replace(mutation.original_node, mutation.mutated_node))
        qualified = prefixes.get(function, "") + function.name.value
        original = module.code_for_node(function)
        name = f"{path.name} {qualified}: {_change(original, source)}"
        seen[name] += 1
        suffix = f" ({seen[name]})" if seen[name] > 1 else ""
        yield Mutant(name + suffix, path, mutation.source_span.start_line, qualified, source, original)
