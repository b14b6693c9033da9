"""The [monitor] section. The service passes over it, so a mistake here never stops the pack."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from controller.config import Config
from controller.gateway.orders import MAX_EXPIRY_S
from firmware_bridge.config.section import FilePath, Idle, KeyProblem, Number, Positive, Section, idle_without

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::(\d{1,5}))?", re.ASCII)


def split_address(address: str) -> tuple[str, int | None]:
    """The host, and the port if one is given."""
    found = _ADDRESS.fullmatch(address)
    if found is None or (found[2] or "").isdigit() or int(found[3] or 0) > 65535:
        raise ValueError("write the address as HOST:PORT, with no scheme; an IPv6 host goes in brackets")
    return found[1] or found[2], int(found[3]) if found[3] else None


def _address(address: str) -> str:
    split_address(address)
    return address


def _identifier(text: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", text, re.ASCII):
        raise ValueError("takes up to 64 letters, digits, - and _")
    return text


def _topic(text: str) -> str:
    if not re.fullmatch(r"[^+#$]{0,199}[^+#$/]", text) or not text.isprintable():
        raise ValueError("a topic has up to 200 characters, no +, # or $, and no / at its end")
    return text


Address = Annotated[str, AfterValidator(_address)]
Topic = Annotated[str, AfterValidator(_topic)]


class Mqtt(Section):
    broker: Address
    """HOST or HOST:PORT. The port is 1883 by default, or 8883 with TLS."""
    id: Annotated[str, AfterValidator(_identifier)] = "pack"
    """This pack's name in topics and in Home Assistant. Each pack on a broker needs its own."""
    prefix: Topic = "packrank"
    """Topics start with PREFIX/ID."""
    username: str | None = None
    """Default: connect anonymously."""
    password_file: FilePath | None = None
    """A file that holds the user's password."""
    tls: bool = False
    """Encrypt the connection, and verify the broker. `ca_file` and `cert_file` imply it."""
    ca_file: FilePath | None = None
    """The authority that signed the broker's certificate. Default: those that the system trusts."""
    cert_file: FilePath | None = None
    """A client certificate, if the broker asks for one."""
    key_file: FilePath | None = None
    """Its private key. Default: the one in `cert_file`."""
    interval_s: Annotated[Number, Field(ge=0, le=3600)] = 5.0
    """Between messages of readings; 0 sends every step. A change of state or faults is sent at once."""
    discovery: bool = True
    """Announce the pack to Home Assistant."""
    discovery_prefix: Topic = "homeassistant"
    """As set in Home Assistant."""
    accept_requests: bool = False
    """Let whoever can publish to the request topic ask for power."""
    request_expiry_s: Annotated[Positive, Field(le=MAX_EXPIRY_S)] = 60.0
    """How long such a request lasts at most."""

    def idle_keys(self) -> Idle:
        yield from idle_without("accept_requests = true", self.accept_requests, "request_expiry_s")
        yield from idle_without("discovery = true", self.discovery, "discovery_prefix")
        if self.encrypted and not self.tls:
            yield "tls", "beside ca_file or cert_file, which always encrypt"

    @property
    def encrypted(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    @model_validator(mode="after")
    def _in_pairs(self) -> Self:
        for key, needed in (("password_file", "username"), ("key_file", "cert_file")):
            if getattr(self, key) and not getattr(self, needed):
                raise KeyProblem(key, f"needs {needed} as well")
        return self


class Modbus(Section):
    listen: Address
    """HOST:PORT for SunSpec over Modbus TCP, unit 1. The port is 502 by default. Modbus has no login."""
    allow_writes: bool = False
    """Let whoever can reach that port connect, disconnect and reset the pack."""
    heartbeat_timeout_s: Annotated[Number, Field(ge=0.1, le=3600)] = 10.0
    """Once a manager has written `CtrlHb`, the pack is disconnected if it stops changing for this long."""
    serial: Annotated[str, AfterValidator(_identifier), Field(max_length=32)] = "pack"
    """The serial number by which a manager tells this pack from others."""

    def idle_keys(self) -> Idle:
        yield from idle_without("allow_writes = true", self.allow_writes, "heartbeat_timeout_s")


class Monitor(Section):
    name: str = Field(default="Battery pack", min_length=1, max_length=100)
    """The page's title, and the device's name in Home Assistant."""
    listen: Address = "127.0.0.1:9750"
    """Where the page and the metrics are served. 0.0.0.0:9750 shows them to every network, with no login."""
    hosts: tuple[Address, ...] = ()
    """Public DNS names that the page is reached by. Until one is given, /metrics answers to any name."""
    state_dir: FilePath | None = None
    """For history and energy. Default: the service's folder, or /var/lib/packrank-monitor if installed."""
    mqtt: Mqtt | None = None
    """Default: no MQTT."""
    modbus: Modbus | None = None
    """Default: no Modbus."""


class MonitorConfig(Config):
    monitor: Monitor = Monitor()

    def idle_keys(self) -> Idle:
        yield from super().idle_keys()
        if self.load.leads and self.monitor.mqtt and self.monitor.mqtt.accept_requests:
            yield "monitor.mqtt.accept_requests", "while the load leads"
