"""Whether a whole set is news, judged from its sender and counter alone."""

from typing import Any

COUNTER_MODULUS = 1 << 32
SENDERS_KEPT = 4
RESTART_BELOW = 16
RESTART_RUN = 4
"""These span three periods, so late copies of a dead sender's sets cannot forestall its timeout."""


class Freshness:
    """A set is fresh if its counter is ahead of its sender's last, or if its sender is new.

    A sender should take a new number each time it starts, and is then believed at once. One that cannot is
    believed after four successive sets with the lowest counters, if nothing fresh came between them.
    """

    def __init__(self) -> None:
        self._newest: dict[int, int] = {}
        self._run = 0
        self._run_continues_with = (0, 0)

    def admit(self, sender: int, counter: int) -> bool:
        if not (self._ahead(sender, counter) or self._restarted(sender, counter)):
            return False
        self._run = 0
        self._newest.pop(sender, None)
        self._newest[sender] = counter
        if len(self._newest) > SENDERS_KEPT:
            del self._newest[next(iter(self._newest))]
        return True

    def snapshot(self) -> list[Any]:
        return [[list(pair) for pair in self._newest.items()], self._run, *self._run_continues_with]

    def restore(self, snapshot: list[Any]) -> None:
        newest, self._run, sender, counter = snapshot
        self._newest = dict(newest)
        self._run_continues_with = (sender, counter)

    def _ahead(self, sender: int, counter: int) -> bool:
        if sender not in self._newest:
            return True
        return 0 < (counter - self._newest[sender]) % COUNTER_MODULUS < COUNTER_MODULUS // 2

    def _restarted(self, sender: int, counter: int) -> bool:
        self._run = self._run + 1 if (sender, counter) == self._run_continues_with else 1
        self._run_continues_with = (sender, counter + 1)
        return self._run >= RESTART_RUN and counter < min(RESTART_BELOW, self._newest[sender])
