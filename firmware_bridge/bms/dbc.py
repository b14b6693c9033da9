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
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import cantools
from cantools.database.can import Database, Message, Signal

from firmware_bridge.bms.j1939 import Declarations
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted, read_text

_MESSAGE = re.compile(r"BO_\s+(\d{1,10})\s+([^\s:]+)\s*:\s*(\d+)")
_SIGNAL = re.compile(r"SG_\s+([^\s:]++)\s*+(\w*+)\s*:(.*)")
_ABOUT_SIGNAL = re.compile(r"(?:SIG_VALTYPE_|SG_MUL_VAL_|VAL_)\s+(\d{1,10})\s+([^\s:]+)")
_LONG_NAME = re.compile(
    r'BA_\s+"System(?:Signal|Message)LongSymbol"\s+(?:SG_|BO_)\s+(\d{1,10})\s+([^\s"]*)\s*"([^"]+)"'
)
_SCALING = re.compile(r"\([^()]*\)\s*\[[^][]*\]")
_VALUE_RANGE = re.compile(r"\s(\d{1,20})\s*-\s*(\d{1,20})")
MAX_MEGABYTES = 32
MAX_MULTIPLEXER_VALUES = 1 << 16
"""For one signal. cantools lists them all."""
PAGES_AT_ONCE = 16
"""Of a multiplexed message. cantools' time grows as the pages that it is given times their signals."""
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


@dataclass(frozen=True)
class Layout:
    """As much of cantools' `Message` as is needed to read some of its signals."""

    frame_id: int
    is_extended_frame: bool
    signals: dict[str, Signal]

    def get_signal_by_name(self, name: str) -> Signal:
        return self.signals[name]


