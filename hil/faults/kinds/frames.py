"""Faults of frames on the wire."""

import random
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from firmware_bridge.config.section import Number
from firmware_bridge.protocol import Frame, StateAssembler, StateEncoder, can_ids
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault, Keys
from hil.faults.wire import Parcel, Side, Tamper

Share = Annotated[Number, Field(gt=0, le=1)]
Delay = Annotated[Number, Field(ge=0, le=50)]

SENDERS: dict[str, tuple[Side, ...]] = {
    "commands": ("gateway",),
    "states": ("pack",),
    "all": ("gateway", "pack"),
}


class WireFault(Fault):
    frames: Literal["commands", "states", "all"] = "all"

    @property
    def hinders_commands(self) -> bool:
        return self.may_stop and self.frames != "states"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        with ExitStack() as stack:
            for side in SENDERS[self.frames]:
                stack.enter_context(among(bench.wire.tampers[side], self.tamper(bench, effect)))
            yield

    @abstractmethod
    def tamper(self, bench: Bench, effect: Effect) -> Tamper: ...

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"frames": rng.choice(list(SENDERS))}


class FrameFault(WireFault):
    """One that strikes each frame by chance."""

    share: Share = 1.0

    def tamper(self, bench: Bench, effect: Effect) -> Tamper:
        return partial(self._tamper, bench, effect)

    def _tamper(self, bench: Bench, effect: Effect, parcel: Parcel) -> list[Parcel]:
        held_s, frames = parcel
        by_delay: dict[float, list[Frame]] = {}
        for frame in frames:
            struck = bench.rng.random() < self.share
            effect.add(struck)
            for delay_periods, arriving in self.strike(frame, bench.rng) if struck else [(0.0, frame)]:
                by_delay.setdefault(held_s + delay_periods * bench.period_s, []).append(arriving)
        return list(by_delay.items())

    @abstractmethod
    def strike(self, frame: Frame, rng: random.Random) -> list[tuple[float, Frame]]:
        """What arrives in place of `frame`, each after its delay in periods."""

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return super().draw(rng) | {"share": rng.choice((0.02, 0.1, 0.3, 1.0))}


class FramesLost(FrameFault):
    counts = "frames lost"

    def strike(self, frame: Frame, rng: random.Random) -> list[tuple[float, Frame]]:
        return []


class FramesCorrupted(FrameFault):
    counts = "frames corrupted"

    def strike(self, frame: Frame, rng: random.Random) -> list[tuple[float, Frame]]:
        data = bytearray(frame.data)
        if data and rng.random() < 0.9:
            data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        else:
            del data[rng.randrange(8) :]
        return [(0.0, frame._replace(data=bytes(data)))]


class FramesDelayed(FrameFault):
    counts = "frames delayed"
    delay_periods: Delay = 0.5

    @property
    def lingers_periods(self) -> float:
        return self.delay_periods

    def strike(self, frame: Frame, rng: random.Random) -> list[tuple[float, Frame]]:
        return [(self.delay_periods, frame)]

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return super().draw(rng) | {"delay_periods": round(rng.uniform(0.05, 5), 2)}


class FramesRepeated(FramesDelayed):
    counts = "frames repeated"
    may_stop = False
    delay_periods: Delay = 0.0

    def strike(self, frame: Frame, rng: random.Random) -> list[tuple[float, Frame]]:
        return [(0.0, frame), (self.delay_periods, frame)]


class FramesReordered(WireFault):
    counts = "frames out of place"
    may_stop = False

    def tamper(self, bench: Bench, effect: Effect) -> Tamper:
        def shuffle(parcel: Parcel) -> list[Parcel]:
            held_s, frames = parcel
            shuffled = bench.rng.sample(frames, len(frames))
            effect.add(sum(was != now for was, now in zip(frames, shuffled, strict=True)))
            return [(held_s, shuffled)]

        return shuffle


class CounterFrozen(WireFault):
    """The sender's mailboxes keep sending one whole set, whose CRC is right."""

    counts = "sets sent again"

    def tamper(self, bench: Bench, effect: Effect) -> Tamper:
        frozen: list[Frame] = []

        def freeze(parcel: Parcel) -> list[Parcel]:
            held_s, frames = parcel
            if frozen:
                effect.add()
            else:
                frozen.extend(frames)
            return [(held_s, frozen.copy())]

        return freeze


class AnotherPack(Fault):
    """The state sets are those of a pack with one cell fewer."""

    counts = "sets of another pack"
    since_version = 2

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        assembler, encoder = StateAssembler(), StateEncoder(bench.new_sender() + 1)

        def shorten(parcel: Parcel) -> list[Parcel]:
            held_s, frames = parcel
            if not (state := assembler.latest(frames)):
                return []
            effect.add()
            fewer: Keys = {
                key: value[:-1] for key, value in vars(state).items() if isinstance(value, np.ndarray)
            }
            return [(held_s, encoder.encode(replace(state, **fewer)))]

        return among(bench.wire.tampers["pack"], shorten)


class ForeignFlood(Fault):
    """A tenth of the frames have one of the protocol's numbers, but as an extended identifier."""

    counts = "foreign frames received"
    may_stop = False
    frames_per_period: int = Field(default=4000, ge=1, le=100_000)

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        rng, ours = bench.rng, sorted(can_ids())
        others = sorted(set(range(0x800)) - set(ours))
        identifiers = (
            (rng.choice(others), False) if count % 10 else (rng.choice(ours), True)
            for count in range(self.frames_per_period)
        )
        flood = bench.wire.messages(Frame(i, rng.randbytes(8), extended) for i, extended in identifiers)

        def pour() -> None:
            for adapter in bench.wire.adapters:
                if adapter.hears:
                    adapter.inbox.extend(flood)
                    effect.add(len(flood))

        return among(bench.period_watchers, pour)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"frames_per_period": rng.randint(10, 300)}
