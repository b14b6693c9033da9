"""Prints, as JSON, what programs can rely on in whichever packrank is imported."""

import inspect
import json
from importlib import import_module
from importlib.util import find_spec

import cantools
import click
from pydantic import BaseModel

from controller.cli.root import main
from firmware_bridge.protocol import DBC_PATH
from hil.config import SimConfig

CODECS = [
    f"{kind}{role}" for kind in ("State", "Command", "Status", "Request") for role in ("Encoder", "Assembler")
]
IN_THE_MANUAL = {
    "controller.recorder": ["read_steps"],
    "firmware_bridge.config.loader": ["override"],
    "firmware_bridge.protocol": ["PackState", "Command", "Status", "PowerRequest", "Frame", *CODECS],
    "hil.config": ["load_sim_config", "with_cells"],
    "hil.inputs.cells": ["draw_cells"],
    "hil.inputs.demand": ["wltc"],
    "hil.sim": ["open_loop", "run"],
}
SINCE_THE_SECOND = find_spec("controller.monitor") is not None


def commands():
    context = click.Context(main)
    for name in ("", *main.list_commands(context)):
        command = main.get_command(context, name) if name else main
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        yield "offered", f"packrank {name}"
        for parameter in command.params:
            words = [f"argument {arguments.index(parameter)}"] if parameter in arguments else parameter.opts
            for word in (*words, *parameter.secondary_opts):
                flag = getattr(parameter, "is_flag", False)
                yield "offered", f"packrank {name} {word}" + (" (flag)" if flag else "")
                for choice in getattr(parameter.type, "choices", ()):
                    yield "offered", f"packrank {name} {word} {choice}"
                if parameter.required:
                    yield "required", f"packrank {name} {word}"


def python_names():
    for module, names in IN_THE_MANUAL.items():
        for name in names:
            yield from signature(f"{module}.{name}", getattr(import_module(module), name))


def public_api():
    import packrank

    yield from (("offered", f"packrank.{name}") for name in packrank.__all__)
    yield from (("offered", f"packrank.Decision.{name}") for name in packrank.Decision.__annotations__)
    yield from signature("packrank.load_config", packrank.load_config)
    for owner in (packrank.Controller, packrank.Cells):
        yield from signature(f"packrank.{owner.__name__}", owner)
        for name, method in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith("_"):
                yield from signature(f"packrank.{owner.__name__}.{name}", method)
    yield from (("required", f"packrank.Cells defines {name}") for name in packrank.Cells.__abstractmethods__)


def signature(name, function):
    yield "offered", name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield "offered", f"{name} {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield "offered", f"{name} {each.name} at {place}"
        if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield "required", f"{name} {each.name}"


def frames():
    for message in cantools.database.load_file(DBC_PATH).messages:
        yield "offered", f"frame {message.name} {message.frame_id:#x}, {message.length} bytes"
        for s in message.signals:
            layout = (s.start, s.length, s.byte_order, s.is_signed, s.scale, s.offset, s.unit)
            yield "offered", f"frame {message.name} {s.name} {layout}"
            for value, meaning in (s.choices or {}).items():
                yield "offered", f"frame {message.name} {s.name} {value} is {meaning}"


def keys(section=SimConfig, above=""):
    for name, field in section.model_fields.items():
        key = f"{above}{field.alias or name}"
        yield "offered", f"key {key}"
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from keys(inner, f"{key}.")


if __name__ == "__main__":
    surface = {"offered": [], "required": []}
    items = [*commands(), *python_names(), *frames(), *keys()]
    if SINCE_THE_SECOND:
        items += [*public_api(), *keys(import_module("controller.config.monitor").MonitorConfig)]
    for kind, item in items:
        surface[kind].append(item)
    print(json.dumps(surface))
