"""Opening and reading a python-can bus, with the drivers' quirks kept in one place."""

import contextlib
import errno
import select
import socket
from typing import Any

import can

from firmware_bridge.config.bus import Bus
from firmware_bridge.extras import require_extra

DEVICE_GONE = frozenset({errno.ENETDOWN, errno.ENODEV, errno.ENXIO, errno.EIO, errno.EBADF, errno.ENOENT})


class GarbledInputError(Exception):
    """The adapter sent something that is no frame. The link itself is sound."""


def open_bus(config: Bus) -> can.BusABC:
    """Open the configured bus, whatever python-can's own files and environment variables say."""
    options: dict[str, Any] = dict(config.options)
    if config.bitrate is not None:
        options["bitrate"] = config.bitrate
    if config.fd:
        options["fd"] = True
    if config.interface == "slcan":
        require_extra("serial", "a serial CAN adapter")
        from firmware_bridge.bus.slcan import SerialBus  # importing the driver warns if pyserial is missing

        return SerialBus(config.channel, **options)
    bus = can.Bus(config.channel, config.interface, ignore_config=True, **options)
    if kernel_queues(bus):
        # The smallest buffer holds about three frames. The rest wait in the link, where they can expire
        # and be overtaken; what the kernel has taken, it sends in order, however late.
        bus.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 0)  # type: ignore[attr-defined]
    return bus


def kernel_queues(bus: can.BusABC) -> bool:
    """Whether this is SocketCAN, where reopening neither resets the controller nor empties its queue."""
    channel = getattr(bus, "socket", None)
    return isinstance(channel, socket.socket) and channel.family == getattr(socket, "AF_CAN", None)


def read_message(bus: can.BusABC, wait_s: float) -> can.Message | None:
    """Read one message, unfiltered unless the hardware filters.

    `BusABC.recv` will not do: it times its wait on the wall clock, so a clock set back blocks it, and it
    reports a frame that its filter drops as an empty queue.
    """
    try:
        return bus._recv_internal(wait_s)[0]
    except (ValueError, IndexError) as error:
        raise GarbledInputError from error


def has_input(bus: can.BusABC) -> bool:
    """Tell an empty queue from a line with no frame in it, such as slcan's answer to each frame sent."""
    try:
        descriptor = bus.fileno()
    except NotImplementedError:
        return False
    if descriptor < 0:
        return False
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))


def is_queue_full(error: Exception) -> bool:
    """Drivers have no common error for a full queue, so take any CAN error that names no lost device."""
    if not isinstance(error, can.CanError):
        return False
    return not DEVICE_GONE & {error.error_code, getattr(error.__cause__, "errno", None)}


def release(bus: can.BusABC) -> None:
    """Shut down a bus whose adapter may be gone."""
    try:
        bus.shutdown()
    except Exception:
        # slcan gives up before closing its port, and a port left open makes the adapter come back
        # under another device name.
        with contextlib.suppress(Exception):
            bus.serialPortOrig.close()  # type: ignore[attr-defined]
