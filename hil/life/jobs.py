"""Lives as jobs for the study's workers. A job is one year of one pack, and its record replaces the last."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Protocol, get_args

import numpy as np

from hil.life.assemble import Runs, median_draw, rival
from hil.life.break_even import break_even_ohm
from hil.life.packs import Case, Kind
from hil.life.record import Biography
from hil.life.years import next_year
from hil.study.jobs import Job
from hil.study.measure import Record
from hil.study.store import Store

KINDS: tuple[Kind, ...] = get_args(Kind)


class Do(Protocol):
    """Adds each job's record to `done`, and goes on with the jobs that `after` gives."""

    def __call__(
        self,
        label: str,
        jobs: Sequence[Job],
        done: dict[str, Record],
        store: Store,
        percent: Callable[[], int],
        after: Callable[[Job], Iterable[Job]],
    ) -> None: ...


def run_lives(cases: Sequence[Case], store: Store, do: Do) -> Runs:
    """Every draw's three packs, and then the median draw's bypassed pack with break-even switches."""
    packs = {_name(kind, case): (case, kind) for case in cases for kind in KINDS}
    lived = _to_the_end("Ageing", packs, store, do)
    lives = [{kind: lived[_name(kind, case)] for kind in KINDS} for case in cases]
    median = median_draw(lives)

    def tried(case: Case, number: int) -> Biography:
        name = _name(f"break-even-{number}", case)
        return _to_the_end("Breaking even", {name: (case, "bypass")}, store, do)[name]

    shown = lives[median]
    return Runs(cases, lives, break_even_ohm(cases[median], shown["bypass"], shown[rival(shown)], tried))


def _name(pack: str, case: Case) -> str:
    return f"{pack}.{case.config.plant.seed}"


def _to_the_end(
    label: str, packs: Mapping[str, tuple[Case, Kind]], store: Store, do: Do
) -> dict[str, Biography]:
    done = {name: record for name in packs if (record := store.load(name)) is not None}

    def share_done(name: str) -> float:
        return float(done[name]["share_done"]) if name in done else 0.0

    def next_job(name: str) -> Iterator[Job]:
        if share_done(name) < 1:
            yield Job(name, partial(_one_year, *packs[name], done.get(name)), 1.0)

    def percent() -> int:
        return int(100 * np.mean(list(map(share_done, packs))))

    do(
        label,
        [job for name in packs for job in next_job(name)],
        done,
        store,
        percent,
        lambda job: next_job(job.name),
    )
    return {name: Biography.model_validate(record) for name, record in done.items()}


def _one_year(case: Case, kind: Kind, past: Record | None) -> Record:
    life = next_year(case, kind, Biography.model_validate(past) if past else None)
    first_wh, now_wh = (life.checkups[at].test.usable_wh for at in (0, -1))
    # Energy fades roughly with the square root of time.
    faded = (max(first_wh - now_wh, 0.0) / max(first_wh - life.end_wh, 1e-9)) ** 2
    share = 1.0 if life.ended else max(life.day / case.days, min(faded, 0.99))
    return life.model_dump(mode="json") | {"share_done": share}
