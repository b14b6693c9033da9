"""What SAE J1939 adds to a DBC's layout: identifiers with a priority, and values that are no readings."""

import re

_PRIORITY_SHIFT = 26
_PRIORITIES = 8
_LAST_VALID_BYTE = 0xFA
"""J1939-71 keeps the values whose top byte is above this for "error", "not available" and the like."""

_PROTOCOL = re.compile(r'(BA_|BA_DEF_DEF_)\s+"ProtocolType"\s+"([^"]*)"')
_FORMAT_NAMES = re.compile(r'BA_DEF_\s+BO_\s+"VFrameFormat"\s+ENUM(.*)')
_DEFAULT_FORMAT = re.compile(r'BA_DEF_DEF_\s+"VFrameFormat"\s+"([^"]*)"')
_FORMAT = re.compile(r'BA_\s+"VFrameFormat"\s+BO_\s+(\d{1,10})\s+(\d{1,3})')


class Declarations:
    """Which messages one DBC declares to be J1939's, by its attributes `ProtocolType` and `VFrameFormat`."""

    def __init__(self) -> None:
        self._protocol: dict[str, str] = {}
        self._format_names = ["StandardCAN", "ExtendedCAN", "reserved", "J1939PG"]
        self._default_format = ""
        self._formats: dict[int, int] = {}

    def read(self, line: str) -> None:
        if match := _PROTOCOL.match(line):
            self._protocol[match[1]] = match[2]
        elif match := _FORMAT.match(line):
            self._formats[int(match[1])] = int(match[2])
        elif match := _FORMAT_NAMES.match(line):
            self._format_names = re.findall(r'"([^"]*)"', match[1])
        elif match := _DEFAULT_FORMAT.match(line):
            self._default_format = match[1]

    def __contains__(self, number: int) -> bool:
        """A message's own format counts before the file's protocol."""
        if (index := self._formats.get(number)) is not None:
            return self._format_names[index : index + 1] == ["J1939PG"]
        protocol = self._protocol.get("BA_", self._protocol.get("BA_DEF_DEF_", ""))
        return protocol.upper().startswith("J1939") or self._default_format == "J1939PG"


def at_every_priority(can_id: int) -> list[int]:
    """A sender may choose its priority, and a receiver must ignore it."""
    rest = can_id & (1 << _PRIORITY_SHIFT) - 1
    return [priority << _PRIORITY_SHIFT | rest for priority in range(_PRIORITIES)]


def first_invalid(bits: int) -> int:
    """The lowest raw value of an unsigned parameter that is no reading."""
    if bits % 8 == 0:
        return _LAST_VALID_BYTE + 1 << bits - 8
    return max((1 << bits) - 2, 2)  # all ones is "not available", and one less is "error"
