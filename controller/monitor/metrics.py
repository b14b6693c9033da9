"""Prometheus's metrics. What is no longer known is left out, so that no graph shows it as the present."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.gateway import Mode
from controller.monitor.board import Board
from controller.monitor.quantities import CELL, CONTROL, ENERGY, PACK, Quantity
from controller.monitor.snapshot import REACTIONS, Snapshot
from controller.operator.advice import GATEWAY, NODE


class Metrics(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        board, now = self._board, self._board.live
        yield _gauge("up", "Whether the service is ticking", now is not None)
        yield _gauge("readings_current", "Whether the pack's readings are new", bool(now and not now.doubt))
        for key, quantity in ENERGY.items():
            total = board.meter.saved[key] * quantity.unit.per_base
            yield CounterMetricFamily(_name(quantity), quantity.label, total)
        yield from self._limits()
        if now:
            yield from _service(now)
            yield from _values(CONTROL, now.control)
        if now and not now.doubt:
            yield _gauge(
                "contactor_closed", "As the pack reports it", now.telemetry["pack"]["contactor_closed"]
            )
            yield from _values(PACK, now.pack)
            for key, quantity in CELL.items():
                yield from _per_cell(quantity, now.cells[key])

    def _limits(self) -> Iterator[Metric]:
        """The configured ones, so that one set of alert rules suits every pack."""
        limits = self._board.config.limits
        for name, pair in (
            ("cell_voltage_limit_volts", limits.cell_voltage_v),
            ("temperature_limit_celsius", limits.temperature_c),
            ("soc_limit_ratio", limits.soc),
        ):
            samples = {("low",): pair[0], ("high",): pair[1]}
            yield _labelled(name, "From the configuration", ("bound",), samples)


def _service(now: Snapshot) -> Iterator[Metric]:
    t, recorder = now.telemetry, now.telemetry["recorder"]
    states = {(state,): state == t["state"] for state in (*map(str, Mode), t["state"])}
    yield _labelled("state", "1 for the gateway's present state", ("state",), states)
    known = [*(("gateway", name) for name in GATEWAY), *(("node", name) for name in NODE)]
    faults = {(*fault, REACTIONS.get(fault, "stop")): False for fault in known}
    faults |= {(fault.origin, fault.name, fault.reaction): True for fault in now.faults}
    yield _labelled("fault", "1 while a fault is active", ("origin", "fault", "reaction"), faults)
    findings = {(each["kind"], str(each["cell"] or "")): True for each in now.findings}
    yield _gauge("findings", "How many findings there are", len(findings))
    if findings:
        yield _labelled(
            "finding", "1 for each finding; no cell is the whole pack", ("kind", "cell"), findings
        )
    yield _labelled("limited", "The limit that cuts the request", ("by",), {(t["limited_by"],): True})
    yield _gauge("enabled", "Whether the pack may connect", t["enabled"])
    yield _gauge("step_duration_seconds", "Of the last step", t["timings_ms"]["step"] / 1000)
    counts = {"deadline_misses": t["deadline_misses"], "missed_ticks": t["missed_ticks"]}
    counts |= {"unrecorded_steps": recorder["dropped_steps"]} if recorder else {}
    for name, count in counts.items():
        yield CounterMetricFamily(f"packrank_{name}", "Since the service started", count)


def _values(quantities: Mapping[str, Quantity], values: Mapping[str, float | None]) -> Iterator[Metric]:
    for key, quantity in quantities.items():
        if (value := values[key]) is not None:
            yield GaugeMetricFamily(_name(quantity), quantity.label, value * quantity.unit.per_base)


def _per_cell(quantity: Quantity, values: Iterable[float | None]) -> Iterator[Metric]:
    family = GaugeMetricFamily(_name(quantity), f"Each cell: {quantity.label}", labels=["cell"])
    for number, value in enumerate(values, 1):
        if value is not None:
            family.add_metric([str(number)], value * quantity.unit.per_base)
    if family.samples:
        yield family


def _name(quantity: Quantity) -> str:
    return f"packrank_{quantity.metric}_{quantity.unit.base}".rstrip("_")


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"packrank_{name}", text, float(value))


def _labelled(name: str, text: str, labels: tuple[str, ...], samples: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"packrank_{name}", text, labels=labels)
    for values, value in samples.items():
        family.add_metric(values, float(value))
    return family
