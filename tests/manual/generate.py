"""`python -m tests.manual.generate` writes the reference pages of keys and commands from the code.

Whatever stands above the marker in each page is kept.
"""

import ast
import inspect
import json
import re
import textwrap
from collections import defaultdict
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

import click
from pydantic_core import to_jsonable_python

from controller.config.monitor import MonitorConfig
from firmware_bridge.config.explain import models_in
from hil.config import SimConfig
from packrank.cli import COMMANDS, main

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
MARKER = "<!-- From here on, `python -m tests.manual.generate` writes this page from the code. -->"
MISSING = "**Not described.**"


def table(columns, rows):
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(" | ".join(cell.replace("|", r"\|") for cell in line).rstrip() for line in lines)


def one_line(text):
    return " ".join(text.split())


@cache
def docstrings(model):
    """Each attribute's docstring, which only the source keeps."""
    found = {}
    for base in reversed(model.__mro__):
        if not base.__module__.startswith(("pydantic", "builtins", "typing")):
            (node,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
            for field, after in pairwise(node.body):
                if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                    found[field.target.id] = one_line(after.value.value)
    return found


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def default(field):
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    return "" if value in (None, [], {}, "") else f"`{json.dumps(value, ensure_ascii=False)}`"


def sections(model, path=()):
    """The path and model of each table, with what the key that holds it says of it."""
    for name, field in model.model_fields.items():
        for inner in models_in(field.annotation):
            yield (*path, field.alias or name), inner, docstrings(model).get(name)
            yield from sections(inner, (*path, field.alias or name))


def key_table(model, title, first_seen):
    """A key that an earlier table has from the same class is only named."""
    rows, shared = [], defaultdict(list)
    for name, field in model.model_fields.items():
        if any(models_in(field.annotation)):
            continue
        key, meaning = f"`{field.alias or name}`", docstrings(model).get(name)
        source = next(base for base in model.__mro__ if name in inspect.get_annotations(base))
        if (other := first_seen.setdefault((source, name), title)) != title:
            shared[other].append(key)
            continue
        if meaning and any(str(choice) not in meaning for choice in choices(field.annotation)):
            meaning += f" One of {', '.join(f'`{choice}`' for choice in choices(field.annotation))}."
        rows.append([key, default(field), meaning or MISSING])
    return [table(["Key", "Default", "Meaning"], rows)] * bool(rows) + as_for(shared)


def as_for(shared):
    likes = [f"{', '.join(names)} as for [{title}](#{anchor(title)})" for title, names in shared.items()]
    return [f"Takes {'; '.join(likes)}."] * bool(likes)


def anchor(heading):
    """As GitHub makes it."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def configuration():
    places, first_seen = defaultdict(dict), {}
    for schema in (SimConfig, MonitorConfig):
        for path, model, meaning in sections(schema):
            places[model][".".join(path)] = meaning or one_line(model.__doc__ or "")
    parts = key_table(SimConfig, "", first_seen)
    for model, uses in places.items():
        (title, meaning), *others = uses.items()
        parts.append(f"{'###' if '.' in title else '##'} [{title}]")
        if others:
            rows = [[f"`{path}`", said or MISSING] for path, said in uses.items()]
            parts.append(table(["Tables with these keys", "Meaning"], rows))
        elif meaning:
            parts.append(meaning)
        parts += key_table(model, title, first_seen)
    return "\n\n".join(parts)


def option_row(option, context):
    flags, _ = option.get_help_record(context)
    meaning = one_line(option.help or MISSING)
    value = option.get_default(context)
    if isinstance(value, int | float | str) and not option.is_flag and "default" not in meaning.lower():
        meaning += f" Default: {value}." if value not in (float("inf"), -float("inf")) else ""
    return f"`{flags.replace(' RANGE', '')}`", meaning


def walk(command, context):
    yield command, context
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            inner = command.get_command(context, name)
            yield from walk(inner, click.Context(inner, context, name))


def commands():
    """An option that an earlier command has, with the same words, is only named."""
    parts, first_seen = [], {}
    for command, context in walk(main, click.Context(main, info_name="packrank")):
        name = context.command_path.removeprefix("packrank ")
        arguments = [piece for piece in command.collect_usage_pieces(context) if piece != "[OPTIONS]"]
        summary = inspect.cleandoc(command.help or COMMANDS[name][1]).partition("\n\n")[0]
        usage = f"`{' '.join([context.command_path, *arguments])}`: " if arguments else ""
        parts += [f"## {name}", usage + one_line(summary)]
        rows, shared = [], defaultdict(list)
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                row = option_row(option, context)
                if first_seen.setdefault(row, name) == name:
                    rows.append(row)
                else:
                    shared[first_seen[row]].append(f"`{option.opts[-1]}`")
        parts += [table(["Option", "Meaning"], rows)] * bool(rows) + as_for(shared)
    return "\n\n".join(parts)


PAGES = {"configuration.md": configuration, "commands.md": commands}


def page(name):
    head = (REFERENCE / name).read_text().partition(MARKER)[0]
    return f"{head}{MARKER}\n\n{PAGES[name]()}\n"


if __name__ == "__main__":
    for name in PAGES:
        (REFERENCE / name).write_text(page(name))
