"""What `packrank check` looks at. It only listens to the bus, so it is safe beside a running service."""

import os
import shutil
import time
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from controller.config import Config
from controller.control.step import Controller
from controller.engines.supervisor import Supervisor
from controller.gateway.faults import flag_names
from controller.gateway.intake import Intake
from controller.mpc.plan import PlanStatus
from controller.operator.keys import read_client_keys, read_key
from controller.scoring import open_live_scorer
from controller.service.places import Places
from controller.service.trial import trial_decision, trial_request_w, trial_state
from firmware_bridge import compiled
from firmware_bridge.bridge.wiring import wiring_problems
from firmware_bridge.bus import BusHealth, open_link
from firmware_bridge.cell.mismatches import mismatches
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.flaws import finding
from firmware_bridge.protocol import LATCHED, REFUSALS, Frame, NodeFault, PackState, StateAssembler

LISTEN_PERIODS = 2.5
OPEN_TIMEOUT_S = 4.0
TRIAL_TIMEOUT_S = 30.0
FRAME_BITS = 135
"""A classic frame of eight bytes, with the worst stuffing."""


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"


class Finding(NamedTuple):
    subject: str
    verdict: Verdict
    text: str
    fix: str | None = None


def findings(config: Config, places: Places, listen_s: float | None = None) -> Iterator[Finding]:
    yield from check_configuration(config)
    yield from check_wiring(config)
    yield check_build()
    yield from check_files(config, places)
    yield check_licence(config)
    yield from check_score(config)
    yield from check_bus(config, listen_s or max(LISTEN_PERIODS * config.control.period_s, 1.0))


def check_configuration(config: Config) -> Iterator[Finding]:
    control, subject = config.control, "configuration"
    if trial_decision(config, Controller(config)).plan.status is PlanStatus.SAFE:
        fix = "compare limits.pack_voltage_v with the OCV table and the number of cells"
        yield Finding(subject, Verdict.FAILED, "even a healthy, half-full pack has no plan", fix)
    else:
        text = f"{config.pack.cells} cells, horizon {control.horizon}, period {control.period_s:g} s"
        yield Finding(subject, Verdict.OK, text)
    if not control.margins.pack_voltage_v:
        text = "plans will ride the pack-voltage limit, so any model error crosses it"
        yield Finding(subject, Verdict.WARNING, text, "set [control.margins], as `packrank init` does")
    for text in mismatches(config):
        yield Finding(subject, Verdict.WARNING, text, "compare it with the datasheet, and mind its unit")


def check_wiring(config: Config) -> Iterator[Finding]:
    if config.bridge is None:
        return
    problems = wiring_problems(config.bridge)
    for unsafe, text, fix in problems:
        yield Finding("wiring", Verdict.FAILED if unsafe else Verdict.WARNING, text, fix)
    if not problems:
        yield Finding("wiring", Verdict.OK, "[bridge] describes no unsafe wiring")


def check_build() -> Finding:
    if compiled.is_compiled():
        return Finding("build", Verdict.OK, compiled.status())
    fix = "install a C compiler and Python's headers, then packrank again; or see `packrank bench`"
    return Finding("build", Verdict.WARNING, f"{compiled.status()}, so a step is far slower", fix)


def check_files(config: Config, places: Places) -> Iterator[Finding]:
    settings = config.service
    nearest = next(
        folder for folder in (places.state_dir, *places.state_dir.parents) if os.access(folder, os.F_OK)
    )
    free_mb = shutil.disk_usage(nearest).free / 1e6
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        fix = "run the service as a user who can, or set service.state_dir"
        yield Finding("files", Verdict.WARNING, f"this user cannot write to {places.state_dir}", fix)
    elif settings.recorder.enabled and not settings.recorder.folder and free_mb < settings.recorder.max_mb:
        text = f"only {free_mb:.0f} MB are free for {places.state_dir}"
        yield Finding("files", Verdict.WARNING, text, "lower service.recorder.max_mb")
    else:
        yield Finding("files", Verdict.OK, f"state in {places.state_dir}")
    if settings.tcp:
        try:
            read_key(settings.tcp.secret_key, "secret")
            clients = len(read_client_keys(settings.tcp.client_keys))
            yield Finding("keys", Verdict.OK, f"client keys admitted on {settings.tcp.listen}: {clients}")
        except InputError as error:
            yield Finding("keys", Verdict.FAILED, str(error), "see [service.tcp] and `packrank keygen`")


def check_licence(config: Config) -> Finding:
    if config.control.engine == "search":
        return Finding("licence", Verdict.OK, "the search engine needs none")
    fix = 'install a Gurobi licence, or set control.engine = "search"'
    with Supervisor(TRIAL_TIMEOUT_S) as solver:
        if not solver.wait_ready():
            return Finding("licence", Verdict.FAILED, f"Gurobi is unusable: {solver.unusable}", fix)
        if trial_decision(config, Controller(config, solver)).plan.engine != "gurobi":
            return Finding(
                "licence", Verdict.WARNING, "Gurobi runs, but left a trial step to the search", fix
            )
    return Finding(
        "licence", Verdict.OK, "Gurobi decided a trial step (its trial licence is for evaluation only)"
    )


