"""Configurations for the guest: the shipped ones, given time enough for an emulated processor."""

import json
import tomllib

CONFIG = "/etc/packrank/packrank.toml"
FORM = "from firmware_bridge.compiled import status; print(status())"

UNHURRIED = {
    "control.deadline_fraction": 0.9,
    "node.switch_timeout_s": 3.0,
    "node.contactor_timeout_s": 3.0,
    "node.unload_timeout_s": 3.0,
}


def changed(toml, changes):
    """`toml` with new values at these dotted keys."""
    document = tomllib.loads(toml)
    for dotted, value in changes.items():
        *path, key = dotted.split(".")
        table = document
        for name in path:
            table = table.setdefault(name, {})
        table[key] = value
    return "".join(f"{key} = {_inline(value)}\n" for key, value in document.items())


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_inline(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value)
