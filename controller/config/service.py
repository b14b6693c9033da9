"""The [service] section: the gateway service."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config.section import FilePath, Positive, Section

Whole = Annotated[int, Field(strict=True)]


class Tcp(Section):
    """The operator interface on the network. There is no way to have it without keys."""

    listen: str = Field(pattern=r"^(\[[0-9a-fA-F:]+\]|[\w.*-]+):\d{1,5}$")
    secret_key: FilePath
    client_keys: FilePath


class Recording(Section):
    enabled: bool = True
    folder: FilePath | None = None
    max_mb: Annotated[Positive, Field(ge=1)] = 512.0
    flush_s: Positive = 10.0


class Service(Section):
    enable_at_start: bool = False
    state_dir: FilePath | None = None
    socket: FilePath | None = None
    power_file: FilePath | None = None
    power_timeout_periods: Annotated[Whole, Field(ge=1)] = 3
    connect_timeout_s: Positive = 15.0
    max_trips: Annotated[Whole, Field(ge=1, le=1000)] = 10
    trip_window_s: Positive = 600.0
    realtime_priority: Annotated[Whole, Field(ge=2, le=99)] | None = None
    cpus: tuple[Annotated[Whole, Field(ge=0, lt=4096)], ...] = ()
    recorder: Recording = Recording()
    tcp: Tcp | None = None

    @model_validator(mode="after")
    def _a_real_port(self) -> Self:
        if self.tcp and not 0 < int(self.tcp.listen.rpartition(":")[2]) < 65536:
            raise ValueError("tcp.listen needs a port from 1 to 65535")
        return self
