"""`--set KEY=VALUE`: a configuration file, read as if some of its keys had been written otherwise."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import structlog

from controller.config import STUDY_PACK
from firmware_bridge.config.explain import all_keys
from firmware_bridge.config.loader import MAX_DEPTH, idle_settings, read_toml, validate
from firmware_bridge.errors import InputError
from hil.config import SimConfig, load_sim_config

log = structlog.get_logger()

_KEY = re.compile(rf"[\w-]+(\.[\w-]+){{0,{MAX_DEPTH}}}")
_NAMES_A_FILE = re.compile(r"(.*[._])?(file|dbc|ocv_table)|plant\.cell")
_PYTHON_FILE = re.compile(r".+\.py:\w+")


def parse_settings(texts: Iterable[str]) -> dict[str, object]:
    """Each text is KEY=VALUE. Of two for one key, the later holds."""
    settings = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and _KEY.fullmatch(key)):
            raise InputError(f"--set {text[:60]!r}: write KEY=VALUE, as in pack.switch_ohm=0.001")
        settings[key] = parse_value(value)
    return settings


def parse_value(text: str) -> object:
    """A value as in TOML, though a word needs no quotes. Nothing at all is None, and means the default."""
    try:
        (value,) = tomllib.loads(f"v = {text.lower() if text in ('True', 'False') else text}").values()
    except (ValueError, RecursionError):
        return text or None
    return value


def load_with(path: Path | None, settings: Mapping[str, object], source: str = "--set") -> SimConfig:
    """`settings` has dotted keys. A file that one of them names is looked for in the working directory."""
    if not settings:
        return load_sim_config(path)
    path = path or STUDY_PACK
    written, text = read_toml(path)
    table, folder = deepcopy(written), path.absolute().parent
    for key, value in settings.items():
        _put(table, key, _from_here(key, value), source)
    try:
        config = validate(table, SimConfig, source, folder=folder)
    except InputError:
        validate(written, SimConfig, str(path), text=text, folder=folder)  # the file may be to blame
        raise
    for sentence in idle_settings(config, table):
        log.warning(sentence)
    return config


def _from_here(key: str, value: object) -> object:
    if isinstance(value, Path) or (
        isinstance(value, str) and (_NAMES_A_FILE.fullmatch(key) or _PYTHON_FILE.fullmatch(value))
    ):
        return str(value) if str(value).startswith("~") else str(Path(value).absolute())
    return value


def _put(table: dict[str, Any], dotted: str, value: object, source: str) -> None:
    *sections, key = dotted.split(".")
    for section in sections:
        if section == "cell" and isinstance(table.get(section), str):
            table[section] = {"file": table[section]}
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"{source}: {dotted}: {section} is a value, and has no keys")
    if value is None and (*sections, key) in all_keys(SimConfig):
        table.pop(key, None)
    else:
        table[key] = value
