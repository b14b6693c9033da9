"""The `packrank` command. A subcommand is imported only when it runs."""

import importlib
import logging
import os
import sys
from typing import NoReturn

import click

from packrank._shadowing import refuse_shadows

# name: (module that defines a command of that name, line for --help)
COMMANDS = {
    "solve": ("controller.cli.solve", "Solve single problems from a JSON Lines file."),
    "simulate": ("hil.cli.simulate", "Drive a simulated pack through a demand cycle."),
    "init": ("controller.cli.init", "Write a commented configuration."),
    "fit": ("hil.cli.fit", "Describe a cell from cycler logs."),
    "estimate": ("firmware_bridge.cli.estimate", "Estimate a cell's SOC and SOH along a log."),
    "check": ("hil.cli.check", "Test configuration, licence, bus and pack."),
    "run": ("controller.cli.run", "Run the gateway service."),
    "plant": ("hil.cli.plant", "Run a simulated pack on a CAN bus."),
    "bridge": ("firmware_bridge.cli.bridge", "Run the pack node on real switches."),
    "commission": ("firmware_bridge.cli.commission", "Test each switch with the contactor open."),
    "isolate": ("firmware_bridge.cli.isolate", "Open the contactor after the bridge has ended."),
    "firmware": ("firmware_bridge.cli.firmware", "Write out the C node's sources."),
    "status": ("controller.cli.operate", "Show what the service is doing."),
    "request": ("controller.cli.operate", "Ask the service for power."),
    "enable": ("controller.cli.operate", "Let the service connect the pack."),
    "disable": ("controller.cli.operate", "Bring the pack to the safe state."),
    "reset": ("controller.cli.operate", "Clear latched faults."),
    "exclude": ("controller.cli.operate", "Keep cells out of the string."),
    "include": ("controller.cli.operate", "Let excluded cells back in."),
    "replace": ("controller.cli.operate", "Forget what was learned of a cell that was replaced."),
    "keygen": ("controller.cli.keygen", "Make CURVE keys for the operator interface over TCP."),
    "watch": ("controller.cli.watch", "Watch cells, switches, power and faults live."),
    "monitor": ("controller.cli.monitor", "Serve a live page, Prometheus metrics and MQTT."),
    "demo": ("hil.demo", "Show the live page on a simulated pack."),
    "replay": ("controller.cli.replay", "Recompute a recording's decisions."),
    "export": ("controller.cli.export", "Write a recording as CSV or as a CAN log."),
    "hil": ("hil.cli.hil", "Inject faults and judge the outcome."),
    "bench": ("hil.cli.bench", "Measure a step's latency on this machine."),
    "life": ("hil.cli.life", "Age a pack, and say whether bypassing pays."),
    "study": ("hil.cli.study", "Repeat the paper's study."),
    "report": ("hil.cli.report", "Turn a result into one HTML page."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(COMMANDS[cmd_name][0]), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        # Before NumPy is imported. Its matrices here are small, and on a busy machine a pool of threads
        # waiting for each other makes a step several times slower.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        try:
            refuse_shadows("firmware_bridge", "controller", "hil")
        except ImportError as error:
            _refuse(error)
        from firmware_bridge.errors import InputError

        try:
            return super().invoke(ctx)
        except InputError as error:
            _refuse(error)


def _refuse(error: Exception) -> NoReturn:
    click.echo(f"packrank: {error}", err=True)
    sys.exit(2)


def _show_version(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        from firmware_bridge.version import __version__

        click.echo(f"packrank, version {__version__}")
        context.exit()


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
@click.option("-v", "--verbose", is_flag=True, help="Log debugging detail too.")
def main(verbose: bool) -> None:
    """Control a battery pack in which every series cell can be bypassed."""
    from firmware_bridge.logs import configure_logging

    configure_logging(logging.DEBUG if verbose else logging.INFO)
