"""Puts the compiled modules in the wheel. With no C compiler it is pure Python, and runs uncompiled."""

import os
import sys
import sysconfig
from importlib.machinery import EXTENSION_SUFFIXES

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileHook(BuildHookInterface):
    def initialize(self, version, build_data):
        sys.path.insert(0, self.root)
        from firmware_bridge.compiled.build import build
        from firmware_bridge.compiled.units import INSTALLED, ROOT, units

        # To build for another processor, PACKRANK_ARCH names it and CC is a cross-compiler.
        own = sysconfig.get_platform().rpartition("-")[2]
        arch = os.environ.get("PACKRANK_ARCH") or own
        extensions = build(units().values(), EXTENSION_SUFFIXES[0].replace(own, arch))
        if version == "editable" or not extensions:
            return
        for path in extensions:
            build_data["force_include"][str(path)] = str(INSTALLED.relative_to(ROOT) / path.name)
        python = f"cp{sys.version_info.major}{sys.version_info.minor}"
        build_data.update(pure_python=False, tag=f"{python}-{python}{sys.abiflags}-linux_{arch}")
