"""Writing a cell file."""

import textwrap
from collections.abc import Iterable
from typing import Any

from firmware_bridge.config.cell import CellFile
from firmware_bridge.logs import printable

DIGITS = 5
"""A tenth of a millivolt."""
WIDTH = 110


def toml_number(value: Any) -> str:
    """A number, or lists of them to any depth."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(toml_number(each) for each in value)}]"
    return repr(float(f"{value:.{DIGITS}g}"))


def cell_file_text(file: CellFile, comments: Iterable[str]) -> str:
    lines = [f"# {line}" for text in comments for line in textwrap.wrap(printable(text), WIDTH - 2)]
    lines += ["", f"version = {file.version}"]
    if file.voltage_v:
        lines.append(f"voltage_v = {toml_number(file.voltage_v)}  # the limits it was cycled between")
    lines += ["", "[cell]"]
    for key, value in file.cell.model_dump(exclude_defaults=True).items():
        line = f"{key} = {toml_number(value)}"
        if len(line) > WIDTH:
            points = " ".join(f"{toml_number(point)},".replace(" ", "\0") for point in value)
            line = (
                f"{key} = [\n{textwrap.fill(points, WIDTH, initial_indent='  ', subsequent_indent='  ')}\n]"
            )
        lines.append(line.replace("\0", " "))
    return "\n".join([*lines, ""])
