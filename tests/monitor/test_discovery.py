"""The discovery message against Home Assistant's rules.

They are those of its components/mqtt/schemas.py, components/mqtt/sensor.py and components/sensor/const.py.
`home_assistant.py` puts the same message through Home Assistant itself.
"""

import json
import re

import pytest
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from controller.monitor.discovery import discovery
from controller.monitor.mqtt import messages
from firmware_bridge.bus import BusHealth
from tests.monitor.site import Site

UNITS_AND_STATE_CLASS = {
    "battery": ("%", "measurement"),
    "current": ("A", "measurement"),
    "energy": ("kWh", "total_increasing"),
    "energy_storage": ("kWh", "measurement"),
    "power": ("W", "measurement"),
    "temperature": ("°C", "measurement"),
    "voltage": ("V", "measurement"),
    "enum": (None, None),
}
COMMON = {"platform", "name", "unique_id", "value_template", "state_topic", "device_class"}
OPTIONS = {
    "sensor": {
        *("unit_of_measurement", "state_class", "options", "suggested_display_precision"),
        *("entity_category", "enabled_by_default"),
    },
    "binary_sensor": set(),
    "number": {"command_topic", "unit_of_measurement", "min", "max", "mode"},
}


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, mqtt={"broker": "127.0.0.1", "accept_requests": True}).wired() as site:
        yield site


def announced(site):
    topic, content = discovery(site.board.config, site.board.config.monitor.mqtt)
    return topic, json.loads(json.dumps(content))


def states(site):
    """What each entity's template makes of the messages that are sent now."""
    _, content = announced(site)
    sent = {f"packrank/pack/{name}": value for name, value in messages(site.board, site.board.live).items()}
    templates = ImmutableSandboxedEnvironment(undefined=StrictUndefined)
    return {
        key: templates.from_string(each["value_template"]).render(
            value_json=sent[(content | each)["state_topic"]]
        )
        for key, each in content["components"].items()
    }


def test_the_message_keeps_the_schema(site):
    topic, content = announced(site)
    assert re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", topic)
    assert content.keys() == {"device", "origin", "components", "availability_topic", "state_topic"}
    assert (content["device"]["identifiers"], content["origin"]["name"]) == (["packrank_pack"], "packrank")
    components = list(content["components"].values())
    assert len({each["unique_id"] for each in components}) == len({each["name"] for each in components})
    assert len({each["unique_id"] for each in components}) == len(components)
    for each in components:
        assert each.keys() <= COMMON | OPTIONS[each["platform"]]
        if each["platform"] == "sensor" and "device_class" in each:
            found = each.get("unit_of_measurement"), each.get("state_class")
            assert found == UNITS_AND_STATE_CLASS[each["device_class"]]
    assert [each.get("device_class") for each in components].count("energy") == 2


def test_the_templates_give_the_values_and_unknown_for_old_ones(site):
    now = states(site)
    assert (now["state"], now["problem"], now["faults"], now["power_request"]) == (
        "running",
        "OFF",
        "no fault",
        "30",
    )
    assert (now["cell_1_soc"], now["cell_6_capacity_ah"], now["soc"]) == ("50.0", "2.94", "50.25")
    assert float(now["power_w"]) == pytest.approx(30.0, rel=0.05)
    site.health = BusHealth(up=False)
    site.run(4)
    now = states(site)
    assert (now["soc"], now["power_w"], now["cell_1_soc"], now["problem"]) == ("None", "None", "None", "ON")
    assert "link_down" in now["faults"]
