"""A study's tables as Markdown, aligned so that they also read well in a terminal."""

import textwrap

from hil.study.result import Result, Table

NOTE_WIDTH = 110


def describe(result: Result) -> str:
    settings = result.settings
    heading = f"{settings['cells']} cells, {settings['steps']:,} steps, on {'; '.join(result.machines)}"
    return "\n\n".join([heading, *map(markdown, result.tables)])


def markdown(table: Table) -> str:
    grid = [["", *table.columns], *([row.label, *row.texts] for row in table.rows)]
    first, *widths = (max(3, *map(len, column)) for column in zip(*grid, strict=True))
    grid.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    lines = (" | ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in grid)
    body = "\n".join(f"| {line} |" for line in lines)
    return f"## {table.title}\n\n{body}\n\n{textwrap.fill(table.note, NOTE_WIDTH)}"
