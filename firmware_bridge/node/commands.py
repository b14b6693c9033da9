"""Which command is in force: the newest that was accepted, until it is too old."""

import math
from collections.abc import Iterable

from firmware_bridge.node import interlocks
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import Command, CommandAssembler, Frame, NodeFault
from firmware_bridge.protocol.bits import to_bits


class Commands:
    def __init__(self, settings: Settings, first: Command | None) -> None:
        self._settings = settings
        self.assembler = CommandAssembler()
        self.connect = first is not None
        self.pattern = to_bits(first.engaged) if first else 0
        self.set_point = (first.current_a, first.power_w) if first else (0.0, 0.0)
        self.stood_down: bool
        """Whether a command for the safe state was among those last received."""
        self._accepted_us: int | None = None
        self._refusal = 0
        self._timed_out = False
        self._sender: int | None = None
        self._sender_changed_us: int | None = None
        self._contested_until_us: int | None = None
        self._reset_held = False

    def receive(self, frames: Iterable[Frame], lost: int, now_us: int) -> bool:
        """Take what has come, and return whether it asks for a reset."""
        if self._accepted_us is None:
            self._accepted_us = now_us
        reset = self.stood_down = False
        for frame in frames:
            if command := self.assembler.feed(frame):
                self._note_sender(command.sender, now_us)
                reset |= command.reset and not self._reset_held
                self._reset_held = command.reset
                self.stood_down |= not command.connect
                self._take(command, lost, now_us)
        if self.connect and interlocks.command_expired(self._settings, now_us - self._accepted_us):
            self.connect = False
            self._timed_out = True
        if self._contested_until_us is not None and now_us >= self._contested_until_us:
            self._contested_until_us = None
        return reset

    @property
    def faults(self) -> int:
        timeout = int(NodeFault.COMMAND_TIMEOUT) if self._timed_out else 0
        contested = 0 if self._contested_until_us is None else int(NodeFault.TWO_SENDERS)
        return self._refusal | timeout | contested

    def timer_us(self) -> float:
        if self.connect and self._accepted_us is not None:
            return self._accepted_us + self._settings.command_timeout_us
        return math.inf

    def _note_sender(self, sender: int, now_us: int) -> None:
        """One change of sender is a restart. Two within the timeout are two controllers taking turns."""
        if self._sender not in (None, sender):
            window_us = self._settings.command_timeout_us
            if self._sender_changed_us is not None and now_us - self._sender_changed_us < window_us:
                self._contested_until_us = now_us + window_us
            self._sender_changed_us = now_us
        self._sender = sender

    def _take(self, command: Command, lost: int, now_us: int) -> None:
        self._refusal = int(interlocks.refusal(self._settings, command, lost))
        if self._refusal or not command.connect:
            # Even a refused command shows that the last set-point is out of date, and any may ask for a stop.
            self.set_point = (0.0, 0.0)
            self.connect &= command.connect
        else:
            self.connect = True
            self.pattern = to_bits(command.engaged)
            self.set_point = (command.current_a, command.power_w)
        if not self._refusal:
            self._accepted_us = now_us
            self._timed_out = False
