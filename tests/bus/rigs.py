"""Stand-ins for CAN hardware: a serial adapter on a pty, and a bus that does what a test tells it."""

import os
import select
import threading
import time
import tty
from collections import deque

import can

PATIENCE_S = 30.0


def wait_until(condition, what="the condition"):
    end_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < end_s, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


class SlcanWire:
    """Serial CAN adapters on one bus. Each is a pty behind a link in `folder`, as udev names a real one."""

    def __init__(self, folder):
        self._folder = folder
        self._ports = {}
        self._lock = threading.Lock()
        self._closing = False
        self._flood = 0.0, 0
        self.foreign = 0
        self._thread = threading.Thread(target=self._relay, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join()
        for name in list(self._ports):
            self.unplug(name)

    def plug(self, name):
        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        with self._lock:
            self._ports[name] = {"master": master, "slave": slave, "line": b"", "out": b"", "open": False}
        (self._folder / name).symlink_to(os.ttyname(slave))
        return str(self._folder / name)

    def unplug(self, name):
        (self._folder / name).unlink()
        with self._lock:
            port = self._ports.pop(name)
            os.close(port["master"])
            os.close(port["slave"])

    def is_open(self, name):
        return self._ports[name]["open"]

    def inject(self, name, data):
        with self._lock:
            self._ports[name]["out"] += data

    def flood(self, frames_per_s):
        """From now on every open adapter also hears that many frames of other devices."""
        self._flood = time.monotonic(), frames_per_s

    def _foreign_lines(self):
        since_s, frames_per_s = self._flood
        count = int((time.monotonic() - since_s) * frames_per_s) - self.foreign
        self.foreign += count
        return b"t05580123456789ABCDEF\r" * count

    def _relay(self):
        while not self._closing:
            with self._lock:
                ports, foreign = list(self._ports.values()), self._foreign_lines()
                for port in ports:
                    port["out"] += foreign * port["open"]
                readable = select.select([port["master"] for port in ports], [], [], 0)[0]
                for port in ports:
                    if port["master"] in readable:
                        *lines, port["line"] = (port["line"] + os.read(port["master"], 4096)).split(b"\r")
                        for line in lines:
                            self._obey(port, line, ports)
                for port in ports:
                    if port["out"] and select.select([], [port["master"]], [], 0)[1]:
                        port["out"] = port["out"][os.write(port["master"], port["out"][:1024]) :]
            time.sleep(0.0003 if self.foreign else 0.002)

    @staticmethod
    def _obey(port, line, ports):
        if line[:1] in (b"t", b"T", b"r", b"R", b"d", b"D"):
            port["out"] += b"z\r"
            for other in ports:
                if other is not port and other["open"]:
                    other["out"] += line + b"\r"
        else:
            port["open"] = {b"O": True, b"C": False}.get(line, port["open"])
            port["out"] += b"\r"


class FakeTime:
    def __init__(self):
        self.now_s = 0.0

    def __call__(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


class ScriptedBus(can.BusABC):
    """Yields `incoming`, raising the exceptions in it. Its send queue drains a frame every `frame_s`."""

    def __init__(self, clock, frame_s=0.0):
        super().__init__("scripted")
        self.incoming = deque()
        self.sent = []
        self.send_error = None
        self._clock = clock
        self._frame_s = frame_s
        self._busy_until_s = 0.0

    def send(self, msg, timeout=None):
        if self.send_error:
            raise self.send_error
        if self._busy_until_s - self._clock() > 9 * self._frame_s:
            raise can.CanOperationError("Failed to transmit: No buffer space available", 105)
        self._busy_until_s = max(self._busy_until_s, self._clock()) + self._frame_s
        self.sent.append(msg)

    def _recv_internal(self, timeout):
        item = self.incoming.popleft() if self.incoming else None
        if isinstance(item, Exception):
            raise item
        return item, False
