"""When each fault began, and how long it lasted."""

from collections.abc import Iterable
from typing import NamedTuple

MAX_EVENTS = 1000
RECURRING_S = 60.0
"""A warning that returns this soon continues its event, so that one that flickers cannot fill the log."""
JUST_S = 2.0
"""An end that is known this closely counts as exact."""
WARNINGS = frozenset({"degrade", "warn", "limit"})

Identity = tuple[float, str, str, str]


class Condition(NamedTuple):
    origin: str
    name: str
    reaction: str
    happened: str

    @property
    def key(self) -> tuple[str, ...]:
        """A finding's words hold a reading, which changes while the finding stays the same."""
        return self[:3] if self.origin == "finding" else self


class Event(NamedTuple):
    origin: str
    name: str
    reaction: str
    happened: str
    began_s: float
    seen_s: float
    """When it was last seen, or seen to end. Both are Unix times."""
    active: bool = True
    exact: bool = True
    """False if it began or ended while nobody was watching, so that it may have lasted longer."""
    times: int = 1

    @property
    def identity(self) -> Identity:
        """The table's key. A finding can be a warning and a broken limit at once."""
        return self.began_s, self.origin, self.name, self.reaction


class EventLog:
    def __init__(self, stored: Iterable[Event]) -> None:
        self._events = {event.identity: event for event in stored}
        self._latest = {Condition(*event[:4]).key: event.identity for event in self._events.values()}
        self._changed: set[Identity] = set()
        self.active = {key: event for key, at in self._latest.items() if (event := self._events[at]).active}

    def see(self, time_s: float, conditions: Iterable[Condition], watched: bool) -> None:
        """All that is wrong now. `watched` says that nothing was missed since the last call."""
        present = {condition.key: condition for condition in conditions}
        for key in self.active.keys() - present.keys():
            event = self.active.pop(key)._replace(active=False)
            just_seen = event.exact and time_s - event.seen_s < JUST_S
            self._keep(event._replace(seen_s=time_s) if watched else event._replace(exact=just_seen))
        for condition in present.values():
            self.begin(time_s, condition, watched)
            self.prolong(time_s, condition)

    def prolong(self, time_s: float, condition: Condition) -> None:
        self.active[condition.key] = self._keep(self.active[condition.key]._replace(seen_s=time_s))

    def begin(self, time_s: float, condition: Condition, watched: bool) -> None:
        """Add a condition unless it is active already, and leave the others as they are."""
        key = condition.key
        if key in self.active:
            return
        before = self._events.get(self._latest[key]) if key in self._latest else None
        if before and condition.reaction in WARNINGS and 0 <= time_s - before.seen_s < RECURRING_S:
            event = before._replace(active=True, times=before.times + 1)
        else:
            event = Event(*condition, time_s, time_s, exact=watched)
        self.active[key], self._latest[key] = self._keep(event), event.identity
        if len(self._events) > MAX_EVENTS:
            oldest = next(at for at, each in self._events.items() if not each.active)
            self._changed.discard(oldest)
            del self._events[oldest]
            self._latest = {key: at for key, at in self._latest.items() if at != oldest}

    def between(self, from_s: float, until_s: float) -> list[Event]:
        """Those that were active at some time in that period, the newest first."""
        return [
            event
            for event in reversed(self._events.values())
            if event.began_s <= until_s and (event.active or event.seen_s >= from_s)
        ]

    def take(self) -> list[Event]:
        """Those that have changed since they were last taken."""
        changed, self._changed = self._changed, set()
        return [self._events[at] for at in sorted(changed)]

    def _keep(self, event: Event) -> Event:
        self._events[event.identity] = event
        self._changed.add(event.identity)
        return event
