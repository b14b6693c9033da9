"""Puts a discovery message through Home Assistant's own schemas, and renders each entity's state.

Home Assistant needs a Python of its own, so this is not part of CI:

    mosquitto_sub -v -t '#' -W 10 > heard.txt  # while `packrank demo --mqtt 127.0.0.1` runs
    python3.13 -m venv ha && ha/bin/pip install homeassistant paho-mqtt
    ha/bin/python -P tests/monitor/home_assistant.py heard.txt
"""

import asyncio
import json
import sys
from importlib import import_module
from pathlib import Path

from homeassistant.components.mqtt.schemas import DEVICE_DISCOVERY_SCHEMA, SHARED_OPTIONS
from homeassistant.components.sensor.const import DEVICE_CLASS_STATE_CLASSES, DEVICE_CLASS_UNITS
from homeassistant.core import HomeAssistant


async def main(heard):
    HomeAssistant(".")  # templates are validated against the running instance
    (device,) = (json.loads(payload) for topic, payload in heard.items() if topic.endswith("/config"))
    DEVICE_DISCOVERY_SCHEMA(device)
    shared = {key: device[key] for key in (*SHARED_OPTIONS, "device") if key in device}
    for name, component in device["components"].items():
        if component.keys() == {"platform"}:
            continue
        platform = import_module(f"homeassistant.components.mqtt.{component['platform']}")
        entity = platform.DISCOVERY_SCHEMA(shared | component)
        assert component.keys() - {"platform"} <= entity.keys(), f"{name}: a key was not understood"
        if component["platform"] == "sensor" and (kind := entity.get("device_class")) not in (None, "enum"):
            assert entity["unit_of_measurement"] in DEVICE_CLASS_UNITS[kind], name
            assert entity["state_class"] in DEVICE_CLASS_STATE_CLASSES[kind], name
        state = entity["value_template"].async_render_with_possible_json_value(
            heard[entity["state_topic"]], ""
        )
        assert state, f"{name}: its template failed"
        print(name, state)


if __name__ == "__main__":
    asyncio.run(main(dict(line.split(" ", 1) for line in Path(sys.argv[1]).read_text().splitlines())))
