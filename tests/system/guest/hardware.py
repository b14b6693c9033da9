"""Runs in the guest: the relays, BMS and converter of examples/rig, at the far end of its lines and its bus.

It uses nothing of packrank's. What happens to the current and the contactor is noted in the kernel's trace,
so that it stands in order among the lines' levels.
"""

import os
import socket
import struct
import time
from pathlib import Path

CELLS, REST_V, CELL_OHM = 20, 3.3, 0.017
CONTACTOR, PRECHARGE, CONTACTOR_AUX, PRECHARGE_AUX, STOP_BUTTON = 17, 27, 23, 24, 25
PACK_ID, CELLS_ID, TEMPERATURES_ID, SET_POINT_ID = 768, 769, 770, 784
FRAME = struct.Struct("=IB3x8s")
PRESSED = Path("/run/stop-button-pressed")
LAG_S = 0.3
"""The contactor and the converter take this long to follow, so a node that did not wait would show."""
BMS_PERIOD_S = 0.2


def line(chip, offset, attribute, flags):
    return os.open(f"/sys/bus/gpio/devices/gpiochip{chip}/sim_gpio{offset}/{attribute}", flags)


def output(chip, offset):
    descriptor = line(chip, offset, "value", os.O_RDONLY)
    return lambda: os.pread(descriptor, 1, 0) == b"1"


def contact(chip, offset):
    """A contact that pulls its line low while it is closed."""
    descriptor = line(chip, offset, "pull", os.O_WRONLY)
    return lambda closed: os.pwrite(descriptor, b"pull-down" if closed else b"pull-up", 0)


class Lagging:
    def __init__(self, name):
        self.name, self.value, self.agreed_s = name, 0, time.monotonic()

    def follow(self, wanted):
        if wanted != self.value and time.monotonic() > self.agreed_s + LAG_S:
            self.value = wanted
            Path("/sys/kernel/tracing/trace_marker").write_text(f"{self.name} {int(wanted)}")
        if wanted == self.value:
            self.agreed_s = time.monotonic()


def newest_set_point_ma(bus, set_point_ma):
    while True:
        try:
            data = FRAME.unpack(bus.recv(FRAME.size))[2]
        except BlockingIOError:
            return set_point_ma
        set_point_ma = -int.from_bytes(data[:3], "little", signed=True) if data[3] & 1 else 0


def bms_frames(engaged, current_ma, linked):
    cell_v = [REST_V - CELL_OHM * on * current_ma / 1000 for on in engaged]
    string = round(100 * sum(volts for volts, on in zip(cell_v, engaged, strict=True) if on))
    yield PACK_ID, current_ma & 0xFFFFFF | string << 24 | string * linked << 44
    for group in range(CELLS // 4):
        yield CELLS_ID, group | sum(round(2000 * cell_v[4 * group + i]) << 8 + 14 * i for i in range(4))
    yield TEMPERATURES_ID, sum(250 << 16 * sensor for sensor in range(4))


def main():
    bus = socket.socket(socket.AF_CAN, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.CAN_RAW)
    bus.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, struct.pack("=II", SET_POINT_ID, 0x7FF))
    bus.bind(("can1",))
    series = [output(1, cell) for cell in range(CELLS)]
    series_aux = [contact(2 + cell // 16, cell % 16) for cell in range(CELLS)]
    bypass = [(output(1, CELLS + cell), contact(3, 4 + cell)) for cell in range(CELLS)]
    coil, precharge = output(0, CONTACTOR), output(0, PRECHARGE)
    contactor_aux, precharge_aux, button = (
        contact(0, n) for n in (CONTACTOR_AUX, PRECHARGE_AUX, STOP_BUTTON)
    )
    contactor, current_ma = Lagging("contacts"), Lagging("current_ma")
    set_point_ma, due_s = 0, 0.0
    while True:
        engaged = [closed() for closed in series]
        for aux, closed in zip(series_aux, engaged, strict=True):
            aux(closed)
        for closed, aux in bypass:
            aux(closed())
        set_point_ma = newest_set_point_ma(bus, set_point_ma)
        current_ma.follow(set_point_ma)
        contactor.follow(coil())
        contactor_aux(contactor.value)
        precharge_aux(precharge())
        button(not PRESSED.exists())
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + BMS_PERIOD_S
            for can_id, bits in bms_frames(engaged, current_ma.value, bool(contactor.value or precharge())):
                bus.send(FRAME.pack(can_id, 8, bits.to_bytes(8, "little")))
        time.sleep(0.1)


main()
