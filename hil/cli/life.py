"""`packrank life`."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import structlog

from firmware_bridge.cell.mismatches import mismatches
from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.inputs.options import FRACTION, column_option, positive_option
from firmware_bridge.inputs.sign import Positive
from firmware_bridge.logs import printable
from firmware_bridge.version import __version__
from hil.cli.numbers import within
from hil.cli.options import PATH, chosen_config, set_option
from hil.cli.output import check_output, write_output
from hil.cli.workers import Workers, worker_options
from hil.config import SimConfig
from hil.inputs.cells import read_cells
from hil.inputs.demand import SimDemand, load_demand
from hil.life import draws
from hil.life.assemble import Prices, assemble
from hil.life.duty import checked_duty
from hil.life.jobs import run_lives
from hil.life.packs import Case, discharge_power_w
from hil.life.result import Life
from hil.life.tables import describe
from hil.life.years import YEAR_DAYS
from hil.period import period_warnings
from hil.settings import parse_settings
from hil.study.settings import digest
from hil.study.store import Store, open_store

log = structlog.get_logger()

PRICE = within(0, 1e12)
BALANCER_C = 0.001


@click.command()
@click.option("--config", "config_path", type=PATH, metavar="FILE", help="Default: the study pack.")
@set_option
@click.option("--initial", type=PATH, metavar="CSV", help="Each cell's SOH and SOC. Default: new cells.")
@click.option("--soc", type=FRACTION, help="Start every cell at this SOC. Default: the file's, or 0.5.")
@click.option("--demand", type=PATH, metavar="CSV", help="Power or current. Default: one full cycle a day.")
@click.option("--hold", is_flag=True, help="Let each row of the demand hold until the next, however far.")
@positive_option
@column_option
@click.option("--years", type=within(0.001, 100), default=30.0, metavar="N", help="Stop here. Default: 30.")
@click.option("--end", type=FRACTION, default=0.8, help="The usable energy that ends life. Default: 0.8.")
@click.option("--draws", "count", type=click.IntRange(1, 1000), default=1, help="Sets of cells. Default: 1.")
@click.option("--seed", type=click.IntRange(min=0), help="Of the first draw. Default: plant.seed.")
@click.option("--balancer-a", type=within(0, 1e4), metavar="AMPS", help="What it bleeds. Default: C/1000.")
@click.option("--cell-price", type=PRICE, metavar="PRICE", help="Of one cell, in any currency.")
@click.option("--switch-price", type=PRICE, metavar="PRICE", help="Of one cell's switches and their drive.")
@click.option("--balancer-price", type=PRICE, metavar="PRICE", help="Of the passive balancer, for one cell.")
@click.option("--energy-price", type=PRICE, metavar="PRICE", help="Of a kWh that is lost in the pack.")
@click.option("--switch-rating", type=within(1, 1e18), metavar="N", help="Operations. Default: 100,000.")
@click.option("--every-step", is_flag=True, help="Run every day in full, with no jumps. It is slow.")
@worker_options
@click.option("--keep", type=PATH, metavar="DIR", help="Keep the runs here, to add draws or change prices.")
@click.option("--report", type=PATH, metavar="HTML", help="Write a page with plots.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def life(
    config_path: Path | None,
    settings: tuple[str, ...],
    initial: Path | None,
    soc: float | None,
    demand: Path | None,
    hold: bool,
    positive: Positive | None,
    column: str | None,
    years: float,
    end: float,
    count: int,
    seed: int | None,
    balancer_a: float | None,
    every_step: bool,
    workers: int | None,
    cluster: str | None,
    keep: Path | None,
    report: Path | None,
    as_json: bool,
    **priced: float | None,
) -> None:
    """Age the same cells as a bypassed pack, a fixed string and one with a balancer, and compare them.

    The demand repeats. After an interruption, the same command resumes.
    """
    prices, where = _prices(**priced), Workers(workers, cluster)
    if not 0.3 <= end <= 0.99:
        raise InputError(f"--end is a share of the first usable energy, from 0.3 to 0.99, not {end:g}")
    if (hold or positive or column) and not demand:
        raise InputError("--hold, --positive and --column say how to read a file; give it with --demand")
    if report:
        require_extra("report", "--report")
        from hil.report.page import SIGNATURE

        check_output(report, SIGNATURE, "a report")

    def read(config: SimConfig) -> SimDemand:
        return load_demand(demand, config, positive, hold, column) if demand else draws.daily_cycle(config)

    config = draws.with_usual_values(chosen_config(config_path, settings))
    if "control.period_s" in parse_settings(settings):
        asked = read(config)
    else:
        config, asked = draws.at_longest_period(config, read)
    duty = checked_duty(asked, config, str(demand))
    given = read_cells(initial, config, soc) if initial else None
    if balancer_a is None:
        balancer_a = BALANCER_C * float(np.mean(config.cell.capacity_ah))
    days, first = max(round(years * YEAR_DAYS), 1), config.plant.seed if seed is None else seed
    configs = [draws.drawn(config, first + number) for number in range(count)]
    cases = [
        Case(each, given or draws.new_cells(each, soc), duty, days, end, balancer_a, every_step)
        for each in configs
    ]
    for warning in (*mismatches(config), *(sentence for sentence, _ in period_warnings(config))):
        log.warning(warning)

    with _store(keep, draws.identity(config, cases[0], given) | {"packrank": __version__}) as store:
        runs = run_lives(cases, store, where.do)
        result = assemble(runs, prices, _facts(cases[0], config_path, initial, asked, prices))
        click.echo(result.model_dump_json(indent=1) if as_json else describe(result))
        if report:
            _write_report(report, result)


def _prices(
    cell_price: float | None,
    switch_price: float | None,
    balancer_price: float | None,
    energy_price: float | None,
    switch_rating: float | None,
) -> Prices:
    if {cell_price, switch_price, balancer_price, energy_price} != {None} and None in (
        cell_price,
        switch_price,
    ):
        raise InputError("the cost of a delivered kWh needs both --cell-price and --switch-price")
    return Prices(cell_price, switch_price or 0.0, balancer_price or 0.0, energy_price or 0.0, switch_rating)


@contextmanager
def _store(keep: Path | None, identity: dict[str, Any]) -> Iterator[Store]:
    """Without `keep`, the runs wait in the user's cache until they have all ended."""
    if keep:
        with open_store(keep, identity) as store:
            yield store
        return
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path may raise)
    folder = Path(cache) / "packrank" / f"life-{digest(identity)}"
    with ExitStack() as stack:
        try:
            store = stack.enter_context(open_store(folder, identity))
        except InputError as error:
            log.warning("this run cannot be resumed; for that, give --keep", cause=str(error))
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="packrank-life-")))
            store = stack.enter_context(open_store(folder, identity))
        yield store
        shutil.rmtree(folder, ignore_errors=True)


