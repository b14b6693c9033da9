"""Whether bypassing pays, in a few sentences."""

from hil.life.packs import Kind
from hil.life.result import Life, PackLife

RIVALS: dict[Kind, str] = {"fixed": "a fixed string", "balanced": "a fixed string with a passive balancer"}
RESOLUTION = 0.01
"""The jumps are good to about this share of energy, so a smaller gain is none."""


def verdict(life: Life, *, rated: bool) -> tuple[bool | None, str]:
    """`rated` says that the switches' rating is the user's own."""
    ours, theirs = life.bypass, life.packs[life.gain.against]
    cheapest = min(RIVALS, key=lambda kind: life.packs[kind].cost_per_kwh or 0.0)
    costs = ours.cost_per_kwh, life.packs[cheapest].cost_per_kwh
    gained = (life.gain.energy or 0.0) > RESOLUTION
    pays: bool | None
    if ours.life_years is None and theirs.life_years is None:
        pays, opening = None, f"Neither life ends within {years(life.years)}, so it is too early to tell."
    elif not gained and ours.life_years is not None:
        pays, opening = False, "Bypassing does not pay on this duty."
    elif theirs.life_years is None:
        pays, opening = None, "The fixed string outlasts the run, so it is too early to tell."
    elif (
        costs[0] is not None and costs[1] is not None and (costs[0] < costs[1] or ours.life_years is not None)
    ):
        pays = costs[0] < costs[1]
        opening = f"Bypassing {'pays' if pays else 'does not pay'} at these prices."
    elif life.gain.life is not None and life.gain.life <= 0:
        pays, opening = None, "Bypassing delivers more energy, but adds no life."
    else:
        pays, opening = None, "Bypassing adds life."
    sentences = [
        opening,
        f"The bypassed pack {_fate(ours, life)}, against {_lasting(theirs, life)} and "
        f"{kwh(theirs.out_kwh)} for {RIVALS[life.gain.against]}{_gains(life)}.",
    ]
    if len(gains := sorted(draw.gain.energy or 0.0 for draw in life.draws)) > 1:
        span = f"{signed(gains[0])} to {signed(gains[-1])}"
        sentences.append(f"Over {len(gains)} draws of the cells, the gain in energy is from {span}.")
    if costs[0] is not None and costs[1] is not None:
        sentences.append(
            f"A delivered kWh costs {money(costs[0])}, against {money(costs[1])} for {RIVALS[cheapest]}."
        )
    elif pays is None and gained and theirs.life_years is not None:
        share = life.gain.energy or 0.0
        sentences.append(f"It pays if the switches add less than {100 * share:.0f} % to the pack's price.")
    ohm, fitted = life.switches.break_even_ohm, milliohms(life.switches.ohm)
    if ohm is not None and (ours.life_years, theirs.life_years) != (None, None):
        sentences.append(
            f"The gain in life is gone with switches of about {milliohms(ohm)}; these have {fitted}."
        )
    if (busiest := max(life.switches.operations)) > life.switches.rating:
        worn = years(ours.history[-1].years * life.switches.rating / busiest)
        sentences.append(
            f"The busiest switch passes its rating after {worn}."
            if rated
            else f"The busiest switch passes a relay's usual rating after {worn}, so it must be a MOSFET."
        )
    return pays, " ".join(sentences)


def _fate(pack: PackLife, life: Life) -> str:
    return f"lasts {_lasting(pack, life)} and delivers {kwh(pack.out_kwh)}"


def _lasting(pack: PackLife, life: Life) -> str:
    return f"more than {years(life.years)}" if pack.life_years is None else years(pack.life_years)


def _gains(life: Life) -> str:
    named = {"life": life.gain.life, "energy": life.gain.energy}
    gains = [f"{signed(share)} in {name}" for name, share in named.items() if share is not None]
    return f": {' and '.join(gains)}" if gains else ""


def years(count: float) -> str:
    if count < 0.25:
        return f"{(days := round(365 * count))} day{'s' * (days != 1)}"
    return f"{count:.3g} year{'s' * (f'{count:.3g}' != '1')}"


def kwh(energy: float) -> str:
    return f"{energy:,.0f} kWh" if energy >= 100 else f"{energy:.3g} kWh"


def signed(share: float) -> str:
    return f"{100 * share:+z.1f} %"


def milliohms(ohm: float) -> str:
    return f"{float(f'{1e3 * ohm:.2g}'):g} mΩ"


def money(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:#.3g}"
