"""One step of the gateway: frames, orders and a time in; frames and an account of the step out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from controller.config import Config
from controller.control.step import NOTHING, Controller, Decision, Memory
from controller.gateway.demand import Demand
from controller.gateway.faults import Fault
from controller.gateway.findings import findings_in
from controller.gateway.intake import Intake, News
from controller.gateway.leading import LoadWatch
from controller.gateway.machine import ENERGISED, SERVING
from controller.gateway.orders import Current, Power, Replace, Request, Source
from controller.gateway.replacing import Replacing
from controller.gateway.sequencer import Sequencer
from controller.gateway.step import Inputs, Start, Step
from controller.mpc.plan import PlanStatus
from controller.scoring import Scorer, scorer_for
from firmware_bridge.findings import Finding
from firmware_bridge.protocol import (
    Command,
    CommandEncoder,
    CurrentRequest,
    Frame,
    LimitsEncoder,
    LoadLimits,
    PackState,
    PowerRequest,
    Status,
    StatusEncoder,
)

Mark = Callable[[str], object]


def _no_mark(_stage: str) -> None:
    pass


class Gateway:
    """The same inputs from the same snapshot always give the same step.

    `sender` tells this gateway's commands from another controller's; a service draws it at random. The
    `scorer` gives the user's ranking. Without one, a score that is configured is loaded as for a simulation.
    """

    def __init__(
        self,
        config: Config,
        controller: Controller,
        sender: int = 1,
        start: Start | None = None,
        scorer: Scorer | None = None,
    ) -> None:
        self.config = config
        self.sender = sender
        self.steps = 0
        self._controller = controller
        self._scorer = scorer or scorer_for(config)
        self._memory = controller.start()
        self._observed_s: float | None = None
        self._intake = Intake(config, sender)
        self._demand = Demand(config.control.period_s, config.control.horizon)
        self._sequencer = Sequencer(config, start or Start())
        self._commands, self._statuses = CommandEncoder(), StatusEncoder(sender)
        self._limits, self._load = LimitsEncoder(sender), LoadWatch(config)
        self._replacing = Replacing(config, sender)
        self._no_current = LoadLimits((0.0, 0.0), config.string_voltage_v)
        self._bypassed = np.zeros(config.pack.cells, bool)
        self._engaged, self._current_a = self._bypassed, 0.0

    @property
    def can_ids(self) -> frozenset[int]:
        """The identifiers that the gateway listens to."""
        return self._intake.can_ids

    def step(self, inputs: Inputs, mark: Mark | None = None) -> Step:
        """`mark` is called as each stage ends, with "decode", "decide" and "encode", to time them."""
        mark = mark or _no_mark
        intake, sequencer, time_s = self._intake, self._sequencer, inputs.time_s
        news = intake.take(inputs.frames, time_s, inputs.state)
        newest = intake.newest
        mark("decode")

        self._take_orders(inputs, news)
        source, request, unit = self._demand.at(time_s)
        if news.fresh:
            self._observe(time_s)
        pack = newest.state if newest else None
        overrun = pack is not None and news.fresh and self._load.overrun(pack.current_a)
        sequencer.judge_inputs(news, pack, inputs.link_up, overrun, time_s)
        decision, scored = None, None
        if sequencer.mode in ENERGISED:
            state = self._planning_state(news)
            wanted = request if sequencer.mode in SERVING else NOTHING
            scored = self._scorer.score(state, wanted, unit, time_s) if self._scorer else None
            score = scored.values if scored else None
            decision = self._controller.decide(self._memory, state, wanted, sequencer.excluded, unit, score)
            self._memory = self._controller.after(self._memory, decision)
            sequencer.judge_plan(self._plan_faults(decision, state), time_s)
        mark("decide")

        served = decision if sequencer.mode in SERVING else None
        request_a = float(request[0]) if unit == "a" else None
        request_w = served.request_w if served else float(request[0]) if request_a is None else 0.0
        command = self._command(decision, served) if sequencer.speaking else None
        status = self._status(decision, served, request_w)
        limits = served.limits if served else self._no_current
        frames = self._encoded(command, status, limits) if command and inputs.state is None else []
        if command and self.config.load.leads:
            self._load.published(time_s, limits.current_a)
        frames += self._replacing.step(pack if news.fresh else None, sequencer.speaking)
        if self._replacing.ended is not None:
            self._memory = self._controller.forget(self._memory, self._replacing.ended)
        mark("encode")

        self.steps += 1
        return Step(
            number=self.steps - 1,
            inputs=inputs,
            frames=frames,
            mode=sequencer.mode,
            faults=sequencer.faults,
            enabled=sequencer.enabled,
            excluded=sequencer.excluded,
            command=command,
            status=status,
            pack=pack,
            data_age_s=time_s - newest.received_s if newest else None,
            data_problem=intake.problem,
            decision=decision,
            request_w=request_w,
            source=source,
            request_a=request_a,
            limits=limits,
            findings=self._findings(news) + (scored.findings if scored else ()),
            replacements=self._replacing.progress,
            scored=scored,
        )

    def abort(self) -> list[Frame]:
        """The safe command, for a driver that cannot take another step."""
        command = Command(False, self._bypassed, 0.0, 0.0, False, self.sender)
        return self._commands.encode(command) if self._sequencer.speaking else []

    def _encoded(self, command: Command, status: Status, limits: LoadLimits) -> list[Frame]:
        frames = [*self._commands.encode(command), *self._statuses.encode(status)]
        return frames + self._limits.encode(limits) if self.config.load.leads else frames

    def _take_orders(self, inputs: Inputs, news: News) -> None:
        for order in (*self._heard(news.request), *inputs.orders):
            if isinstance(order, Replace):
                self._replacing.take(order.cell, self.steps)
            elif not isinstance(order, Request):
                if self._sequencer.obey(order):
                    self._demand.cancel(Source.OPERATOR)
            elif not self.config.load.leads:
                self._demand.take(order, inputs.time_s)

    def _heard(self, request: PowerRequest | CurrentRequest | None) -> list[Request]:
        if request is None:
            return []
        expiry_s = self.config.service.power_timeout_periods * self.config.control.period_s
        order: Request = (
            Power(request.power_w, expiry_s, Source.CAN)
            if isinstance(request, PowerRequest)
            else Current(request.current_a, expiry_s, Source.CAN)
        )
        return [order] if math.isfinite(sum(order.values)) else []

    def _observe(self, time_s: float) -> None:
        assert self._intake.believed is not None
        elapsed_s = 0.0 if self._observed_s is None else time_s - self._observed_s
        self._memory = self._controller.observe(
            self._memory, self._intake.believed.state, elapsed_s, self._sequencer.excluded
        )
        self._observed_s = time_s

    def _planning_state(self, news: News) -> PackState:
        assert self._intake.believed is not None  # stale data is a stopping fault
        return (
            self._intake.believed.state if news.fresh else self._intake.reckon(self._engaged, self._current_a)
        )

    def _findings(self, news: News) -> tuple[Finding, ...]:
        believed = self._intake.believed
        reported = believed if news.implausible else self._intake.newest
        if not (news.usable and believed and reported):
            return ()
        return findings_in(reported.state, believed.state, self.config.limits)

    def _plan_faults(self, decision: Decision, state: PackState) -> Fault:
        plan = decision.plan
        if plan.status is PlanStatus.SAFE:
            return Fault.NO_PLAN
        faults = Fault.NONE
        if decision.impaired:
            faults |= Fault.RELAXED_PLAN
        elif plan.engine == "search" and self.config.control.engine == "gurobi":
            faults |= Fault.FALLBACK
        if self._sequencer.excluded or np.count_nonzero(state.lost):
            faults |= Fault.CELLS_OUT
        return faults

    def _command(self, decision: Decision | None, served: Decision | None) -> Command:
        connect = self._sequencer.mode in ENERGISED
        self._engaged = decision.engaged if decision else self._bypassed
        self._current_a, power_w = (served.current_a, served.power_w) if served else (0.0, 0.0)
        reset = self._sequencer.resetting_node
        return Command(connect, self._engaged, self._current_a, power_w, reset, self.sender)

    def _status(self, decision: Decision | None, served: Decision | None, request_w: float) -> Status:
        names = ("none", "none", "none")
        if decision:
            # The frame can name only the gateway's own engines.
            engine = decision.plan.engine if decision.plan.engine in ("gurobi", "search") else "none"
            names = (engine, decision.plan.status.value, decision.limited_by)
        powers_w = (
            (served.shortfall_w, served.available_discharge_w, served.available_charge_w)
            if served
            else (abs(request_w), 0.0, 0.0)
        )
        return Status(self._sequencer.mode.value, *names, *powers_w, int(self._sequencer.faults))

    def snapshot(self) -> dict[str, Any]:
        """Everything that the next step depends on, as exact msgpack-safe values."""
        return {
            "steps": self.steps,
            "memory": self._memory.to_dict(),
            "observed_s": self._observed_s,
            "intake": self._intake.snapshot(),
            "demand": self._demand.snapshot(),
            "sequencer": self._sequencer.snapshot(),
            "counters": [self._commands.counter, self._statuses.counter],
            "load": [self._limits.counter, self._load.snapshot()],
            "replacing": self._replacing.snapshot(),
            "engaged": self._engaged.tolist(),
            "current_a": self._current_a,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.steps = snapshot["steps"]
        self._memory = Memory.from_dict(snapshot["memory"])
        self._observed_s = snapshot["observed_s"]
        self._intake.restore(snapshot["intake"])
        self._demand.restore(snapshot["demand"])
        self._sequencer.restore(snapshot["sequencer"])
        self._commands.counter, self._statuses.counter = snapshot["counters"]
        self._limits.counter, published = snapshot.get("load", (0, []))
        self._load.restore(published)
        if "replacing" in snapshot:
            self._replacing.restore(snapshot["replacing"])
        self._engaged, self._current_a = np.array(snapshot["engaged"]), snapshot["current_a"]
