"""DBC files from the field.

Many fail to parse, over a comment, an attribute or a message that is no concern of ours. So the file is only
indexed by name, and cantools is given just the messages and signals that are used.
"""

import difflib
import functools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import cantools
from cantools.database.can import Database, Message, Signal

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted, read_text

_MESSAGE = re.compile(r"BO_\s+(\d{1,10})\s+([^\s:]+)\s*:\s*(\d+)")
_SIGNAL = re.compile(r"SG_\s+([^\s:]+)\s*(\w*)\s*:(.*)")
_ABOUT_SIGNAL = re.compile(r"(?:SIG_VALTYPE_|SG_MUL_VAL_|VAL_)\s+(\d{1,10})\s+([^\s:]+)")
_LONG_NAME = re.compile(
    r'BA_\s+"System(?:Signal|Message)LongSymbol"\s+(?:SG_|BO_)\s+(\d{1,10})\s+([^\s"]*)\s*"([^"]+)"'
)
_EXTENDED = 0x8000_0000
_UNUSED_SIGNALS = "VECTOR__INDEPENDENT_SIG_MSG"


class Place(NamedTuple):
    """Where a message starts, since neither names nor identifiers are reliably unique."""

    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}:{self.line}"


class SignalRef(NamedTuple):
    message: Place
    name: str


@dataclass
class _Block:
    number: int
    name: str
    length: int
    signals: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Name: (multiplexing mark, layout)."""


class Dbc:
    """One file, or several as if they were one."""

    def __init__(self, paths: Path | Sequence[Path]) -> None:
        paths = [paths] if isinstance(paths, Path) else list(dict.fromkeys(paths))
        self.name = ", ".join(map(str, paths))
        self._blocks: dict[Place, _Block] = {}
        self._notes: dict[tuple[Path, int, str], list[str]] = defaultdict(list)
        self._by_name: dict[str, set[SignalRef]] = defaultdict(set)
        for path in paths:
            self._index(path, *self._scan(path))

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    def find(self, name: str, key: str, near: Collection[Place] = ()) -> SignalRef:
        """Look up `Signal`, `Message.Signal` or `file:Message.Signal`, preferring the messages `near`."""
        found = sorted(self._by_name.get(name, ()))
        found = [ref for ref in found if ref.message in near] or found
        if not found:
            nearest = difflib.get_close_matches(name, self._by_name, n=1)
            hint = f"; did you mean {quoted(nearest[0], 80)}?" if nearest else ""
            raise InputError(f"{self.name}: no signal {quoted(name, 80)}, which {key} asks for{hint}")
        if len(found) > 1:
            places = [ref.message for ref in found[:4]]
            names = [self._blocks[place].name for place in places]
            listed = ", ".join(
                f"{quoted(n)} ({p.path.name}:{p.line})" for n, p in zip(names, places, strict=True)
            )
            form = "Message.Signal" if len(set(names)) > 1 else f"{places[0].path.stem}:Message.Signal"
            raise InputError(f"{self.name}: {quoted(name, 80)} is in {listed}; write {key} as {form}")
        return found[0]

    def message(
        self, place: Place, names: Collection[str] | None = None, *, choices: bool = False
    ) -> Message:
        """Parse a message, with the signals in `names` (by default all) and its multiplexers."""
        block = self._blocks[place]
        # Some tools leave the extended flag off a 29-bit identifier.
        number = block.number | _EXTENDED if block.number > 0x7FF else block.number
        kept = [n for n, (mark, _) in block.signals.items() if names is None or n in names or "M" in mark]
        lines = [f"BO_ {number} Message: {block.length} Vector__XXX"]
        lines += [" SG_ {} {} : {} Vector__XXX".format(name, *block.signals[name]) for name in kept]
        for name in kept:
            notes = self._notes[place.path, block.number, name]
            lines += [
                note.replace(str(block.number), str(number), 1)
                for note in notes
                if choices or not note.startswith("VAL_")
            ]
        try:
            return _parse("\n".join(lines) + "\n")
        except Exception as error:  # the parser lets many kinds through
            cause = quoted(str(error.__cause__ or error), 200)
            raise InputError(f"{place}: message {quoted(block.name)} is unusable: {cause}") from error

    def _index(self, path: Path, blocks: dict[int, _Block], long_names: dict[tuple[int, str], str]) -> None:
        if not blocks:
            raise InputError(f"{path}: no message (a line that starts with BO_); is it a DBC file?")
        for line, block in blocks.items():
            place = Place(path, line)
            self._blocks[place] = block
            messages = {block.name, long_names.get((block.number, ""), block.name)}
            prefixes = ["", *(f"{file}{message}." for file in ("", f"{path.stem}:") for message in messages)]
            for short in block.signals:
                for name in {short, long_names.get((block.number, short), short)}:
                    for prefix in prefixes:
                        self._by_name[prefix + name].add(SignalRef(place, short))

    def _scan(self, path: Path) -> tuple[dict[int, _Block], dict[tuple[int, str], str]]:
        """Return the messages by line, and the long names by (identifier, short name)."""
        block, blocks, long_names = None, {}, {}
        for number, raw_line in enumerate(read_text(path).split("\n"), 1):
            line = raw_line.replace("\xa0", " ").strip().lstrip("\ufeff")
            if match := _MESSAGE.match(line):
                block = _Block(int(match[1]), match[2], int(match[3][:3]))
                if block.name != _UNUSED_SIGNALS:
                    blocks[number] = block
            elif line.startswith("BO_"):
                block = None  # or a broken header would pass its signals to the message before
            elif block and (match := _SIGNAL.match(line)):
                # Receivers follow the unit's closing quote. They are of no use here, and often malformed.
                layout = match[3][: match[3].rfind('"') + 1] or match[3]
                block.signals[match[1]] = (match[2], layout)
            elif match := _ABOUT_SIGNAL.match(line):
                self._notes[path, int(match[1]), match[2]].append(line.rstrip(";") + ";")
            elif match := _LONG_NAME.match(line):
                long_names[int(match[1]), match[2]] = match[3]
        return blocks, long_names


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Message:
    database = cantools.database.load_string(text, "dbc", strict=True)
    assert isinstance(database, Database)
    return database.messages[0]


def multiplexers(message: Message, signal: Signal) -> dict[str, Sequence[int]]:
    """The multiplexers that `signal` hangs from, each with the values under which it is sent."""
    found: dict[str, Sequence[int]] = {}
    while signal.multiplexer_signal and signal.multiplexer_ids and signal.multiplexer_signal not in found:
        found[signal.multiplexer_signal] = signal.multiplexer_ids
        signal = message.get_signal_by_name(signal.multiplexer_signal)
    return found
