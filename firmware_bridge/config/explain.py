"""One message for a bad configuration: the file, the line, the key and the cause."""

import difflib
import re
import tomllib
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from firmware_bridge.config.section import HIGHER_SECTIONS, KeyProblem
from firmware_bridge.inputs.text import quoted

Keys = tuple[str | int, ...]

_CAUSES = {
    "missing": "is missing",
    "model_type": "should be a section",
    "dict_type": "should be a section",
    "tuple_type": "should be a list in square brackets",
    "float_type": "should be a number",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "path_type": "should be a file name in quotes",
}
_SYNTAX_HINTS = {
    "[\u2018\u2019]": "use straight quotes",
    "^```": "take out this line, which is Markdown",
    r'"[^"]*\\': "write a path with forward slashes",
    r"=\s*-?\d+,\d+\s*$": "use a decimal point",
    r"=\s*-?\.\d": "write a zero before the decimal point",
    r"=\s*-?[\d.]+\s*[^\d\s.eE_]": "write the number alone, in the unit that the key names",
    r"=\s*(True|False|TRUE|FALSE)\s*$": "write true and false in lower case",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^\s*(;|//)": "start a comment with #",
    r"^\s*\w+\s*:": "write key = value",
}


def explain_syntax(error: tomllib.TOMLDecodeError, source: str, text: str) -> str:
    cause, _, place = str(error).partition(" (at ")
    lines = text.rstrip().split("\n")
    number = min(int(match[1]) if (match := re.match(r"line (\d+)", place)) else len(lines), len(lines))
    line = lines[number - 1][:500]
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        return f"{source}:{number}: {quoted(line.strip())} is given twice"
    hint = next((hint for form, hint in _SYNTAX_HINTS.items() if re.search(form, line.split("#")[0])), cause)
    return f"{source}:{number}: {quoted(line.strip(), 60)} is not TOML: {hint}"


def explain(error: ValidationError, schema: type[BaseModel], table: Any, source: str, text: str) -> str:
    # A misspelt key is also a missing one; the spelling is what to fix.
    errors = error.errors()
    first = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    keys = written_keys(first, table)
    # Each form that a value may take fails in its own way. Report the one that came furthest.
    rivals = [e for e in errors if written_keys(e, table)[: len(keys)] == keys] if keys else [first]
    detail = max(rivals, key=lambda e: (len(written_keys(e, table)), not e["type"].endswith("_type")))
    keys = written_keys(detail, table)
    raised = detail.get("ctx", {}).get("error")
    if isinstance(raised, KeyProblem):
        keys += tuple(raised.key.split("."))
    if detail["type"] == "extra_forbidden":
        cause = _unknown(keys, schema, isinstance(detail["input"], dict))
    else:
        cause = str(raised) if raised else _cause(detail)
    line = _line_of(keys, text)
    return ": ".join(filter(None, [f"{source}:{line}" if line else source, _dotted(keys), cause]))


def all_keys(schema: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    """The path of every section and key of `schema`."""
    for name, field in schema.model_fields.items():
        key = field.alias or name
        yield (key,)
        for model in models_in(field.annotation):
            yield from ((key, *inner) for inner in all_keys(model))


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def written_keys(detail: ErrorDetails, table: Any) -> Keys:
    """The error's place, less the names that pydantic gives to the members of a union."""
    keys: list[str | int] = []
    for key in detail["loc"]:
        if (isinstance(table, dict) and key in table) or (
            isinstance(table, list | tuple) and isinstance(key, int) and key < len(table)
        ):
            keys.append(key)
            table = table[key]  # type: ignore[index]
    if detail["type"] == "missing":
        keys.append(detail["loc"][-1])
    return tuple(keys)


def _cause(detail: ErrorDetails) -> str:
    message = detail["msg"].removeprefix("Input ").replace("Tuple should", "should")
    cause = _CAUSES.get(detail["type"], message.replace(" after validation", ""))
    value = detail["input"]
    if isinstance(value, str):
        return f"{cause}, not the text {quoted(value)}"
    return f"{cause}, not {str(value).lower()[:40]}" if isinstance(value, int | float) else cause


def _unknown(keys: Keys, schema: type[BaseModel], is_section: bool) -> str:
    *section, name = (key for key in keys if isinstance(key, str))
    known = [*all_keys(schema), *((higher,) for higher in HIGHER_SECTIONS)]
    siblings = list(dict.fromkeys(path[-1] for path in known if list(path[:-1]) == section))
    kind = "section" if is_section else "key"
    if elsewhere := [".".join(path) for path in known if path[-1] == name]:
        return f"unknown {kind} here; did you mean {' or '.join(elsewhere)}?"
    name = name[:100].lower()
    longer = [sibling for sibling in siblings if sibling.startswith(f"{name}_")]
    if nearest := longer or difflib.get_close_matches(name, siblings, n=1):
        return f"unknown {kind}; did you mean {nearest[0]}?"
    return f"unknown {kind}; those known here are {', '.join(siblings)}"


def _dotted(keys: Keys) -> str:
    names = (
        key if re.fullmatch(r"[\w-]{1,60}", key) else quoted(key) for key in keys if isinstance(key, str)
    )
    return ".".join(names) + "".join(f", item {key + 1}" for key in keys if isinstance(key, int))


def _line_of(keys: Keys, text: str) -> int | None:
    """The line that sets `keys`, or else the nearest table round it. tomllib keeps no positions."""
    wanted = [key for key in keys if isinstance(key, str)]
    section: list[str] = []
    best, depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        if match := re.match(r"""\s*(\[*)([\w."' -]{1,200})[\]=]""", line):
            path = [part.strip(" \"'") for part in match[2].split(".")]
            if match[1]:
                section = path
            else:
                path = section + path
            shared = min(len(path), len(wanted))
            if shared > depth and path[:shared] == wanted[:shared]:
                best, depth = number, shared
    return best
