"""Whether a load that sets its own current keeps to the limits that it was given."""

from collections import deque

from controller.config import Config

DELIVERY_PERIODS = 2.5
"""A limit's way to the load, and the way back of a reading that shows its effect."""


class LoadWatch:
    """The load may still be acting on any limit that it has not yet had the time to leave behind."""

    def __init__(self, config: Config) -> None:
        self._memory_s = config.load.response_s + DELIVERY_PERIODS * config.control.period_s
        self._tolerance_a = config.load_tolerance_a
        self._published: deque[tuple[float, float, float]] = deque()

    def published(self, time_s: float, current_a: tuple[float, float]) -> None:
        self._published.append((time_s, *current_a))
        while self._published[0][0] < time_s - self._memory_s:
            self._published.popleft()

    def overrun(self, current_a: float) -> bool:
        """With no limit published yet, any current is allowed: the load was connected before the gateway."""
        tolerance_a = self._tolerance_a
        return bool(self._published) and not any(
            charge_a - tolerance_a <= current_a <= discharge_a + tolerance_a
            for _, charge_a, discharge_a in self._published
        )

    def snapshot(self) -> list[list[float]]:
        return [list(entry) for entry in self._published]

    def restore(self, snapshot: list[list[float]]) -> None:
        self._published = deque((time_s, charge_a, discharge_a) for time_s, charge_a, discharge_a in snapshot)
