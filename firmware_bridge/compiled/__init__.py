"""Runs the modules that ask for it as machine code, compiled by Cython from the same typed Python.

A module asks with a first line that starts `# cython:`. A build is named by a hash of its source, so a stale
one is never found: a checkout then compiles on import, and anything else runs the source as it stands.

`PACKRANK_COMPILED=no` runs the source regardless, and `=checked` compiles with every index checked.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from firmware_bridge.compiled.units import IN_CHECKOUT, PACKAGES, Unit, mode, units


def status() -> str:
    """Which form of the code is in use, for people to read."""
    if mode() == "no":
        return "uncompiled (PACKRANK_COMPILED=no)"
    if not all(_extension(unit) for unit in set(units().values())):
        return "uncompiled (no C compiler or Python headers at installation)"
    return "compiled, with bounds checks" if mode() == "checked" else "compiled"


def is_compiled() -> bool:
    return status().startswith("compiled")


def _extension(unit: Unit) -> Path | None:
    path = unit.extension()
    if IN_CHECKOUT and not path.exists():
        from firmware_bridge.compiled.build import build

        with suppress(OSError):  # the checkout may be read-only
            build([unit])
    return path if path.exists() else None


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] not in PACKAGES or mode() == "no":
            return None
        unit = units().get(name)
        if unit is None or (extension := _extension(unit)) is None:
            return None
        loader = ExtensionFileLoader(unit.name, str(extension))
        if name == unit.name:
            return spec_from_file_location(name, extension, loader=loader)
        return spec_from_file_location(name, unit.sources[name], loader=_Member(loader))


class _Member(Loader):
    """Gives a module the names of the extension into which it was compiled with others."""

    def __init__(self, whole: ExtensionFileLoader) -> None:
        self._whole = whole

    def exec_module(self, module: ModuleType) -> None:
        name = self._whole.name
        if name not in sys.modules:
            sys.modules[name] = module_from_spec(ModuleSpec(name, self._whole, origin=self._whole.path))
            self._whole.exec_module(sys.modules[name])
        vars(module).update({k: v for k, v in vars(sys.modules[name]).items() if not k.startswith("__")})


sys.meta_path.insert(0, _Finder())
