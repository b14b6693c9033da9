"""`packrank demo`: a simulated pack, the service and the monitor, each in a process of its own."""

import contextlib
import io
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from itertools import cycle
from pathlib import Path

import click
import numpy as np

from controller.cli.init import init
from controller.cli.monitor import address_options, load_monitor_config
from controller.config import Config
from controller.operator.client import follow
from controller.service.assembly import serve
from controller.service.places import CONFIG_NAME, SOCKET_NAME, Places
from firmware_bridge.arrays import Floats
from firmware_bridge.config.bus import IPC
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.files import write_atomically
from firmware_bridge.logs import configure_logging
from hil.cli.options import PATH, chosen_config, set_option
from hil.cli.plant import plant
from hil.inputs.demand import wltc

RECHARGE_BETWEEN = (0.25, 0.85)
"""As fractions of the SOC range."""
STOP_WAIT_S = 10.0


@click.command()
@click.option(
    "--config", "path", type=PATH, metavar="FILE", help="The pack to simulate. Default: `packrank init`'s."
)
@set_option
@address_options
def demo(path: Path | None, settings: tuple[str, ...], listen: str | None, mqtt: str | None) -> None:
    """Show the live page, the metrics and MQTT on a simulated pack, until Ctrl-C.

    The pack drives WLTC, and recharges when it is low. The configured bus, socket and folders are never used.
    """
    require_extra("monitor", "packrank demo")
    from controller.monitor.assembly import run_monitor

    with tempfile.TemporaryDirectory(prefix="packrank-demo-") as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        places, power_file = Places(folder, folder / SOCKET_NAME), folder / "power.txt"
        if path is None:
            path = folder / CONFIG_NAME
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                init.main([str(path)], standalone_mode=False)
        simulated, config = chosen_config(path, settings), load_monitor_config(path, listen, mqtt)
        if settings:
            shared = simulated.model_dump(mode="json", by_alias=True, include=set(Config.model_fields))
            config = override(config, shared)
        if simulated.load.leads:
            settings += ("load.leads=false",)
        if simulated.plant.estimator and simulated.plant.estimator.state_file:
            settings += ("plant.estimator.state_file=",)
        changes: dict[str, object] = {
            "bus": {"channel": str(folder / "bus")},
            "service": {"enable_at_start": True, "power_file": str(power_file), "recorder": {"max_mb": 16}},
            "control.engine": "search",
            "load.leads": False,
            "monitor.name": f"{config.monitor.name[:80]} (simulated)",
        }
        if config.monitor.mqtt:  # or simulated energy would go into a real pack's statistics
            changes["monitor.mqtt.id"] = f"{config.monitor.mqtt.id[:59]}-demo"
        config, demand_w = override(config, changes), wltc(simulated)

        def start(address: str) -> None:
            words = ["--config", str(path), "--interface", IPC, "--channel", str(config.bus.channel)]
            words += [f"--set={setting}" for setting in settings]
            stack.enter_context(_process(_plant, words))
            stack.enter_context(_process(serve, config, places))
            arguments = (config, places.socket, power_file, demand_w)
            threading.Thread(target=_drive, args=arguments, daemon=True).start()
            click.echo(address)
            click.echo(
                f"Open that address. Ctrl-C ends the demo. To try an order, in another terminal:\n"
                f"  packrank exclude 2 --socket {places.socket}",
                err=True,
            )

        run_monitor(config, places.socket, folder, start)


def _drive(config: Config, socket: Path, power_file: Path, demand_w: Floats) -> None:
    """Through the power file, which gives way to any request from an operator or from MQTT."""
    low, high = np.interp(RECHARGE_BETWEEN, (0, 1), config.limits.soc)
    demands, charging = cycle(np.roll(demand_w, -len(demand_w) // 3)), False  # past the slow start
    for heard in follow(socket):
        if heard.telemetry and heard.telemetry["pack"]:
            soc = np.mean(heard.telemetry["pack"]["soc"])
            charging = soc < (high if charging else low)
            watts = -0.9 * heard.telemetry["available_charge_w"] if charging else next(demands)
            with contextlib.suppress(OSError):  # the folder goes before this thread does
                write_atomically(power_file, f"{watts:.1f}\n".encode())


def _plant(words: list[str]) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        plant.main(words)


@contextlib.contextmanager
def _process(function: Callable[..., object], *arguments: object) -> Iterator[None]:
    child = multiprocessing.get_context("spawn").Process(target=_child, args=(function, *arguments))
    child.start()
    try:
        yield
    finally:
        child.terminate()
        child.join(STOP_WAIT_S)
        child.kill()


def _child(function: Callable[..., object], *arguments: object) -> None:
    """Deaf to Ctrl-C, so that the parent can stop the service before the pack. It ends with the parent."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    os.setsid()
    configure_logging()
    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        function(*arguments)
    except InputError as error:
        sys.exit(f"packrank: {error}")