@dataclass
class _Block:
    number: int
    name: str
    length: int
    signals: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Name: (multiplexing mark, layout)."""
    long_name: str | None = None
    j1939: bool = False

    @property
    def extended(self) -> bool:
        """Some tools leave the extended flag off a 29-bit identifier."""
        return self.number > 0x7FF


class Dbc:
    """One file, or several as if they were one."""

    def __init__(self, paths: Path | Sequence[Path], j1939: bool | None = None) -> None:
        """`j1939` overrules what the files say of their 29-bit messages."""
        paths = [paths] if isinstance(paths, Path) else list(dict.fromkeys(paths))
        self.name = ", ".join(map(str, paths))
        self._j1939 = j1939
        self._blocks: dict[Place, _Block] = {}
        self._notes: dict[tuple[Path, int, str], list[str]] = defaultdict(list)
        self._by_name: dict[str, list[SignalRef]] = defaultdict(list)
        self._by_message: dict[str, list[Place]] = defaultdict(list)
        self._short_names: dict[tuple[Place, str], str] = {}
        for path in paths:
            self._index(path, *self._scan(path))
        self.extended_ids = {b.number & ~_EXTENDED for b in self._blocks.values() if b.extended}

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def find(self, name: str, key: str, near: Collection[Place] = ()) -> SignalRef:
        """Look up `Signal`, `Message.Signal` or `file:Message.Signal`, preferring the messages `near`."""
        found = self._matches(name)
        found = [ref for ref in found if ref.message in near] or found
        if not found:
            nearest = self._nearest(name)
            hint = f"; did you mean {quoted(nearest, 80)}?" if nearest else ""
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

    def is_j1939(self, place: Place) -> bool:
        block = self._blocks[place]
        return block.extended and (block.j1939 if self._j1939 is None else self._j1939)

    def message(self, place: Place, *, choices: bool = False, raw_multiplexers: bool = False) -> Message:
        """Parse a message, with all its signals.

        A multiplexer's raw value selects, but cantools goes by its scaled one. So encoding needs
        `raw_multiplexers`, which takes their scale, offset and range away.
        """
        kept = list(self._blocks[place].signals)
        return self._parsed(place, kept, choices=choices, raw_multiplexers=raw_multiplexers)

    def layout(self, place: Place, names: Collection[str]) -> Layout:
        """Parse the signals in `names` and the message's multiplexers, in time proportional to them."""
        common: list[str] = []
        by_mark: dict[str, list[str]] = defaultdict(list)
        for name, (mark, _) in self._blocks[place].signals.items():
            if name in names or "M" in mark:
                (by_mark[mark] if mark and "M" not in mark else common).append(name)
        pages, signals = list(by_mark.values()), {}
        for first in range(0, len(pages) or 1, PAGES_AT_ONCE):
            part = self._parsed(place, [*common, *chain(*pages[first : first + PAGES_AT_ONCE])])
            signals.update({signal.name: signal for signal in part.signals})
        return Layout(part.frame_id, part.is_extended_frame, signals)

    def _parsed(
        self, place: Place, kept: list[str], *, choices: bool = False, raw_multiplexers: bool = False
    ) -> Message:
        block = self._blocks[place]
        number = block.number | _EXTENDED if block.extended else block.number
        lines = [f"BO_ {number} Message: {block.length} Vector__XXX"]
        for name in kept:
            mark, layout = block.signals[name]
            if raw_multiplexers and "M" in mark:
                layout = _SCALING.sub("(1,0) [0|0]", layout, count=1)
            lines.append(f" SG_ {name} {mark} : {layout} Vector__XXX")
        for name in kept:
            notes = self._notes.get((place.path, block.number, name), ())
            lines += [
                note.replace(str(block.number), str(number), 1)
                for note in notes
                if choices or not note.startswith("VAL_")
            ]
        try:
            _refuse_wide_ranges(lines)
            return _parse("\n".join(lines) + "\n")
        except Exception as error:  # the parser lets many kinds through
            cause = quoted(str(error.__cause__ or error), 200)
            raise InputError(f"{place}: message {quoted(block.name)} is unusable: {cause}") from error

    def _matches(self, name: str) -> list[SignalRef]:
        message, _, signal = name.rpartition(".")
        within = [
            SignalRef(place, short)
            for place in self._by_message.get(message, ())
            for short in (signal, self._short_names.get((place, signal), ""))
            if short in self._blocks[place].signals
        ]
        return sorted({*self._by_name.get(name, ()), *within})

    def _names(self, place: Place) -> list[str]:
        """The ways in which a mapping can name a message, the shortest first."""
        block = self._blocks[place]
        names = [block.name, block.long_name or block.name]
        return [*names, *(f"{place.path.stem}:{name}" for name in names)]

    def _nearest(self, name: str) -> str | None:
        """A name that exists, written in the same form as `name`."""
        message, _, signal = name.rpartition(".")
        signals = difflib.get_close_matches(signal, self._by_name, n=3)
        if message:
            places = [(ref.message, each) for each in signals for ref in self._by_name[each]]
            signals = [f"{prefix}.{each}" for place, each in places for prefix in self._names(place)]
        return next(iter(difflib.get_close_matches(name, signals, n=1)), None)

    def _index(self, path: Path, blocks: dict[int, _Block], long_names: dict[tuple[int, str], str]) -> None:
        if not blocks:
            raise InputError(f"{path}: no message (a line that starts with BO_); is it a DBC file?")
        for line, block in blocks.items():
            place = Place(path, line)
            self._blocks[place] = block
            block.long_name = long_names.get((block.number, ""))
            for name in dict.fromkeys(self._names(place)):
                self._by_message[name].append(place)
            for short in block.signals:
                self._by_name[short].append(SignalRef(place, short))
                if (long := long_names.get((block.number, short), short)) != short:
                    self._by_name[long].append(SignalRef(place, short))
                    self._short_names[place, long] = short

    def _scan(self, path: Path) -> tuple[dict[int, _Block], dict[tuple[int, str], str]]:
        """Return the messages by line, and the long names by (identifier, short name)."""
        block, blocks, long_names, j1939 = None, {}, {}, Declarations()
        for number, raw_line in enumerate(read_text(path, MAX_MEGABYTES).split("\n"), 1):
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
            elif line.startswith("BA_"):
                j1939.read(line)
        for block in blocks.values():
            block.j1939 = block.number in j1939
        return blocks, long_names


def _refuse_wide_ranges(lines: list[str]) -> None:
    for line in lines:
        ranges = _VALUE_RANGE.findall(line.replace(",", " ")) if line.startswith("SG_MUL_VAL_") else []
        if sum(max(int(last) - int(first) + 1, 0) for first, last in ranges) > MAX_MULTIPLEXER_VALUES:
            raise ValueError(f"a signal is sent under more than {MAX_MULTIPLEXER_VALUES} multiplexer values")


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Message:
    database = cantools.database.load_string(text, "dbc", strict=True)
    assert isinstance(database, Database)
    return database.messages[0]


def multiplexers(message: Message | Layout, signal: Signal) -> dict[str, Sequence[int]]:
    """The multiplexers that `signal` hangs from, each with the values under which it is sent."""
    found: dict[str, Sequence[int]] = {}
    while signal.multiplexer_signal and signal.multiplexer_ids and signal.multiplexer_signal not in found:
        found[signal.multiplexer_signal] = signal.multiplexer_ids
        signal = message.get_signal_by_name(signal.multiplexer_signal)
    return found