def _facts(
    case: Case, config_path: Path | None, initial: Path | None, asked: SimDemand, prices: Prices
) -> dict[str, str]:
    config, ageing = case.config, case.config.plant.ageing
    leak = float(np.mean(config.plant.self_discharge_per_month or 0.0))
    asked_wh, offered_wh = case.duty.daily_wh
    facts = {
        "Configuration": str(config_path or "the built-in study pack"),
        "Cells": f"{config.pack.cells} of {np.mean(config.cell.capacity_ah):g} Ah, "
        f"{f'as in {initial}' if initial else 'new'}, in air at {config.pack.ambient_c:g} °C",
        "Demand": f"{asked.description}. A mean day asks for {asked_wh / 1e3:.3g} kWh and offers "
        f"{offered_wh / 1e3:.3g} kWh",
        "Ageing": f"{ageing.model}, with a spread of {100 * ageing.spread:g} % and a gradient of "
        f"{ageing.gradient_c:g} °C; self-discharge is {100 * leak:.3g} % a month",
        "Control": f"every {config.control.period_s:g} s, with the bypassed pack's SOC and capacities "
        f"{'estimated' if config.plant.hide_state else 'known'}",
        "Balancer": f"{case.balancer_a:.3g} A",
        "End of life": f"{100 * case.end_share:g} % of what the fixed string gave at first, in a full "
        f"discharge at {discharge_power_w(case):,.4g} W",
    }
    if prices.cell is not None:
        facts["Prices"] = (
            f"for each cell {prices.cell:g}, its switches {prices.switches:g} and its balancer "
            f"{prices.balancer:g}; for a lost kWh {prices.lost_kwh:g}"
        )
    return {name: printable(fact) for name, fact in facts.items()}


def _write_report(path: Path, result: Life) -> None:
    from hil.report.life_page import life_page
    from hil.report.page import render

    write_output(path, render(life_page("Does bypassing pay?", result)))
    log.info("saved", file=str(path))
