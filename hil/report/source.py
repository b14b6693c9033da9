"""Telling by its content what a file or folder holds."""

import math
import re
from pathlib import Path

from controller.recorder.segment import MAGIC, list_segments
from controller.service.assembly import RECORDING_FOLDER
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import read_text
from hil.bench import result as bench
from hil.life import result as life
from hil.report.life_page import life_page
from hil.report.page import Page
from hil.report.recording import read_recording
from hil.report.result_pages import bench_page, study_page
from hil.report.run_page import run_page
from hil.report.trace import read_trace
from hil.study import result as study

HEAD_BYTES = 4096
_JSON_START = re.compile(rb'[^!-~]*\{[^!-~]*["}]')
"""Whatever is not printable ASCII may be white space, a byte-order mark or the other half of UTF-16."""


def page_for(path: Path, from_s: float = -math.inf, to_s: float = math.inf) -> Page:
    name = path.resolve().name
    try:
        path = _within(path) if path.is_dir() else path
        head = MAGIC if path.is_dir() else _head(path)
        if not _JSON_START.match(head):
            run = read_recording(path) if head.startswith(MAGIC) else read_trace(path)
            return run_page(path, name, run, from_s, to_s)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if math.isfinite(from_s) or math.isfinite(to_s):
        raise InputError(f"{path}: --from and --to are for a trace or a recording")
    kind = _format(path)
    if kind == bench.FORMAT:
        return bench_page(name, bench.read_result(path))
    if kind == study.RESULT_FORMAT:
        return study_page(name, study.read_result(path))
    if kind == life.FORMAT:
        return life_page(name, life.read_life(path))
    raise InputError(
        f"{path}: this JSON is no study or benchmark; for a simulation, give the file from --trace"
    )


def _within(folder: Path) -> Path:
    """A recording itself, a service's state folder, or a study's."""
    if list_segments(folder):
        return folder
    for name in (study.RESULT_FILE, RECORDING_FOLDER):
        if (folder / name).exists():
            return folder / name
    raise InputError(f"{folder}: the folder holds neither a recording nor a {study.RESULT_FILE}")


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a pipe or a device cannot be read twice; save it to a file first")
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def _format(path: Path) -> str | None:
    """Found without parsing, so that the format's own reader gets to say what is wrong with a file."""
    found = re.search(r'"format"\s*:\s*"([^"]*)"', read_text(path))
    return found[1] if found else None
