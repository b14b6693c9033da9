"""`packrank monitor`."""

from collections.abc import Callable
from pathlib import Path

import click

from controller.cli.options import config_option
from controller.config.monitor import MonitorConfig
from controller.service.places import SYSTEM_MONITOR_STATE, SYSTEM_STATE, places
from firmware_bridge.config import load
from firmware_bridge.config.loader import override
from firmware_bridge.extras import require_extra


def address_options(command: Callable[..., None]) -> Callable[..., None]:
    listen = "Where to serve the page and the metrics. Default: monitor.listen, or 127.0.0.1:9750."
    mqtt = "Publish to this broker, in place of monitor.mqtt.broker."
    command = click.option("--mqtt", metavar="HOST[:PORT]", help=mqtt)(command)
    return click.option("--listen", metavar="HOST:PORT", help=listen)(command)


def load_monitor_config(path: Path, listen: str | None, mqtt: str | None) -> MonitorConfig:
    given = {"monitor.listen": listen, "monitor.mqtt.broker": mqtt}
    changes = {key: value for key, value in given.items() if value is not None}
    return override(load(path, MonitorConfig), changes, "command line")


@click.command()
@config_option
@address_options
def monitor(config_file: Path, listen: str | None, mqtt: str | None) -> None:
    """Serve a live page and Prometheus metrics, and publish to MQTT, until SIGTERM or Ctrl-C.

    It prints the page's address. The service may start later, and restart at any time.
    """
    require_extra("monitor", "packrank monitor")
    from controller.monitor.assembly import run_monitor

    config = load_monitor_config(config_file, listen, mqtt)
    service = places(config_file, config.service.state_dir, config.service.socket)
    # The installed monitor is a user of its own, who cannot write to the service's folder.
    installed = places(config_file).state_dir == SYSTEM_STATE
    state_dir = config.monitor.state_dir or (SYSTEM_MONITOR_STATE if installed else service.state_dir)
    run_monitor(config, service.socket, state_dir, click.echo)
