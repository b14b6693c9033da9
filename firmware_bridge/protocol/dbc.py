"""Reading the shipped DBC.

It uses so little of the format that three patterns read it, where importing cantools would double the time
that a command takes to start. Tests hold the two to the same result.
"""

import re
from pathlib import Path
from typing import NamedTuple

DBC_PATH = Path(__file__).with_name("packrank.dbc")

_MESSAGE = re.compile(r"^BO_ (\d+) (\w+): 8 (\w+)\n((?: SG_ .*\n)+)", re.MULTILINE)
_SIGNAL = re.compile(r' SG_ (\w+) : (\d+)\|(\d+)@1\+ \((.*),(.*)\) \[.*\] ".*" (\w+)')
_VALUES = re.compile(r"^VAL_ (\d+) (\w+) (.*);", re.MULTILINE)


class SignalEntry(NamedTuple):
    start: int
    length: int
    scale: float
    offset: float
    names: dict[int, str]


class MessageEntry(NamedTuple):
    can_id: int
    sender: str
    receiver: str
    signals: dict[str, SignalEntry]


def read_dbc() -> dict[str, MessageEntry]:
    text = DBC_PATH.read_text(encoding="utf-8")
    names = {
        (can_id, signal): {int(raw): name for raw, name in re.findall(r'(\d+) "(\w+)"', table)}
        for can_id, signal, table in _VALUES.findall(text)
    }
    messages = {}
    for can_id, message, sender, lines in _MESSAGE.findall(text):
        found = _SIGNAL.findall(lines)
        signals = {
            name: SignalEntry(int(at), int(bits), float(scale), float(offset), names.get((can_id, name), {}))
            for name, at, bits, scale, offset, _ in found
        }
        messages[message] = MessageEntry(int(can_id), sender, found[0][-1], signals)
    return messages
