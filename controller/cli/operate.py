"""The operator's commands: `status`, `request`, `enable`, `disable`, `reset`, `exclude` and `include`."""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from controller.cli.options import service_target
from controller.operator.client import Client, NoServiceError, Remote
from controller.operator.freshness import is_stale
from controller.operator.summary import is_healthy, summary
from controller.operator.wire import Message

SETTLE_STEPS = 6
"""How long a command waits for the pack's answer, beyond the step that took the order."""
CONNECT_WAIT_S = 20.0

Target = Path | Remote


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print the last step's telemetry as JSON.")
@service_target
def status(target: Target, as_json: bool) -> None:
    """Show what the service is doing.

    Exits 0 if it is healthy, and 1 if it does not answer, has stopped ticking, has not heard the pack, has a
    fault that keeps the pack disconnected, or has a cell outside a limit.
    """
    with Client(target) as client:
        reply = client.ask("status")
    telemetry, age_s = reply["telemetry"], reply["age_s"]
    healthy = is_healthy(telemetry, age_s)
    if as_json:
        click.echo(json.dumps(_without_nan({"healthy": healthy, "age_s": age_s, **(telemetry or {})})))
    elif telemetry is None:
        click.echo("state      starting")
    else:
        if is_stale(telemetry, age_s):
            click.echo(f"The control loop has not ticked for {age_s:.0f} s. Its last step:")
        _show(telemetry, *summary(telemetry))
    sys.exit(0 if healthy else 1)


# Unknown options are let through so that a negative number needs no `--` before it.
@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("watts", type=float, nargs=-1, required=True)
@click.option(
    "--expiry", default=10.0, metavar="SECONDS", show_default=True, help="Then power falls to zero."
)
@click.option("--amps", is_flag=True, help="The values are a current in amperes, not watts.")
@service_target
def request(target: Target, watts: tuple[float, ...], expiry: float, amps: bool) -> None:
    """Ask for power in WATTS: positive to discharge, negative to charge.

    Further values are the preview, one for each period. The last holds until the expiry.
    """
    fields: dict[str, Any] = {"current_a" if amps else "power_w": list(watts), "expiry_s": expiry}
    _show(_order(target, "request", **fields), "state", "power")


@click.command()
@service_target
def enable(target: Target) -> None:
    """Let the service connect the pack, and wait until it has. Exits 1 if a fault prevents that."""
    telemetry = _order(target, "enable", _connected, busy=lambda t: t["state"] == "precharge")
    _show(telemetry, "state", "faults", "pack")
    if telemetry["state"] == "fault":
        click.echo("packrank: a fault is latched; run `packrank reset`, then enable again", err=True)
    elif telemetry["enabled"] and not _connected(telemetry):
        click.echo("packrank: enabled, but not connected; the pack connects as soon as it can", err=True)
    sys.exit(0 if _connected(telemetry) else 1)


@click.command()
@service_target
def disable(target: Target) -> None:
    """Bring the pack to the safe state, and keep it there across restarts. Exits 1 unless it confirms."""
    telemetry = _order(target, "disable", _safe)
    _show(telemetry, "state", "pack")
    if not _safe(telemetry):
        click.echo("packrank: disabled, but the pack has not confirmed the safe state", err=True)
        sys.exit(1)


@click.command()
@service_target
def reset(target: Target) -> None:
    """Clear latched faults; `enable` then reconnects. Exits 1 if a fault's cause is still there."""
    telemetry = _order(target, "reset", lambda t: t["state"] != "fault")
    _show(telemetry, "state", "faults", "pack")
    sys.exit(1 if telemetry["state"] == "fault" else 0)


@click.command()
@click.argument("cells", type=int, nargs=-1, required=True)
@service_target
def exclude(target: Target, cells: tuple[int, ...]) -> None:
    """Keep CELLS, numbered from 1, bypassed until `include` lets them back in."""
    _show(_order(target, "exclude", cells=_bounded(cells)), "state", "faults", "cells")


@click.command()
@click.argument("cells", type=int, nargs=-1, required=True)
@service_target
def include(target: Target, cells: tuple[int, ...]) -> None:
    """Let excluded CELLS back into the string."""
    _show(_order(target, "include", cells=_bounded(cells)), "state", "faults", "cells")


def _bounded(cells: tuple[int, ...]) -> list[int]:
    """Keep the numbers within what a message can hold; the service says which cells there are."""
    return [min(max(cell, 0), 1 << 16) for cell in cells]


def _connected(telemetry: Message) -> bool:
    return telemetry["state"] in ("running", "degraded")


def _safe(telemetry: Message) -> bool:
    pack = telemetry["pack"]
    return bool(pack and pack["mode"] == "safe" and telemetry["data_age_s"] <= 1.5 * telemetry["period_s"])


def _order(
    target: Target,
    op: str,
    done: Callable[[Message], bool] = lambda _: True,
    busy: Callable[[Message], bool] = lambda _: False,
    **fields: object,
) -> Message:
    """Give an order, and return the telemetry of the step at which it is `done`, or at which waiting ends."""
    with Client(target) as client, Client(target) as listener:
        first = client.ask(op, **fields)["step"]
        listener.ask("subscribe")
        telemetry = client.ask("status")["telemetry"]
        while True:
            if telemetry is not None and telemetry["step"] >= first:
                steps = telemetry["step"] - first
                patient = steps < SETTLE_STEPS or (
                    busy(telemetry) and steps * telemetry["period_s"] < CONNECT_WAIT_S
                )
                if done(telemetry) or not patient:
                    return dict(telemetry)
            try:
                telemetry = listener.next_telemetry(10.0 + (3 * telemetry["period_s"] if telemetry else 0.0))
            except NoServiceError as error:
                raise NoServiceError(f"{target}: the order was taken, but the loop is not ticking") from error


def _show(telemetry: Message, *subjects: str) -> None:
    lines = summary(telemetry)
    for subject in subjects:
        click.echo(f"{subject:<10} {lines[subject]}")


def _without_nan(value: object) -> object:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _without_nan(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_without_nan(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
