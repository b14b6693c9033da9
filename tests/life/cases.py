"""Lives run in this process, for the tests and the benchmark."""

from hil.inputs.demand import SimDemand, load_demand
from hil.life import draws
from hil.life.duty import checked_duty
from hil.life.packs import Case
from hil.life.years import next_year
from hil.settings import load_with
from tests.needs import SHARED

HOUSEHOLD = SHARED / "field" / "household-year.csv"


def case_of(path, demand=None, *, period_s=600.0, days=30 * 365, end=0.8, every_step=False, **settings):
    """`demand` is a file, or watts for each period. A key's dots are written as `__`."""
    keys = {key.replace("__", "."): value for key, value in settings.items()}
    config = draws.with_usual_values(load_with(path, {"control.period_s": period_s} | keys))
    if demand is None:
        demand = draws.daily_cycle(config).values
    elif not hasattr(demand, "shape"):
        demand = load_demand(demand, config, hold=True).values
    config = draws.drawn(config, config.plant.seed)
    duty = checked_duty(SimDemand(demand, "w", ""), config, "the test's")
    return Case(config, draws.new_cells(config, None), duty, days, end, 0.28, every_step)


def lived(case, kind):
    life = next_year(case, kind, None)
    while not life.ended and life.day < case.days:
        life = next_year(case, kind, life)
    return life
