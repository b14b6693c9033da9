"""The [service] section: the gateway service."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config.section import FilePath, Positive, Section

Whole = Annotated[int, Field(strict=True)]


class Tcp(Section):
    """The operator interface on the network. There is no way to have it without keys."""

    listen: str = Field(pattern=r"^(\[[0-9a-fA-F:]+\]|[\w.*-]+):\d{1,5}$")
    """HOST:PORT; 0.0.0.0 is every network. An address that this machine lacks is tried until it appears."""
    secret_key: FilePath
    """The service's `.key_secret` file, from `packrank keygen`."""
    client_keys: FilePath
    """A folder with the `.key` file of each client to admit. It is read at the start."""


class Recording(Section):
    enabled: bool = True
    """Record every step."""
    folder: FilePath | None = None
    """Give each service its own. Default: `recording` in the state folder."""
    max_mb: Annotated[Positive, Field(ge=1)] = 512.0
    """The oldest segments are deleted to stay within this. 512 holds three days of 20 cells at 1 Hz."""
    flush_s: Positive = 10.0
    """How often data are forced to the disk, and so about the most that a power cut loses."""


class Service(Section):
    enable_at_start: bool = False
    """Connect without `packrank enable`, so that an unattended gateway resumes."""
    state_dir: FilePath | None = None
    """Default: NAME-state beside NAME.toml, or /var/lib/packrank for a configuration in /etc/packrank."""
    socket: FilePath | None = None
    """The operator socket. Default: operator.sock in the state folder, or in /run/packrank."""
    power_file: FilePath | None = None
    """A file to take requests from: a number of watts, or a table over time. Default: none."""
    power_timeout_periods: Annotated[Whole, Field(ge=1)] = 3
    """For how many steps a CAN request, or a number in the file, is served."""
    connect_timeout_s: Positive = 15.0
    """The longest wait for the pack to connect. Keep it above the node's precharge time."""
    max_trips: Annotated[Whole, Field(ge=1, le=1000)] = 10
    """More stops than this within `trip_window_s` latch a fault, to spare the contactor."""
    trip_window_s: Positive = 600.0
    """The time over which stops are counted."""
    realtime_priority: Annotated[Whole, Field(ge=2, le=99)] | None = None
    """`SCHED_RR` priority; Gurobi runs one below. Unprivileged, the service only warns. Default: none."""
    cpus: tuple[Annotated[Whole, Field(ge=0, lt=4096)], ...] = ()
    """The CPUs to run on, such as [2, 3]. Default: all."""
    recorder: Recording = Recording()
    tcp: Tcp | None = None
    """Default: the Unix socket only."""

    @model_validator(mode="after")
    def _a_real_port(self) -> Self:
        if self.tcp and not 0 < int(self.tcp.listen.rpartition(":")[2]) < 65536:
            raise ValueError("tcp.listen needs a port from 1 to 65535")
        return self
