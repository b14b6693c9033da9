"""The two kinds of record: a segment's head, and a step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.config import Config
from controller.config.service import Service
from controller.gateway import Gateway, Inputs, Step
from controller.gateway.account import CELL_READINGS, outcome, pack_summary
from controller.gateway.orders import order_from_dict, order_to_dict
from controller.recorder.build import this_build
from controller.recorder.segment import VERSION
from controller.scoring import Scored
from controller.scoring.wire import scored_from_dict, scored_to_dict
from firmware_bridge.flaw_codes import flaw_codes
from firmware_bridge.protocol import Frame

_LOCAL_KEYS = {"state_dir", "socket", "power_file", "realtime_priority", "cpus", "recorder", "tcp"}
RECORDED_CONFIG: dict[str, Any] = {
    **dict.fromkeys(Config.model_fields.keys() - {"bus", "bridge"}, True),
    "service": Service.model_fields.keys() - _LOCAL_KEYS,
}
"""All that decisions can depend on. Paths and addresses stay out, so a recording opens on any machine."""

_READING = np.dtype("<f4")


@dataclass(frozen=True, eq=False)
class RecordedStep:
    run: str
    """Differs at each start of the service."""
    number: int
    """Counted from 0 in each run. A gap means that steps were dropped."""
    wall_time_s: float
    inputs: Inputs
    proposal: dict[str, Any] | None
    outcome: dict[str, Any]
    """The decision, under the same keys as in telemetry."""
    sent: list[Frame]
    pack: dict[str, Any] | None
    """The newest state set, under the same keys as in telemetry. Each cell reading is an array."""
    data_problem: str | None
    timings_ms: dict[str, float]
    scored: Scored | None = None
    """The user's ranking: its `values`, or else the `problem` with it."""


def head_record(gateway: Gateway, run: str) -> dict[str, Any]:
    return {
        "version": VERSION,
        "build": this_build(),
        "run": run,
        "sender": gateway.sender,
        "config": gateway.config.model_dump(mode="json", include=RECORDED_CONFIG),
        "snapshot": gateway.snapshot(),
    }


def step_record(step: Step, wall_time_s: float, timings_ms: Mapping[str, float]) -> dict[str, Any]:
    inputs, pack = step.inputs, None
    if step.pack is not None:
        readings = np.array([getattr(step.pack, name) for name in CELL_READINGS], _READING)
        pack = {**pack_summary(step.pack), "readings": readings.tobytes()}
        if step.pack.soc_sigma is not None:
            pack["soc_sigma"] = step.pack.soc_sigma.astype(_READING).tobytes()
        if codes := flaw_codes(step.pack):
            pack["findings"] = codes
    return {
        "step": step.number,
        "wall_time_s": wall_time_s,
        "time_s": float(inputs.time_s),
        "link_up": bool(inputs.link_up),
        "received": [(float(received_s), *frame) for received_s, frame in inputs.frames],
        "orders": [order_to_dict(order) for order in inputs.orders],
        "proposal": step.decision.proposal if step.decision else None,
        **({"score": scored_to_dict(step.scored)} if step.scored else {}),
        "outcome": outcome(step),
        "sent": step.frames,
        "pack": pack,
        "data_problem": step.data_problem,
        "timings_ms": {stage: round(float(ms), 4) for stage, ms in timings_ms.items()},
    }


def parse_step(record: dict[str, Any], run: str, cells: int) -> RecordedStep:
    """A record of another shape raises one of `MALFORMED`."""
    pack = record["pack"]
    if pack is not None:
        readings = np.frombuffer(pack.pop("readings"), _READING).reshape(len(CELL_READINGS), cells)
        pack.update(zip(CELL_READINGS, readings, strict=True))
        if "soc_sigma" in pack:
            pack["soc_sigma"] = np.frombuffer(pack["soc_sigma"], _READING).reshape(cells)
        _require(pack, _PACK_TYPES)
    _require(
        record, {"step": int, "wall_time_s": float, "time_s": float, "outcome": dict, "timings_ms": dict}
    )
    _require(record["outcome"], _OUTCOME_TYPES)
    if (limits := record["outcome"].get("limits")) is not None:
        for key in ("current_a", "voltage_v"):
            lowest, highest = limits[key]
            limits[key] = [float(lowest), float(highest)]
    frames = [(float(received_s), _frame(*frame)) for received_s, *frame in record["received"]]
    orders = [order_from_dict(order, cells) for order in record["orders"]]
    return RecordedStep(
        run=run,
        number=record["step"],
        wall_time_s=record["wall_time_s"],
        inputs=Inputs(record["time_s"], frames, orders, bool(record["link_up"])),
        proposal=record["proposal"],
        outcome=record["outcome"],
        sent=[_frame(*frame) for frame in record["sent"]],
        pack=pack,
        data_problem=record["data_problem"],
        timings_ms={stage: float(ms) for stage, ms in record["timings_ms"].items()},
        scored=scored_from_dict(record["score"], cells) if "score" in record else None,
    )


MALFORMED = (KeyError, TypeError, ValueError, AttributeError)

_PACK_TYPES: dict[str, type] = {
    "mode": str,
    "contactor_closed": bool,
    **dict.fromkeys(("current_a", "pack_voltage_v"), float),
    **dict.fromkeys(("faults", "engaged", "lost"), list),
}
_OUTCOME_TYPES: dict[str, type] = {
    **dict.fromkeys(("state", "engine", "plan", "limited_by"), str),
    **dict.fromkeys(("enabled", "connect"), bool),
    **dict.fromkeys(("faults", "excluded", "engaged"), list),
    **dict.fromkeys(("request_w", "current_a", "power_w", "shortfall_w"), float),
    **dict.fromkeys(("available_discharge_w", "available_charge_w"), float),
}


def _require(record: dict[str, Any], types: Mapping[str, type]) -> None:
    for key, kind in types.items():
        if not isinstance(record[key], kind):
            raise TypeError(key)


def _frame(can_id: int, data: bytes, extended: bool) -> Frame:
    if type(data) is not bytes or len(data) > 64 or type(can_id) is not int or not 0 <= can_id < 1 << 29:
        raise TypeError("frame")
    return Frame(can_id, data, bool(extended))
