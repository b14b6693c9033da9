"""What the other commands would refuse or warn of as they start, found by running the same code.

It is part of `packrank check`, and stands here because only this package knows every section.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from controller.config.monitor import MonitorConfig
from controller.service.assembly import STATE_FILE
from controller.service.checks import Finding, Verdict
from controller.service.places import Places
from controller.service.saved import load_saved
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.devices import read_devices
from firmware_bridge.bridge.lines import find_lines
from firmware_bridge.config.loader import idle_settings
from firmware_bridge.config.section import Section
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.store import load_state
from firmware_bridge.node.settings import Settings
from firmware_bridge.spares import judge_spares
from hil.config import SimConfig
from hil.period import period_warnings

Reader = Callable[[type[Section]], Any]
"""Gives the file as one of its schemas."""

MQTT_FILES = ("password_file", "ca_file", "cert_file", "key_file")


def startup_findings(
    config: MonitorConfig, table: Mapping[str, Any], read: Reader, places: Places
) -> Iterator[Finding]:
    idle = idle_settings(config, table)
    try:
        idle += idle_settings(read(SimConfig), table)
    except InputError as error:
        yield _refusal("simulator", Verdict.WARNING, error, "`packrank plant` and `packrank simulate`")
    for sentence in dict.fromkeys(idle):
        yield Finding("configuration", Verdict.WARNING, sentence, "remove the key, or set what it needs")
    for sentence, longest_s in period_warnings(config):
        yield Finding("configuration", Verdict.WARNING, sentence, f"use a period of at most {longest_s:g} s")
    try:
        Settings.from_config(config)
    except InputError as error:
        yield _refusal("node", Verdict.FAILED, error, "the pack node")
    try:
        if os.access(places.state_dir / STATE_FILE, os.R_OK):
            load_saved(places.state_dir / STATE_FILE, config.pack.cells)
    except InputError as error:
        yield _refusal("service", Verdict.FAILED, error, "`packrank run`")
    yield from _spares(config)
    yield from _monitor(config)
    if config.bridge:
        yield from _bridge(read)


def _spares(config: MonitorConfig) -> Iterator[Finding]:
    if spares := judge_spares(config):
        fix = None if spares.enough else "add cells, or lower load.cells"
        yield Finding("spares", Verdict.WARNING if fix else Verdict.OK, spares.text, fix)


def _monitor(config: MonitorConfig) -> Iterator[Finding]:
    """Its files are secrets that this user may not be meant to read, so they are only looked for."""
    for key in MQTT_FILES:
        try:
            if path := getattr(config.monitor.mqtt, key, None):
                path.stat()
        except PermissionError:
            continue
        except OSError as error:
            cause = f"monitor.mqtt.{key}: {path}: {error.strerror}"
            yield _refusal("monitor", Verdict.WARNING, cause, "`packrank monitor`")


def _bridge(read: Reader) -> Iterator[Finding]:
    try:
        config: RigConfig = read(RigConfig)
        doubts = read_devices(config).doubts
        if (path := config.bridge.estimator.state_file) and os.access(path, os.R_OK):
            load_state(path, config.pack.cells)
    except InputError as error:
        yield _refusal("bridge", Verdict.FAILED, error, "`packrank bridge`")
        return
    yield from (Finding("bridge", Verdict.WARNING, doubt) for doubt in doubts)
    yield Finding("bridge", Verdict.OK, "every mapped signal is in its DBC, and every frame can be encoded")
    try:
        find_lines(config.bridge.gpio)
    except InputError as error:
        # The bridge may run on another machine, and usually runs as the only user who may open the chips.
        if not isinstance(error.__cause__, PermissionError):
            yield _refusal("bridge", Verdict.WARNING, error, "`packrank bridge`, on this machine,")


def _refusal(subject: str, verdict: Verdict, cause: object, who: str) -> Finding:
    return Finding(subject, verdict, str(cause), f"{who} will not start until this is corrected")
