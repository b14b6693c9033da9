"""The [bus] section: the CAN interface."""

import difflib
from pathlib import Path

from pydantic import Field, ValidationInfo, field_validator

from firmware_bridge.config.section import Section, beside_file

IPC = "packrank_ipc"
RESERVED_OPTIONS = ("interface", "bustype", "channel", "bitrate", "fd", "ignore_config", "can_filters")


class Bus(Section):
    interface: str = IPC
    """A python-can interface, such as "socketcan" or "slcan". The default is the virtual bus."""
    channel: str | int = "packrank"
    """The interface's channel, such as "can0" or "/dev/ttyACM0"."""
    bitrate: int | None = Field(default=None, gt=0, strict=True)
    """In bit/s, for adapters that take it. SocketCAN's is set with `ip link`."""
    fd: bool = False
    """Open the bus for CAN FD. packrank's own frames stay classic."""
    options: dict[str, str | bool | int | float] = Field(default_factory=dict)
    """Further keyword arguments for the python-can driver."""

    @field_validator("interface")
    @classmethod
    def _known_interface(cls, name: str) -> str:
        if name == "udp_multicast":
            raise ValueError(f'udp_multicast would send switch commands beyond this machine; use "{IPC}"')
        if name == IPC:
            return name
        from can.interfaces import VALID_INTERFACES  # slow to import, and most commands open no bus

        if name not in VALID_INTERFACES:
            nearest = difflib.get_close_matches(name.lower(), sorted(VALID_INTERFACES), n=1)
            hint = f'; did you mean "{nearest[0]}"?' if nearest else ""
            raise ValueError(f"python-can has no interface {name!r}{hint}")
        return name

    @field_validator("channel")
    @classmethod
    def _folder_beside_file(cls, channel: str | int, info: ValidationInfo) -> str | int:
        if channel == "":
            raise ValueError("the channel is empty")
        if info.data.get("interface") == IPC and isinstance(channel, str) and "/" in channel:
            return str(beside_file(Path(channel), info).absolute())
        return channel

    @field_validator("options")
    @classmethod
    def _no_second_source(cls, options: dict[str, object]) -> dict[str, object]:
        for key in RESERVED_OPTIONS:
            if key in options:
                raise ValueError(f"{key} cannot be set among the driver's options")
        return options
