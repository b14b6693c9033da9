"""What dashboards and automations can rely on in whichever monitor is imported, a line for each.

outlets.py FOLDER
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.monitor.site import DIRECT, Broker, Listener, Site

ROUTES = ("/", "/metrics", "/state", "/history/10min", "/history/day")
ENTITY_KEYS = ("platform", "unique_id", "unit_of_measurement", "state_class", "state_topic", "command_topic")


def routes(address):
    for route in ROUTES:
        with DIRECT.open(address + route[1:], timeout=60) as response:
            yield f"route {route} {response.headers.get_content_type()}"
            if route == "/metrics":
                for family in text_string_to_metric_families(response.read().decode()):
                    for sample in family.samples:
                        yield f"metric {sample.name} {family.type} {sorted(sample.labels.items())}"


def topics(heard):
    for topic, payloads in list(heard.items()):
        content = json.loads(payloads[-1]) if payloads[-1].startswith("{") else {}
        yield f"topic {topic}"
        yield from (f"topic {topic} .{key}" for key in content)
        for name, entity in content.get("components", {}).items():
            yield from (f"entity {name} {key} {entity[key]}" for key in ENTITY_KEYS if key in entity)


def outlets(folder):
    broker = Broker(folder, "allow_anonymous true")
    site = Site(folder, mqtt={"broker": broker.address, "accept_requests": True})
    with broker.running(), Listener(broker) as other, site.serving(), site.monitoring() as address:
        site.run_until(lambda: other.last("availability") == "online" and other.last("cells"))
        return {*routes(address), *topics(other.heard)}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):  # the log
        found = outlets(Path(sys.argv[1]))
    print("\n".join(sorted(found)))
