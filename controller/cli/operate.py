"""The operator's commands: `status`, and one for each order."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import click

from controller.cli.options import service_target
from controller.operator.client import Client, Remote
from controller.operator.freshness import is_stale
from controller.operator.ordering import give_order
from controller.operator.summary import is_healthy, summary, why_unsaved
from controller.operator.wire import Message
from firmware_bridge.logs import printable

Target = Path | Remote

NOT_REPLACED = {
    "unsaved": "the node has forgotten the cell, but cannot save that, so a restart would bring back the old "
    "cell's figures. Make room on the node's disk, or repair it; it keeps trying",
    "unanswered": "the node has not confirmed, and may or may not have forgotten the cell; try again",
    "unheard": "the node was not told, as the pack is not heard; give the order again once it is",
    "no_estimator": "the node was not told, as it reports no estimator. Either it has none, like the C node, "
    "or it is an older packrank, or its log names a clash of CAN identifiers",
}


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print the last step's telemetry as JSON.")
@service_target
def status(target: Target, as_json: bool) -> None:
    """Show what the service is doing.

    Exits 0 if it is healthy, and 1 if it does not answer, has stopped ticking, has not heard the pack, has a
    fault that keeps the pack disconnected, has a cell outside a limit, or cannot save its state.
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
    telemetry, steps = give_order(target, "request", **fields)
    _show(telemetry, "state", "power")
    in_force = (
        telemetry["source"] == "operator" and telemetry["request_a" if amps else "request_w"] == watts[0]
    )
    if telemetry.get("load_leads"):
        _end(telemetry, "the request was ignored, as the load sets the current (load.leads)")
    elif steps == 0 and not in_force:
        _end(telemetry, "another order replaced the request before it was served")
    elif not _connected(telemetry):
        click.echo("packrank: the request waits until the pack connects, or until it expires", err=True)


@click.command()
@service_target
def enable(target: Target) -> None:
    """Let the service connect the pack, and wait until it has. Exits 1 if a fault prevents that."""
    telemetry, _ = give_order(target, "enable", _connected, busy=lambda t: t["state"] == "precharge")
    _show(telemetry, "state", "faults", "pack")
    problem = None
    if telemetry["state"] == "fault":
        problem = "a fault is latched; run `packrank reset`, then enable again"
    elif not telemetry["enabled"]:
        problem = "the pack was disabled again before it connected"
    elif not _connected(telemetry):
        problem = "enabled, but not connected; the pack connects as soon as it can"
    _end(telemetry, problem, "disabled")


@click.command()
@service_target
def disable(target: Target) -> None:
    """Bring the pack to the safe state, and keep it there across restarts.

    Exits 1 unless the pack confirms and the order is saved.
    """
    telemetry, _ = give_order(target, "disable", _safe)
    _show(telemetry, "state", "pack")
    problem = None
    if telemetry["enabled"]:
        problem = "another order has enabled the pack again"
    elif not _safe(telemetry):
        problem = "disabled, but the pack has not confirmed the safe state"
    _end(telemetry, problem, "disabled")


@click.command()
@service_target
def reset(target: Target) -> None:
    """Clear latched faults; `enable` then reconnects. Exits 1 if a fault's cause is still there."""
    telemetry, _ = give_order(target, "reset", lambda t: t["state"] != "fault")
    _show(telemetry, "state", "faults", "pack")
    _end(telemetry, "the fault's cause is still there" if telemetry["state"] == "fault" else None, "latched")


@click.command()
@click.argument("cells", type=int, nargs=-1, required=True)
@service_target
def exclude(target: Target, cells: tuple[int, ...]) -> None:
    """Keep CELLS, numbered from 1, bypassed until `include` lets them back in.

    Exits 1 if the pack still reports one of them in the string, or if the order cannot be saved.
    """

    def engaged(telemetry: Message) -> list[int]:
        return [cell for cell in cells if telemetry["pack"] and telemetry["pack"]["engaged"][cell - 1]]

    telemetry, _ = give_order(target, "exclude", lambda t: not engaged(t), cells=_bounded(cells))
    _show(telemetry, "state", "faults", "cells")
    problem = None
    if not set(telemetry["excluded"]).issuperset(cells):
        problem = "another order has let a cell back in"
    elif still := engaged(telemetry):
        problem = f"excluded, but the pack has not confirmed that cell {still[0]} is bypassed"
    _end(telemetry, problem, "excluded")


@click.command()
@click.argument("cells", type=int, nargs=-1, required=True)
@service_target
def include(target: Target, cells: tuple[int, ...]) -> None:
    """Let excluded CELLS back into the string."""
    telemetry, _ = give_order(target, "include", cells=_bounded(cells))
    _show(telemetry, "state", "faults", "cells")
    undone = not set(telemetry["excluded"]).isdisjoint(cells)
    _end(telemetry, "another order has excluded a cell again" if undone else None, "excluded")


@click.command()
@click.argument("cell", type=int)
@service_target
def replace(target: Target, cell: int) -> None:
    """Forget what was learned of CELL, numbered from 1, after another has been put in its place.

    What was learned of the other cells is kept. Exits 1 unless the node confirms that it has forgotten the
    cell and has saved that.
    """

    def result(telemetry: Message) -> str:
        return next(
            (each["result"] for each in telemetry["replacements"] if each["cell"] == cell), "unanswered"
        )

    def waiting(telemetry: Message) -> bool:
        return result(telemetry) == "waiting"

    (number,) = _bounded((cell,))
    # The service gives up by itself, after a time that depends on the period.
    telemetry, _ = give_order(target, "replace", lambda t: not waiting(t), waiting, math.inf, cell=number)
    if result(telemetry) == "done":
        click.echo(f"What was learned of cell {cell} is forgotten. Its SOC starts again from its voltage.")
        if cell in telemetry["excluded"]:
            click.echo(f"It is still excluded; `packrank include {cell}` lets it into the string.")
    _end(telemetry, NOT_REPLACED.get(result(telemetry)))


def _end(telemetry: Message, problem: str | None, saved: str = "") -> None:
    """Exit 1 if there is a `problem`, or if the part of the state named `saved` is not on the disk."""
    problems = [problem] if problem else []
    if (unsaved := why_unsaved(telemetry)) and saved in telemetry["state_file"]["unsaved"]:
        problems.append(f"the order holds only while the service runs. {unsaved}")
    for line in problems:
        click.echo(f"packrank: {printable(line)}", err=True)
    sys.exit(1 if problems else 0)


def _bounded(cells: tuple[int, ...]) -> list[int]:
    """Keep the numbers within what a message can hold; the service says which cells there are."""
    return [min(max(cell, 0), 1 << 16) for cell in cells]


def _connected(telemetry: Message) -> bool:
    return telemetry["state"] in ("running", "degraded")


def _safe(telemetry: Message) -> bool:
    pack = telemetry["pack"]
    return bool(pack and pack["mode"] == "safe" and telemetry["data_age_s"] <= 1.5 * telemetry["period_s"])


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
