"""Every kind of fault, by the name that a scenario file gives it."""

from hil.faults.kinds import adapter, computer, frames, processes, readings, switchgear
from hil.faults.kinds.base import Effect, Fault

__all__ = ["KINDS", "Effect", "Fault"]

KINDS: dict[str, type[Fault]] = {
    "frames_lost": frames.FramesLost,
    "frames_repeated": frames.FramesRepeated,
    "frames_reordered": frames.FramesReordered,
    "frames_corrupted": frames.FramesCorrupted,
    "frames_delayed": frames.FramesDelayed,
    "counter_frozen": frames.CounterFrozen,
    "foreign_flood": frames.ForeignFlood,
    "send_queue_full": adapter.SendQueueFull,
    "error_frames": adapter.ErrorFrames,
    "bus_off": adapter.BusOff,
    "adapter_unplugged": adapter.AdapterUnplugged,
    "link_down": adapter.LinkDown,
    "bms_silent": readings.BmsSilent,
    "bms_absurd": readings.BmsAbsurd,
    "cell_voltage": readings.CellVoltage,
    "cell_hot": readings.CellHot,
    "cell_faulty": readings.CellFaulty,
    "switch_stuck": switchgear.SwitchStuck,
    "relay_stuck": switchgear.RelayStuck,
    "converter_stuck": switchgear.ConverterStuck,
    "emergency_stop": switchgear.EmergencyStop,
    "clock_jump": computer.ClockJump,
    "disk_full": computer.DiskFull,
    "disk_stalled": computer.DiskStalled,
    "log_blocked": computer.LogBlocked,
    "controller_killed": processes.ControllerKilled,
    "controller_stopped": processes.ControllerStopped,
    "controller_hung": processes.ControllerHung,
    "second_controller": processes.SecondController,
    "worker_hung": processes.WorkerHung,
    "worker_killed": processes.WorkerKilled,
    "licence_unusable": processes.LicenceUnusable,
}
