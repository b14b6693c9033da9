"""Pieces of C that the generated headers have in common."""

from collections.abc import Iterable
from enum import IntEnum


def header(name: str, origin: str, includes: Iterable[str], *blocks: str) -> str:
    guard = f"PACKRANK_{name.upper()}_H"
    top = f"/* Written by `packrank firmware` from {origin}. */\n#ifndef {guard}\n#define {guard}"
    return "\n\n".join([top, "\n".join(f"#include {file}" for file in includes), *blocks, "#endif\n"])


def defines(values: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"#define PACKRANK_{name.upper()} {value}" for name, value in values)


def enum(name: str, members: Iterable[IntEnum]) -> str:
    lines = ",\n".join(f"    PACKRANK_{name.upper()}_{member.name} = {member.value}" for member in members)
    return f"typedef enum {{\n{lines}\n}} packrank_{name};"
