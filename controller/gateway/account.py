"""A step in plain values. Telemetry and recordings share these, so both tell the same story."""

from typing import Any

from controller.gateway.faults import flag_names
from controller.gateway.step import Step
from firmware_bridge.protocol import PackState

CELL_READINGS = ("voltage_v", "soc", "soh", "temperature_c")


def outcome(step: Step) -> dict[str, Any]:
    """What the gateway decided. Cells are numbered from 1."""
    command, status = step.command, step.status
    return {
        "state": step.mode.value,
        "enabled": step.enabled,
        "faults": list(flag_names(step.faults)),
        "excluded": sorted(int(cell) + 1 for cell in step.excluded),
        "source": step.source.value if step.source else None,
        "request_w": step.request_w,
        "request_a": step.request_a,
        "connect": command.connect if command else False,
        "engaged": command.engaged.astype(int).tolist() if command else [],
        "current_a": command.current_a if command else 0.0,
        "power_w": command.power_w if command else 0.0,
        "engine": status.engine,
        "plan": status.plan,
        "shortfall_w": status.shortfall_w,
        "limited_by": status.limited_by,
        "available_discharge_w": status.available_discharge_w,
        "available_charge_w": status.available_charge_w,
        "limits": {"current_a": list(step.limits.current_a), "voltage_v": list(step.limits.voltage_v)},
    }


def pack_summary(pack: PackState) -> dict[str, Any]:
    """What the node reported, apart from the readings of each cell."""
    return {
        "mode": pack.mode.name.lower(),
        "faults": list(flag_names(pack.faults)),
        "contactor_closed": pack.contactor_closed,
        "current_a": pack.current_a,
        "pack_voltage_v": pack.pack_voltage_v,
        "engaged": pack.engaged.astype(int).tolist(),
        "lost": (pack.lost.nonzero()[0] + 1).tolist(),
    }
