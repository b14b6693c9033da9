"""From each draw's three lives to the result."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from firmware_bridge.version import __version__
from hil.ageing.wear import Wear, load_law
from hil.life.packs import Case, Kind
from hil.life.record import Biography
from hil.life.result import Checkup, Draw, Gain, Life, PackLife, Switches
from hil.life.verdict import verdict
from hil.life.years import YEAR_DAYS

Lives = Mapping[Kind, Biography]

RELAY_RATING = 100_000
CAVEATS = (
    "The cells have no knee, no lithium plating and no sudden failure, and the interrupted current that a "
    "bypassed cell sees is taken to do no harm of its own.",
    "The gain comes from how much the cells differ, which is an assumption until you have measured yours.",
    "Across the days that are skipped, the estimator is taken to follow each cell's fade. It keeps the error "
    "that it had, but does not have to learn the fade from readings.",
    "The fixed strings are given their true SOC. The power that the electronics draw is left out of all "
    "three packs. None of this has been measured on hardware.",
)


class Prices(NamedTuple):
    """In any one currency."""

    cell: float | None = None
    switches: float = 0.0
    """For each cell, and likewise the balancer's."""
    balancer: float = 0.0
    lost_kwh: float = 0.0
    switch_rating: float | None = None
    """If it is given, switches that pass it are paid for again."""


class Runs(NamedTuple):
    cases: Sequence[Case]
    lives: Sequence[Lives]
    break_even_ohm: float | None


def rival(lives: Lives) -> Kind:
    """The string with a balancer, unless the one without did clearly better."""
    return "fixed" if _out_kwh(lives["fixed"]) > 1.005 * _out_kwh(lives["balanced"]) else "balanced"


def median_draw(lives: Sequence[Lives]) -> int:
    """By the gain in energy. Of two in the middle, the lesser."""
    gains = [_more(_out_kwh(each["bypass"]), _out_kwh(each[rival(each)])) or 0.0 for each in lives]
    return int(np.argsort(gains, kind="stable")[(len(gains) - 1) // 2])


def assemble(runs: Runs, prices: Prices, facts: dict[str, str]) -> Life:
    draws, median = list(map(_draw, runs.cases, runs.lives)), median_draw(runs.lives)
    case, shown = runs.cases[median], runs.lives[median]
    life = Life(
        packrank=__version__,
        years=case.days / YEAR_DAYS,
        end_kwh=shown["fixed"].end_wh / 1e3,
        seed=draws[median].seed,
        bypass=_pack_life(case, "bypass", shown["bypass"], prices),
        fixed=_pack_life(case, "fixed", shown["fixed"], prices),
        balanced=_pack_life(case, "balanced", shown["balanced"], prices),
        gain=draws[median].gain,
        switches=Switches(
            ohm=case.config.pack.switch_ohm,
            break_even_ohm=runs.break_even_ohm,
            operations=[round(each) for each in shown["bypass"].checkups[-1].totals.transitions],
            rating=prices.switch_rating or RELAY_RATING,
        ),
        draws=draws,
        facts=facts,
        caveats=[str(load_law(case.config).caveat), *CAVEATS],
    )
    pays, answer = verdict(life, rated=prices.switch_rating is not None)
    return life.model_copy(update={"pays": pays, "answer": answer})


def _draw(case: Case, lives: Lives) -> Draw:
    years = {kind: _life_years(life) for kind, life in lives.items()}
    out_kwh, against = {kind: _out_kwh(life) for kind, life in lives.items()}, rival(lives)
    gain = Gain(
        against=against,
        life=_more(years["bypass"], years[against]),
        energy=_more(out_kwh["bypass"], out_kwh[against]),
        ideal_life=ideal_gain(case, lives["balanced"]),
    )
    return Draw(seed=case.config.plant.seed, life_years=years, out_kwh=out_kwh, gain=gain)


def _out_kwh(life: Biography) -> float:
    return life.checkups[-1].totals.out_wh / 1e3


def _life_years(life: Biography) -> float | None:
    return life.checkups[-1].day / YEAR_DAYS if life.ended else None


def _more(ours: float | None, theirs: float | None) -> float | None:
    return ours / theirs - 1 if ours is not None and theirs else None


def ideal_gain(case: Case, life: Biography) -> float | None:
    """The cells' mean life over the weakest's, less 1, were they all cycled as the weakest was."""
    last = life.checkups[-1]
    if not life.ended or not last.day:
        return None
    wear, weakest = Wear(case.config, case.cells.soh), int(np.argmin(last.soh))
    daily = np.array(last.damage) / last.day
    daily[2:] = daily[2:, [weakest]] * wear.rates / wear.rates[weakest]
    days = wear.days_until(float(wear.soh(last.day * daily).min()), daily)
    return float(days.mean() / last.day - 1)


def _pack_life(case: Case, kind: Kind, life: Biography, prices: Prices) -> PackLife:
    last = life.checkups[-1]
    totals = last.totals
    in_wh = totals.out_wh + totals.loss_wh
    in_tests = math.ceil(sum(each.test.troubled_steps for each in life.checkups))
    return PackLife(
        life_years=_life_years(life),
        out_kwh=totals.out_wh / 1e3,
        in_kwh=in_wh / 1e3,
        switch_loss_kwh=totals.switch_loss_wh / 1e3,
        round_trip_efficiency=totals.out_wh / in_wh if totals.out_wh > 0 else None,
        served=totals.out_wh / totals.asked_wh if totals.asked_wh and case.duty.unit == "w" else None,
        cost_per_kwh=_cost_per_kwh(kind, life, prices),
        soh=last.soh,
        resistance=last.resistance,
        sampled_days=life.sampled_days,
        trouble=life.trouble | ({"capacity_test": in_tests} if in_tests else {}),
        history=[
            Checkup(
                years=each.day / YEAR_DAYS,
                usable_kwh=each.test.usable_wh / 1e3,
                out_kwh=each.totals.out_wh / 1e3,
                soh=[round(soh, 5) for soh in each.soh],
            )
            for each in life.checkups
        ],
    )


def _cost_per_kwh(kind: Kind, life: Biography, prices: Prices) -> float | None:
    totals = life.checkups[-1].totals
    operations = totals.transitions
    if prices.cell is None or totals.out_wh <= 0:
        return None
    cost = len(operations) * prices.cell + prices.lost_kwh * totals.loss_wh / 1e3
    if kind == "balanced":
        cost += len(operations) * prices.balancer
    if kind == "bypass":
        rating = prices.switch_rating or math.inf
        cost += prices.switches * sum(max(math.ceil(each / rating), 1) for each in operations)
    return cost / (totals.out_wh / 1e3)
