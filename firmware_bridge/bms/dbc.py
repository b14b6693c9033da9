"""DBC files from the field.

Many fail to parse, over a comment, an attribute or a message that is no concern of ours. So the file is only
indexed by name, and cantools is given just the messages and signals that are used.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import cantools
from cantools.database.can import Database, Message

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


class SignalRef(NamedTuple):
    message: int
    """The line on which the message starts, since neither names nor identifiers are reliably unique."""
    name: str


@dataclass
class _Block:
    number: int
    name: str
    length: int
    signals: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Name: (multiplexing mark, layout)."""


class Dbc:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._blocks: dict[int, _Block] = {}
        self._notes: dict[tuple[int, str], list[str]] = defaultdict(list)
        self._long_names: dict[tuple[int, str], str] = {}
        self._scan(read_text(path))
        if not self._blocks:
            raise InputError(f"{path}: no message (a line that starts with BO_); is it a DBC file?")
        self._by_name: dict[str, set[SignalRef]] = defaultdict(set)
        for line, block in self._blocks.items():
            message_names = {block.name, self._long_names.get((block.number, ""), block.name)}
            for short in block.signals:
                for name in {short, self._long_names.get((block.number, short), short)}:
                    for key in [name, *(f"{message}.{name}" for message in message_names)]:
                        self._by_name[key].add(SignalRef(line, short))

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    def find(self, name: str, key: str, near: SignalRef | None = None) -> SignalRef:
        """Look up `Signal` or `Message.Signal` for the configuration's `key`, preferring `near`'s message."""
        found = sorted(self._by_name.get(name, ()))
        found = [ref for ref in found if near and ref.message == near.message] or found
        if not found:
            nearest = difflib.get_close_matches(name, self._by_name, n=1)
            hint = f"; did you mean {quoted(nearest[0], 80)}?" if nearest else ""
            raise InputError(f"{self.path}: no signal {quoted(name, 80)}, which {key} asks for{hint}")
        if len(found) > 1:
            places = ", ".join(
                f"{quoted(self._blocks[r.message].name)} (line {r.message})" for r in found[:4]
            )
            raise InputError(f"{self.path}: {quoted(name, 80)} is in {places}; write {key} as Message.Signal")
        return found[0]

    def message(self, line: int, names: Collection[str] | None = None, *, choices: bool = False) -> Message:
        """Parse the message at `line`, with the signals in `names` (by default all) and its multiplexers."""
        block = self._blocks[line]
        # Some tools leave the extended flag off a 29-bit identifier.
        number = block.number | _EXTENDED if block.number > 0x7FF else block.number
        kept = [n for n, (mark, _) in block.signals.items() if names is None or n in names or "M" in mark]
        lines = [f"BO_ {number} Message: {block.length} Vector__XXX"]
        lines += [" SG_ {} {} : {} Vector__XXX".format(name, *block.signals[name]) for name in kept]
        for name in kept:
            notes = self._notes[block.number, name]
            lines += [
                note.replace(str(block.number), str(number), 1)
                for note in notes
                if choices or not note.startswith("VAL_")
            ]
        try:
            database = cantools.database.load_string("\n".join(lines) + "\n", "dbc", strict=True)
        except Exception as error:  # the parser lets many kinds through
            cause = quoted(str(error.__cause__ or error), 200)
            raise InputError(
                f"{self.path}:{line}: message {quoted(block.name)} is unusable: {cause}"
            ) from error
        assert isinstance(database, Database)
        return database.messages[0]

    def _scan(self, text: str) -> None:
        block = None
        for number, raw_line in enumerate(text.split("\n"), 1):
            line = raw_line.replace("\xa0", " ").strip().lstrip("\ufeff")
            if match := _MESSAGE.match(line):
                block = _Block(int(match[1]), match[2], int(match[3][:3]))
                if block.name != _UNUSED_SIGNALS:
                    self._blocks[number] = block
            elif line.startswith("BO_"):
                block = None  # or a broken header would pass its signals to the message before
            elif block and (match := _SIGNAL.match(line)):
                # Receivers follow the unit's closing quote. They are of no use here, and often malformed.
                layout = match[3][: match[3].rfind('"') + 1] or match[3]
                block.signals[match[1]] = (match[2], layout)
            elif match := _ABOUT_SIGNAL.match(line):
                self._notes[int(match[1]), match[2]].append(line.rstrip(";") + ";")
            elif match := _LONG_NAME.match(line):
                self._long_names[int(match[1]), match[2]] = match[3]
