"""Ageing in an ordinary simulation, where every step is run."""

from collections.abc import Iterable, Iterator

from hil.ageing.laws import DAY_S
from hil.ageing.stress import StressLog
from hil.ageing.wear import Wear, ambient_c
from hil.sim.loop import Loop, Sample


def ageing(loop: Loop, samples: Iterable[Sample]) -> Iterable[Sample]:
    """Pass the loop's samples on. If `plant.ageing.model` is set, age its cells at the end of each day."""
    if not loop.config.plant.ageing.model:
        return samples
    loop.pack.set_ambient(ambient_c(loop.config))
    return _day_by_day(loop, Wear(loop.config, loop.pack.state.soh), samples)


def _day_by_day(loop: Loop, wear: Wear, samples: Iterable[Sample]) -> Iterator[Sample]:
    pack, period_s = loop.pack, loop.config.control.period_s
    day_steps, new_ah = max(round(DAY_S / period_s), 1), pack.capacity_ah / pack.state.soh
    log = StressLog(pack.state.soc, new_ah, period_s)
    for count, sample in enumerate(samples, 1):
        log.add(sample.operation.current_a, sample.after.soc, sample.after.temperature_c)
        yield sample
        if count % day_steps == 0:
            wear.damage += wear.damage_of(log.history(), pack.state.soh)
            pack.age(wear.soh(), wear.resistance(), jump=False)
            log = StressLog(pack.state.soc, new_ah, period_s)
