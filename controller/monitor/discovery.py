"""The message that announces the pack to Home Assistant, as one device."""

from typing import Any

from controller.config.monitor import MonitorConfig, Mqtt
from controller.gateway import Mode
from controller.monitor.quantities import CELL, CONTROL, ENERGY, NUMBER, PACK, Quantity
from controller.monitor.snapshot import to_json
from firmware_bridge.version import __version__

Component = dict[str, Any]

CELL_SENSORS = ("voltage_v", "soc", "capacity_ah", "temperature_c")


def topic(mqtt: Mqtt, name: str) -> str:
    return f"{mqtt.prefix}/{mqtt.id}/{name}"


def discovery(config: MonitorConfig, mqtt: Mqtt) -> tuple[str, dict[str, Any]]:
    """Its topic and its content."""
    device_id = f"packrank_{mqtt.id}"
    components = _of_the_pack() | _of_the_cells(config, mqtt)
    components |= {"power_request": _request(config, mqtt)} if mqtt.accept_requests else {}
    for key, component in components.items():
        component["unique_id"] = f"{device_id}_{key}"
    # A platform and nothing else removes the entity, should an earlier run have made it.
    components.setdefault("power_request", {"platform": "number"})
    return f"{mqtt.discovery_prefix}/device/{device_id}/config", {
        "device": {
            "identifiers": [device_id],
            "name": config.monitor.name,
            "model": f"{config.pack.cells} cells with bypass",
        },
        "origin": {"name": "packrank", "sw_version": __version__},
        "availability_topic": topic(mqtt, "availability"),
        "state_topic": topic(mqtt, "state"),
        "components": components,
    }


def in_parts(where: str, content: dict[str, Any], most_bytes: float) -> list[tuple[str, dict[str, Any]]]:
    """The announcement as messages whose topic and payload stay within `most_bytes`, if one entity does.

    Home Assistant joins them, since they name the same device. The first keeps the topic.
    """
    groups: list[dict[str, Component]] = [{}]
    left = room = most_bytes - len(f"{where}-part9999".encode()) - len(to_json(content | {"components": {}}))
    for key, component in content["components"].items():
        size = len(to_json({key: component}))
        if size > left and groups[-1]:
            groups.append({})
            left = room
        groups[-1][key] = component
        left -= size
    stem = where.removesuffix("/config")
    return [
        (f"{stem}-part{index + 1}/config" if index else where, content | {"components": group})
        for index, group in enumerate(groups)
    ]


def _of_the_pack() -> dict[str, Component]:
    return {
        **{key: _sensor(quantity, quantity.label, key) for key, quantity in (PACK | CONTROL).items()},
        **{
            key: _sensor(quantity, quantity.label, key) | {"state_class": "total_increasing"}
            for key, quantity in ENERGY.items()
        },
        "state": _entity("sensor", "State", "value_json.state")
        | {"device_class": "enum", "options": list(Mode)},
        "limited_by": _entity("sensor", "Limited by", "value_json.limited_by"),
        # Home Assistant refuses a state of more than 255 characters.
        "faults": _entity("sensor", "Faults", "(value_json.faults | join(', ') or 'no fault')[:255]"),
        "findings": _entity(
            "sensor",
            "Findings",
            "(value_json.findings | map(attribute='text') | join(' ') or 'no finding')[:255]",
        ),
        "problem": _entity("binary_sensor", "Problem", "'OFF' if value_json.healthy else 'ON'")
        | {"device_class": "problem"},
    }


def _of_the_cells(config: MonitorConfig, mqtt: Mqtt) -> dict[str, Component]:
    """There can be thousands, so the user switches on those that are wanted."""
    return {
        f"cell_{index + 1}_{key}": _sensor(
            CELL[key], f"Cell {index + 1} {CELL[key].label}", f"{key}[{index}]"
        )
        | {"state_topic": topic(mqtt, "cells"), "entity_category": "diagnostic", "enabled_by_default": False}
        for index in range(config.pack.cells)
        for key in CELL_SENSORS
    }


def _request(config: MonitorConfig, mqtt: Mqtt) -> Component:
    charge_w, discharge_w = (round(a * config.limits.pack_voltage_v[1]) for a in config.limits.current_a)
    bounds = f"[{charge_w}, value_json.request_w | round | int, {discharge_w}]"
    return _entity("number", "Power request", f"({bounds} | sort)[1]") | {
        "command_topic": topic(mqtt, "request"),
        "device_class": "power",
        "unit_of_measurement": "W",
        "min": charge_w,
        "max": discharge_w,
        "mode": "box",
    }


def _entity(platform: str, name: str, expression: str) -> Component:
    return {"platform": platform, "name": name, "value_template": f"{{{{ {expression} }}}}"}


def _sensor(quantity: Quantity, name: str, path: str) -> Component:
    """A null renders as None, which Home Assistant shows as unknown."""
    unit, value = quantity.unit, f"value_json.{path}"
    if unit.symbol == "%":
        value = f"(100 * {value}) | round(2) if {value} is number else None"
    details = {"unit_of_measurement": unit.symbol, "device_class": unit.device_class}
    if unit == NUMBER:  # it has no mean worth keeping, and may change at every message
        return _entity("sensor", name, value) | {"entity_category": "diagnostic", "enabled_by_default": False}
    return (
        _entity("sensor", name, value)
        | {"state_class": "measurement", "suggested_display_precision": unit.decimals}
        | {key: text for key, text in details.items() if text}
    )
