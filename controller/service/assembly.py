"""Putting the service together: for any clock and bus, and then as the real process."""

import fcntl
import gc
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import structlog

from controller.config import Config
from controller.control.step import Controller
from controller.engines.supervisor import open_solver
from controller.gateway import Gateway, Start
from controller.operator.desk import Desk
from controller.operator.server import Server
from controller.recorder import Recorder
from controller.recorder.disk import Opener, create
from controller.scoring import Scorer, open_live_scorer
from controller.service.loop import Attachments, Loop
from controller.service.places import Places
from controller.service.power_file import PowerFile
from controller.service.saved import Saver, load_saved
from controller.service.scheduling import pin_to, rank_below, take_priority
from controller.service.trial import trial_decision
from firmware_bridge.bus import FrameLink, open_link
from firmware_bridge.errors import InputError
from firmware_bridge.logs import background_logging
from firmware_bridge.protocol import can_ids, new_sender
from firmware_bridge.runtime.stop import stop_on_signal
from firmware_bridge.runtime.systemd import Notifier

log = structlog.get_logger()

STATE_FILE = "state.json"
RECORDING_FOLDER = "recording"
TICK_PHASE = 0.2
"""Where in the pack's own period the ticks start. State sets are then recent, and never race a tick."""


@contextmanager
def open_loop(
    config: Config,
    controller: Controller,
    link: FrameLink,
    state_dir: Path,
    *,
    desk: Desk | None = None,
    attachments: Attachments | None = None,
    scorer: Scorer | None = None,
    sender: int | None = None,
    clock: Callable[[], float] = time.monotonic,
    wall_clock: Callable[[], float] = time.time,
    opener: Opener = create,
) -> Iterator[Loop]:
    """The service's loop with its saved state, recorder and power file. `opener` creates segments."""
    settings = config.service
    saved = load_saved(state_dir / STATE_FILE, config.pack.cells)
    if settings.enable_at_start and saved.disabled:
        log.warning("staying disabled, as before the restart; `packrank enable` connects the pack")
    start = Start(settings.enable_at_start and not saved.disabled, False, saved.latched, saved.excluded)
    gateway = Gateway(config, controller, new_sender() if sender is None else sender, start, scorer)
    with ExitStack() as stack:
        attached = replace(
            attachments or Attachments(), saver=stack.enter_context(Saver(state_dir / STATE_FILE, saved))
        )
        if settings.recorder.enabled:
            folder = settings.recorder.folder or state_dir / RECORDING_FOLDER
            recorder = Recorder(folder, gateway, opener=opener, wall_clock=wall_clock)
            attached = replace(attached, recorder=stack.enter_context(recorder))
        if settings.power_file:
            attached = replace(
                attached, power_file=stack.enter_context(PowerFile(settings.power_file, config))
            )
        loop = Loop(gateway, link, desk or Desk(config.pack.cells, clock), attached, clock, wall_clock)
        try:
            yield loop
        except Exception:
            link.send(gateway.abort())
            raise


def serve(config: Config, places: Places) -> None:
    """Run the service until a signal stops it."""
    settings, period_s, notifier = config.service, config.control.period_s, Notifier()
    pin_to(settings.cpus)
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signal())
        stack.enter_context(_sole_use(places))
        scorer = stack.enter_context(open_live_scorer(config))
        rank_below(settings.realtime_priority, 0)  # for the first worker to inherit
        with background_logging():
            solver = stack.enter_context(open_solver(config))
            controller = Controller(config, solver)
            trial = trial_decision(config, controller)
            take_priority(settings.realtime_priority)
        # Every lasting thread starts from here on, and so shares the priority. One that did not could be
        # preempted while it holds the interpreter's lock.
        stack.enter_context(background_logging())
        desk = Desk(config.pack.cells)
        server = stack.enter_context(Server(desk, places.socket, settings.tcp))
        link = stack.enter_context(open_link(config.bus, can_ids(), send_budget_s=period_s))
        gc.collect()
        gc.freeze()  # or a full collection would walk all that was imported, in the middle of some step
        link.receive()
        if link.receive(min(1.1 * period_s, 2.0)):
            stop.wait(TICK_PHASE * period_s)

        def after_step(telemetry: dict[str, Any]) -> None:
            server.publish(telemetry)
            rank_below(settings.realtime_priority, solver.pid if solver else None)  # it may be a new one
            if scorer:
                scorer.tend()

        attachments = Attachments(publish=after_step, solver=solver, notifier=notifier)
        loop = stack.enter_context(
            open_loop(
                config, controller, link, places.state_dir, desk=desk, attachments=attachments, scorer=scorer
            )
        )
        log.info("ready", engine=trial.plan.engine, socket=str(places.socket))
        loop.poll()  # so that whoever waits for READY finds a status
        notifier.ready()
        loop.run(stop)
        log.info("stopped", missed_ticks=loop.missed_ticks, deadline_misses=loop.deadline_misses)


@contextmanager
def _sole_use(places: Places) -> Iterator[None]:
    """Lock the state folder itself, which needs no room on the disk and ends with the process."""
    try:
        for folder in (places.state_dir, places.socket.parent):
            folder.mkdir(0o750, parents=True, exist_ok=True)
        descriptor = os.open(places.state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; see service.state_dir") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"{places.state_dir}: another `packrank run` is using this folder") from error
        yield
    finally:
        os.close(descriptor)
