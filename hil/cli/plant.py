"""`packrank plant`."""

import json
import sys
from pathlib import Path

import click
import structlog

from firmware_bridge.bus import open_link
from firmware_bridge.config.loader import override
from firmware_bridge.logs import background_logging
from firmware_bridge.protocol import CommandAssembler, ReplaceAssembler
from firmware_bridge.runtime.node_loop import NodeLoop
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import chosen_cells, pack_options
from hil.config import load_sim_config
from hil.plant import Plant

log = structlog.get_logger()


@click.command()
@pack_options
@click.option("--interface", help="A python-can interface, in place of bus.interface.")
@click.option("--channel", help="In place of bus.channel.")
@click.option("--json", "as_json", is_flag=True, help="Print the final state as JSON.")
def plant(
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    interface: str | None,
    channel: str | None,
    as_json: bool,
) -> None:
    """Run a simulated pack on a CAN bus, in real time, until SIGTERM or Ctrl-C.

    It starts in the safe state, and runs the safe sequence before it ends.
    """
    chosen = {"bus.interface": interface, "bus.channel": channel}
    changes = {key: value for key, value in chosen.items() if value}
    config = override(load_sim_config(config_path), changes, "command line")
    device = Plant(config, chosen_cells(config, initial, seed))
    violations = device.pack.violations
    reported = set(violations)

    def report_new(_now_s: float) -> None:
        for violation in violations.keys() - reported:
            log.error("the simulated pack saw a violation", kind=violation.value)
            reported.add(violation)

    with (
        background_logging(),
        stop_on_signal() as stop,
        open_link(
            config.bus,
            wanted=CommandAssembler().can_ids | ReplaceAssembler().can_ids,
            send_budget_s=config.control.period_s,
        ) as link,
    ):
        log.info(
            "simulating", cells=config.pack.cells, interface=config.bus.interface, channel=config.bus.channel
        )
        safe = NodeLoop(device, link, after=report_new).run(stop)

    soc, mode = device.pack.state.soc, device.mode.name.lower()
    if as_json:
        click.echo(json.dumps({"version": 1, "mode": mode, "soc": soc.tolist(), "violations": violations}))
    else:
        seen = ", ".join(f"{kind} {periods}" for kind, periods in violations.items()) or "none"
        click.echo(f"Mode {mode}; SOC {soc.min():.4f} to {soc.max():.4f}; violations: {seen}")
    sys.exit(0 if safe else 1)
