"""The C node built for a Cortex-M0+, and run on an emulator that counts its instructions."""

import itertools
import struct
from pathlib import Path

import numpy as np
import unicorn
from unicorn import arm_const as arm

from firmware_bridge.node.settings import Settings
from tests.firmware.c_node import STRICT, need, run, write_sources

CORTEX_M0_PLUS = ["-mcpu=cortex-m0plus", "-mthumb", "-Os", "-ffreestanding", "-nostdlib"]
MEMORY, FLASH, RETURN = 1 << 20, 0x8000, 0x100


def link(config, folder, port, entry):
    files = write_sources(Settings.from_config(config), folder)
    files += [Path(__file__).with_name(name) for name in (port, "memory.c")]
    compiler = [need("arm-none-eabi-gcc"), *STRICT, *CORTEX_M0_PLUS, f"-I{folder}"]
    run(*compiler, *files, "-lgcc", f"-Wl,--entry={entry},-Ttext={FLASH:#x}", "-o", folder / "node.elf")
    return folder / "node.elf"


class Emulated:
    def __init__(self, config, folder):
        image = link(config, folder, "timing_port.c", "start")
        run("arm-none-eabi-objcopy", "-O", "binary", image, folder / "node.bin")
        listed = (line.split() for line in run("arm-none-eabi-nm", image).splitlines())
        self.symbols = {name: int(address, 16) for address, _, name in listed}
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M0)
        self.cpu.mem_map(0, MEMORY)
        self.cpu.mem_write(FLASH, (folder / "node.bin").read_bytes())
        self.call("start")

    def call(self, function, argument=0):
        for register, value in ((arm.UC_ARM_REG_R0, argument), (arm.UC_ARM_REG_SP, MEMORY)):
            self.cpu.reg_write(register, value)
        self.cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self.cpu.emu_start(self.symbols[function] | 1, RETURN)
        return self.cpu.reg_read(arm.UC_ARM_REG_R0)

    def instructions_of_step(self, now_us):
        counter = itertools.count()
        hook = self.cpu.hook_add(unicorn.UC_HOOK_CODE, lambda *_: next(counter))
        self.cpu.ctl_flush_tb()  # code that is already translated would not call the hook
        self.call("packrank_step", now_us)
        self.cpu.hook_del(hook)
        return next(counter)

    def show(self, voltage_v, soc, soh, temperature_c):
        readings = np.column_stack(np.broadcast_arrays(voltage_v, soc, soh, temperature_c))
        self.cpu.mem_write(self.symbols["cells"], (readings * [1e4, 1e6, 1e6, 1e3]).astype("<i4").tobytes())

    def receive(self, frames):
        packed = (struct.pack("<I?B8s2x", frame.can_id, False, 8, bytes(frame.data)) for frame in frames)
        self.cpu.mem_write(self.symbols["inbox"], b"".join(packed))
        self.cpu.mem_write(self.symbols["waiting"], struct.pack("<I", len(frames)))

    @property
    def frames_sent(self):
        return int.from_bytes(self.cpu.mem_read(self.symbols["frames_sent"], 4), "little")