def check_score(config: Config) -> Iterator[Finding]:
    try:
        with open_live_scorer(config) as scorer:
            scored = scorer and scorer.score(trial_state(config), trial_request_w(config), "w", 0.0)
    except InputError as error:
        yield Finding("score", Verdict.FAILED, str(error), "mend the function, or remove the key")
        return
    if scored and scored.problem:
        fix = "mend the function; whenever it fails, the built-in ranking stands in"
        yield Finding("score", Verdict.WARNING, f"on a trial step, the score {scored.problem}", fix)
    elif scored:
        yield Finding("score", Verdict.OK, f"{config.control.ranking.score} ranked a trial step in time")


def check_bus(config: Config, listen_s: float) -> Iterator[Finding]:
    with open_link(config.bus) as link:
        if link.wait_up(OPEN_TIMEOUT_S):
            time.sleep(listen_s)
        frames, health = link.receive(), link.health
    name = f"{config.bus.interface} {config.bus.channel}"
    if not health.up or (health.cause and not frames):
        fix = "check [bus], the adapter, and that the link is up"
        yield Finding("bus", Verdict.FAILED, f"cannot use {name}: {health.cause}", fix)
        return
    yield _traffic(config, name, health, len(frames) / listen_s)
    yield from check_pack(config, frames, listen_s)


def _traffic(config: Config, name: str, health: BusHealth, frames_per_s: float) -> Finding:
    text = f"{name}, {frames_per_s:.0f} frames a second"
    if health.bus_off or health.error_frames or health.garbled:
        text += f", {health.error_frames + health.garbled} errors"
        return Finding(
            "bus",
            Verdict.FAILED if health.bus_off else Verdict.WARNING,
            text,
            "check bitrate and termination",
        )
    if config.bus.bitrate and frames_per_s * FRAME_BITS > 0.7 * config.bus.bitrate:
        return Finding(
            "bus", Verdict.WARNING, f"{text}, which nearly fills it", "raise the bitrate or the period"
        )
    return Finding("bus", Verdict.OK, text)


def check_pack(config: Config, frames: list[tuple[float, Frame]], listen_s: float) -> Iterator[Finding]:
    intake, assembler = Intake(config, sender=-1), StateAssembler()
    news = intake.take(frames, frames[-1][0] if frames else 0.0)
    sets = sum(assembler.feed(frame) is not None for _, frame in frames)
    if news.other_controller:
        yield Finding(
            "bus", Verdict.WARNING, "a controller is sending commands", "stop it before starting another"
        )
    if not sets:
        rejected = ", ".join(f"{count} {cause}" for cause, count in assembler.rejected.items())
        text = f"no whole state set in {listen_s:g} s" + (f" (rejected: {rejected})" if rejected else "")
        fix = (
            "start the pack node, `packrank bridge` or `packrank plant` on this bus; check wiring and bitrate"
        )
        yield Finding("pack", Verdict.FAILED, text, fix)
    elif intake.problem or intake.believed is None:
        fix = "correct pack.cells" if news.wrong_cell_count else "check the BMS, its mapping, and [limits]"
        yield Finding("pack", Verdict.FAILED, str(intake.problem), fix)
    else:
        if sets < int(listen_s / config.control.period_s):
            text = f"only {sets} state sets in {listen_s:g} s"
            yield Finding("pack", Verdict.WARNING, text, "give the node the same control.period_s")
        yield from _readings(config, intake.believed.state)


def _readings(config: Config, state: PackState) -> Iterator[Finding]:
    controller = Controller(config)
    decision = controller.decide(controller.start(), state, [0.0])
    if latched := state.faults & LATCHED:
        text = f"the node has latched {', '.join(flag_names(latched))}"
        yield Finding("pack", Verdict.FAILED, text, "remove the cause, then run `packrank reset`")
    elif stopping := state.faults & ~(REFUSALS | NodeFault.COMMAND_TIMEOUT):
        text = f"the node reports {', '.join(flag_names(stopping))}"
        yield Finding("pack", Verdict.FAILED, text, "remove the cause; the fault then clears by itself")
    elif decision.plan.status is PlanStatus.SAFE:
        text = "no switch pattern keeps this pack within its limits"
        yield Finding("pack", Verdict.FAILED, text, "compare [limits] with the cells' readings")
    else:
        text = (
            f"{len(state.soc)} cells, SOC {100 * state.soc.min():.1f} to {100 * state.soc.max():.1f} %; "
            f"{decision.available_discharge_w:.0f} W discharge and "
            f"{decision.available_charge_w:.0f} W charge available"
        )
        yield Finding("pack", Verdict.OK, text)
    for found in map(finding, state.learned.flaws if state.learned else ()):
        yield Finding("cells", Verdict.WARNING, found.text)
    troubles = {"lost": state.lost}
    for key, values in (
        ("cell_voltage_v", state.voltage_v),
        ("soc", state.soc),
        ("temperature_c", state.temperature_c),
    ):
        low, high = getattr(config.limits, key)
        troubles[f"outside limits.{key}"] = ((values < low) | (values > high)) & ~state.lost
    for trouble, cells in troubles.items():
        if cells.any():
            text = f"cells {trouble}: {', '.join(map(str, np.flatnonzero(cells) + 1))}"
            yield Finding("pack", Verdict.WARNING, text, "inspect them; the controller works round them")
