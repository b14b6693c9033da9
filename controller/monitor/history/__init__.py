"""What the monitor remembers. It is read from memory, and written behind to SQLite."""

import asyncio
from pathlib import Path

from controller.monitor.history.ageing import Ageing
from controller.monitor.history.events import EventLog
from controller.monitor.history.samples import Samples
from controller.monitor.history.store import Batch, Store


class History:
    """With no `path`, or a disk that refuses, it lasts only as long as the monitor."""

    def __init__(self, path: Path | None = None) -> None:
        self._store = Store(path) if path else None
        stored = self._store.read() if self._store else Batch()
        self.samples = Samples(stored.samples)
        self.events = EventLog(stored.events)
        self.ageing = Ageing(stored.days)

    @property
    def error(self) -> str | None:
        """Why the last save failed."""
        return self._store.error if self._store else None

    async def save(self) -> None:
        if self._store:
            await asyncio.to_thread(self._store.write, self._take(last=False))

    def close(self) -> None:
        if self._store:
            self._store.write(self._take(last=True))
            self._store.close()

    def _take(self, last: bool) -> Batch:
        return Batch(self.samples.take(last), self.events.take(), self.ageing.take(last))
