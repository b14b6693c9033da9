"""`packrank plant`."""

import json
import sys
from pathlib import Path
from typing import cast

import click
import structlog

from firmware_bridge.bus import open_link
from firmware_bridge.logs import background_logging
from firmware_bridge.node import PackNode
from firmware_bridge.protocol import ReplaceAssembler
from firmware_bridge.runtime.node_loop import NodeLoop
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import chosen_cells, chosen_config, pack_options, set_option
from hil.plant import Plant
from hil.plant.pace import Pace
from hil.plant.state_file import keep_state

log = structlog.get_logger()


@click.command()
@pack_options
@set_option
@click.option("--interface", help="A python-can interface, in place of bus.interface.")
@click.option("--channel", help="In place of bus.channel.")
@click.option("--json", "as_json", is_flag=True, help="Print the final state as JSON.")
def plant(
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    settings: tuple[str, ...],
    interface: str | None,
    channel: str | None,
    as_json: bool,
) -> None:
    """Run a simulated pack on a CAN bus, in real time, until SIGTERM or Ctrl-C.

    It starts in the safe state, and runs the safe sequence before it ends.
    """
    config = chosen_config(config_path, settings, {"bus.interface": interface, "bus.channel": channel})
    device = Plant(config, chosen_cells(config, initial, seed))
    violations = device.pack.violations
    reported = set(violations)

    def before(_arrivals: object, now_s: float) -> None:
        pace.step(device.next_step_s, now_s)

    def after(now_s: float) -> None:
        if keeper:
            keeper.keep(now_s)
        for violation in violations.keys() - reported:
            log.error("the simulated pack saw a violation", kind=violation.value)
            reported.add(violation)

    with (
        background_logging(),
        stop_on_signal() as stop,
        keep_state(device.pack, config) as keeper,
        open_link(
            config.bus,
            wanted=cast(PackNode, device.node).can_ids | ReplaceAssembler().can_ids,
            send_budget_s=config.control.period_s,
        ) as link,
    ):
        log.info(
            "simulating", cells=config.pack.cells, interface=config.bus.interface, channel=config.bus.channel
        )
        pace = Pace(config.pack.cells, config.control.period_s, lambda: link.health)
        safe = NodeLoop(device, link, before=before, after=after).run(stop)

    soc, mode = device.pack.state.soc, device.mode.name.lower()
    if as_json:
        final = {
            "mode": mode,
            "soc": soc.tolist(),
            "violations": violations,
            "late_periods": pace.late_periods,
        }
        click.echo(json.dumps({"version": 1} | final))
    else:
        seen = ", ".join(f"{kind} {periods}" for kind, periods in violations.items()) or "none"
        late = f"; late periods: {pace.late_periods}" * bool(pace.late_periods)
        click.echo(f"Mode {mode}; SOC {soc.min():.4f} to {soc.max():.4f}; violations: {seen}{late}")
    sys.exit(0 if safe else 1)
