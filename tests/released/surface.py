"""Prints, as JSON, what programs can rely on in whichever packrank is imported."""

import inspect
import json
from importlib import import_module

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
            yield "offered", f"{module}.{name}"
            parameters = inspect.signature(getattr(import_module(module), name)).parameters.values()
            for place, each in enumerate(parameters):
                yield "offered", f"{module}.{name} {each.name}"
                if each.kind is each.POSITIONAL_OR_KEYWORD:
                    yield "offered", f"{module}.{name} {each.name} at {place}"
                if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
                    yield "required", f"{module}.{name} {each.name}"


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
    for kind, item in (*commands(), *python_names(), *frames(), *keys()):
        surface[kind].append(item)
    print(json.dumps(surface))
