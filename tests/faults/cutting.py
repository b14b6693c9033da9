"""Every way to take half of a rule away, found in the rule's own source so that none is forgotten."""

import ast
import copy
import importlib
import math
import re
import sys
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

from firmware_bridge.compiled import native
from firmware_bridge.node.curves import Curve
from firmware_bridge.node.settings import Settings, Span
from hil.faults.reader import shipped
from tests.faults.removals import wrapped
from tests.faults.running import run_shipped

ROOT = Path(__file__).parents[2]
RULES = (
    "firmware_bridge.node.interlocks",
    "firmware_bridge.node.trips",
    "firmware_bridge.node.tracking",
    "firmware_bridge.node.sensors",
    "firmware_bridge.node.readings",
    "controller.gateway.leading",
    "controller.gateway.plausibility",
)
AMONG_OTHER_CODE = {
    "firmware_bridge.node.node": ("_may_connect", "_holds", "_watch_for_short", "_set_converter"),
    "firmware_bridge.node.relays": ("watch",),
}
"""The rules in modules that also do other work."""
_OBJECTS = re.compile(r"\w+ \|=|return (True|NodeFault|Verdict\(None|current_a [<>])")
"""How a statement begins that raises a fault or holds something back."""
_DIRECTION = re.compile(r"charging|current_a > 0")


class Cut(NamedTuple):
    """`function` of `module`, or of its class `owner`, with `new` in the place of `old`."""

    module: str
    owner: str | None
    function: ast.FunctionDef
    old: ast.expr
    new: ast.expr

    def patches(self):
        module, made = importlib.import_module(self.module), {}
        names = vars(native) | vars(module)  # compiled, a module lacks the names that it takes from `native`
        function = copy.deepcopy(self.function, {id(self.old): self.new})
        code = ast.fix_missing_locations(ast.Module([function], []))
        exec(compile(code, self.module, "exec"), names, made)
        return [(getattr(module, self.owner) if self.owner else module, function.name, made[function.name])]


class Widening(NamedTuple):
    """One end of a span of the node's settings moved out of reach, or one of its curves emptied."""

    field: str
    widen: object

    def patches(self):
        def from_config(real, config):
            settings = real(config)
            return replace(settings, **{self.field: self.widen(getattr(settings, self.field))})

        return wrapped(Settings, "from_config", from_config)


@cache
def halves():
    """By name, such as `trips.cell_voltage without charging`."""
    found = {}
    for name, half in [
        *(pair for module in (*RULES, *AMONG_OTHER_CODE) for pair in _cuts(module)),
        *_widenings(),
    ]:
        alike = sum(known.partition(" #")[0] == name for known in found)
        found[f"{name} #{alike + 1}" if alike else name] = half
    return found


def _cuts(module):
    tree = ast.parse((ROOT / f"{module.replace('.', '/')}.py").read_text())
    for top in tree.body:
        owner, body = (top.name, top.body) if isinstance(top, ast.ClassDef) else (None, [top])
        for function in (each for each in body if isinstance(each, ast.FunctionDef)):
            is_rule = module in RULES or function.name in AMONG_OTHER_CODE[module]
            for node in ast.walk(function) if is_rule else ():
                for words, old, new in _weakened(node):
                    place = f"{module.rpartition('.')[2]}.{function.name}"
                    yield f"{place} {words}", Cut(module, owner, function, old, new)


def _weakened(node):
    match node:
        case ast.BoolOp(op, values):
            for gone in (value for value in values if ":=" not in ast.unparse(value)):
                rest = [value for value in values if value is not gone]
                yield f"without {ast.unparse(gone)}", node, ast.BoolOp(op, rest) if rest[1:] else rest[0]
        case ast.If(test, [act], []) if _OBJECTS.match(ast.unparse(act)):
            yield f"never {ast.unparse(test)}", test, ast.Constant(False)
        case ast.IfExp(test) if _DIRECTION.fullmatch(ast.unparse(test)):
            yield f"never {ast.unparse(node.body)}", test, ast.Constant(False)
            yield f"never {ast.unparse(node.orelse)}", test, ast.Constant(True)
        case ast.Compare(low, [first, second], [middle, high]):
            lower, upper = ast.Compare(low, [first], [middle]), ast.Compare(middle, [second], [high])
            yield f"without {ast.unparse(lower)}", node, upper
            yield f"without {ast.unparse(upper)}", node, lower
        case ast.Call(ast.Name("abs"), [value]):
            yield f"only positive {ast.unparse(value)}", node, value
            yield f"only negative {ast.unparse(value)}", node, ast.UnaryOp(ast.USub(), value)
        case ast.Compare(ast.Call(ast.Name("max"), [one, other]) as call):
            yield f"without {ast.unparse(one)}", call, other
            yield f"without {ast.unparse(other)}", call, one


def _widenings():
    for field in fields(Settings):
        if field.type == Span:
            yield f"no lower {field.name}", Widening(field.name, lambda span: (-math.inf, span[1]))
            yield f"no upper {field.name}", Widening(field.name, lambda span: (span[0], math.inf))
        elif field.type == Curve and "_a_by_" in field.name:
            yield f"no {field.name}", Widening(field.name, lambda _: ())


def findings_without(half, scenario):
    with pytest.MonkeyPatch.context() as patching:
        for patch in halves()[half].patches():
            patching.setattr(*patch)
        return run_shipped(scenario).findings


if __name__ == "__main__":
    for half in sys.argv[1:]:
        print(half, "fails", next((name for name in shipped() if findings_without(half, name)), "nothing"))
