"""Reading a recording, one step at a time, whatever state it is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import structlog

from controller.config import Config
from controller.recorder.build import FIRST_BUILD
from controller.recorder.records import MALFORMED, RecordedStep, parse_step
from controller.recorder.segment import SUFFIX, VERSION, CutError, DamageError, list_segments, read_records
from firmware_bridge.config.loader import validate
from firmware_bridge.errors import InputError

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Segment:
    path: Path
    build: str
    """The packrank that wrote it."""
    run: str
    sender: int
    config: Config
    snapshot: dict[str, Any]
    """The gateway before the segment's first step."""
    steps: Iterator[RecordedStep]


class Recording:
    """A folder of segments, or a single one. `cut` and `damaged` fill up as it is read."""

    def __init__(self, path: Path) -> None:
        try:
            self.paths = [path] if path.is_file() else list_segments(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        if not self.paths:
            raise InputError(f"{path}: holds no recording (no segment named like 00000001{SUFFIX})")
        self.cut: list[Path] = []
        self.damaged: dict[Path, str] = {}

    def segments(self) -> Iterator[Segment]:
        """Oldest first. A segment whose head cannot be read is left out."""
        for path in self.paths:
            records, segment = read_records(path), None
            with self._noting_trouble(path):
                if (head := next(records, None)) is not None:
                    segment = self._open(path, head, records)
            if segment is not None:
                yield segment

    def steps(self) -> Iterator[RecordedStep]:
        for segment in self.segments():
            yield from segment.steps

    def _open(self, path: Path, head: dict[str, Any], records: Iterator[dict[str, Any]]) -> Segment:
        if head["version"] > VERSION:
            raise InputError(
                f"{path}: written in format {head['version']}, by a newer packrank; upgrade to read it"
            )
        if not isinstance(head["config"]["cell"]["ocv_table"], list):
            raise DamageError("its configuration names a file")
        try:
            config = validate(head["config"], Config, "its configuration")
        except InputError as error:
            raise DamageError(str(error)) from error
        build, run = str(head.get("build", FIRST_BUILD)), str(head["run"])
        steps = self._steps(path, records, run, config.pack.cells)
        return Segment(path, build, run, head["sender"], config, head["snapshot"], steps)

    def _steps(
        self, path: Path, records: Iterator[dict[str, Any]], run: str, cells: int
    ) -> Iterator[RecordedStep]:
        with self._noting_trouble(path):
            for record in records:
                yield parse_step(record, run, cells)

    @contextmanager
    def _noting_trouble(self, path: Path) -> Iterator[None]:
        try:
            yield
        except CutError:
            self.cut.append(path)
        except FileNotFoundError:
            pass  # a running service has just deleted its oldest segment
        except PermissionError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        except (DamageError, OSError) as error:
            self.note_damage(path, str(error))
        except MALFORMED:
            self.note_damage(path, "a record lacks a field, or has one of the wrong type")

    def note_damage(self, path: Path, cause: str) -> None:
        self.damaged[path] = cause
        log.warning("skipping the rest of a damaged segment", segment=str(path), cause=cause)


def read_steps(path: Path) -> Iterator[RecordedStep]:
    """Stream every whole step of the recording at `path`, oldest first."""
    return Recording(path).steps()
