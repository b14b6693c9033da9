"""Every interlock, trip, timeout and freshness check, with a way to take it out. cutting.py takes halves."""

import contextlib
import math
import zlib
from dataclasses import replace
from typing import NamedTuple

from controller.gateway import demand, faults, intake, plausibility, sequencer
from controller.gateway.faults import Fault
from controller.recorder import disk, recorder
from firmware_bridge import logs
from firmware_bridge.bus import link
from firmware_bridge.node import commands, debounce, interlocks, node, sensors, tracking, trips
from firmware_bridge.protocol import REFUSALS, NodeFault, freshness
from firmware_bridge.protocol.shape import Shape
from hil.faults.judge import Check

NEVER_US = 10**12
NO_CRC = (zlib, "crc32", lambda *_: 0)


class Removal(NamedTuple):
    scenario: str
    """The shipped one that must then fail."""
    check: Check
    patches: list


def always(value):
    return lambda *_: value


def off(owner, name, value):
    return [(owner, name, always(value))]


def wrapped(owner, name, wrapper):
    """`wrapper` gets the real function first."""
    real = getattr(owner, name)
    return [(owner, name, lambda *arguments: wrapper(real, *arguments))]


def setting(**changes):
    return wrapped(node.Settings, "from_config", lambda real, config: replace(real(config), **changes))


def node_fault(fault):
    return wrapped(debounce.Debounce, "update", lambda real, *arguments: real(*arguments) & ~int(fault))


def gateway_fault(fault):
    return wrapped(
        faults.Debouncer, "update", lambda real, self, seen, *rest: real(self, seen & ~int(fault), *rest)
    )


def trusting_old_data():
    return wrapped(intake.Intake, "take", lambda real, *arguments: replace(real(*arguments), usable=True))


def writing_in_the_loop(self, entry):
    with contextlib.suppress(OSError):
        return self._segments.write(entry)


def reset_that_reconnects(real, self, order):
    enabled, withdrawn = self.enabled, real(self, order)
    self.enabled |= enabled and isinstance(order, sequencer.Reset)
    return withdrawn


def precharged_seeing(**changes):
    def precharged(real, settings, measured, feedback, waited_us):
        if "waited_us" in changes:
            return real(settings, measured, feedback, waited_us + changes["waited_us"])
        return real(settings, measured, replace(feedback, **changes), waited_us)

    return wrapped(interlocks, "precharged", precharged)


MISSED = Check.EXPECTATION
WIDE = (-math.inf, math.inf)

NODE_FAULTS = {
    NodeFault.MEASUREMENT_STALE: "bms-silent",
    NodeFault.MEASUREMENT_INVALID: "bms-restart-zeros",
    NodeFault.BMS_ALARM: "bms-alarm",
    NodeFault.CELL_OVERVOLTAGE: "cell-overvoltage",
    NodeFault.CELL_UNDERVOLTAGE: "cell-undervoltage",
    NodeFault.OVERTEMPERATURE: "rogue-hot",
    NodeFault.UNDERTEMPERATURE: "rogue-cold",
    NodeFault.OVERCURRENT: "overcurrent",
    NodeFault.PACK_VOLTAGE: "rogue-one-cell",
    NodeFault.SWITCH_STUCK: "switch-stuck-engaged",
    NodeFault.CONTACTOR_WELDED: "contactor-welded",
    NodeFault.CONTACTOR_OPEN: "contactor-drops-out",
    NodeFault.PRECHARGE_FAILED: "precharge-fails",
    NodeFault.EMERGENCY_STOP: "emergency-stop",
    NodeFault.CURRENT_MISMATCH: "converter-dead",
    NodeFault.MEASUREMENT_FROZEN: "bms-frozen",
    NodeFault.CONVERTER_FAULT: "converter-tripped",
}
NODE_FAULTS_APART = REFUSALS | NodeFault.COMMAND_TIMEOUT | NodeFault.TWO_SENDERS | NodeFault.SHUTDOWN
"""Those of commands have removals of their own below, and a shutdown is no check."""

GATEWAY_FAULTS = {
    Fault.LINK_DOWN: "bus-off",
    Fault.DATA_STALE: "frames-lost-states",
    Fault.DATA_IMPLAUSIBLE: "bms-absurd-soc",
    Fault.CELL_COUNT: "another-pack",
    Fault.SECOND_CONTROLLER: "second-controller",
    Fault.PACK_STOPPED: "bms-glitch",
    Fault.CONNECT_TIMEOUT: "precharge-never-ends",
    Fault.NO_PLAN: "all-cells-lost",
    Fault.PACK_LATCHED: "emergency-stop",
    Fault.REPEATED_TRIPS: "stop-after-stop",
    Fault.LOAD_OVERRUN: "load-disobeys",
}

_TABLE = {
    # Switches
    "break before make": (
        "switch-stuck-engaged",
        Check.SHOOT_THROUGH,
        wrapped(interlocks, "break_before_make", lambda real, wanted, _, dead: real(wanted, 0, dead)),
    ),
    "the dead time": ("healthy-no-feedback", Check.SHOOT_THROUGH, setting(dead_time_us=0)),
    "no bypass on a live link": (
        "rogue-last-cell",
        Check.EMPTY_STRING,
        off(interlocks, "shorts_link", False),
    ),
    "waves": ("healthy-no-capacitor", Check.EMPTY_STRING, off(interlocks, "wave_room", (512, 512))),
    "the fewest cells in a wave": (
        "healthy-no-capacitor",
        Check.EMPTY_STRING,
        wrapped(interlocks, "wave_room", lambda real, *counts: (512, real(*counts)[1])),
    ),
    "the most cells in a wave": (
        "healthy-no-capacitor",
        Check.HARM,
        wrapped(interlocks, "wave_room", lambda real, *counts: (real(*counts)[0], 512)),
    ),
    "one cell a wave": ("rogue-one-cell", Check.CONTACTOR, setting(wave_interval_us=0)),
    "the time between waves": ("rogue-one-cell", Check.CONTACTOR, off(interlocks, "wave_due", True)),
    "waiting for the converter": ("healthy-slow-converter", MISSED, off(interlocks, "step_must_wait", False)),
    "giving up on the converter": ("converter-never-follows", MISSED, setting(converter_wait_us=NEVER_US)),
    "the switches' timeout": ("switch-stuck-bypassed", MISSED, setting(switch_timeout_us=NEVER_US)),
    # Relays
    "the relays' time": ("feedback-wire-broken", Check.EMPTY_STRING, off(interlocks, "relay_moved", True)),
    "the arc's time": ("emergency-stop-arc", Check.EMPTY_STRING, off(interlocks, "arc_out", True)),
    "the relays' feedback": ("contactor-welded", Check.EMPTY_STRING, off(interlocks, "isolated", True)),
    "a welded precharge relay": (
        "precharge-welded",
        MISSED,
        wrapped(
            trips, "relays", lambda real, outputs, seen: real(outputs, replace(seen, precharge_closed=False))
        ),
    ),
    "waiting for zero current": ("healthy-slow-stop", Check.CONTACTOR, off(interlocks, "unloaded", True)),
    "a set-point on its way": ("healthy-stop-at-once", Check.CONTACTOR, [(node, "_MISMATCH", 0)]),
    "a fresh reading of it": (
        "healthy-stop-late-reading",
        Check.CONTACTOR,
        wrapped(
            interlocks,
            "unloaded",
            lambda real, settings, measured, *rest: real(settings, replace(measured, age_s=0.0), *rest),
        ),
    ),
    "giving up on zero current": (
        "frames-lost-worst-case",
        Check.SAFE_IN_TIME,
        setting(unload_timeout_us=NEVER_US),
    ),
    "the link's voltage": (
        "precharge-resistor-open",
        Check.CONTACTOR,
        setting(precharge_tolerance_permille=10**6),
    ),
    "the precharge's time": ("healthy-no-feedback", Check.CONTACTOR, precharged_seeing(waited_us=500_000)),
    "the precharge's feedback": (
        "precharge-fails-blind",
        Check.CONTACTOR,
        precharged_seeing(precharge_closed=True),
    ),
    # Readings
    "the BMS's timeout": ("bms-silent-port", MISSED, off(interlocks, "measurements_stale", False)),
    "telling a restart of the BMS from a trip": (
        "bms-restart-full-scale",
        MISSED,
        off(trips, "implausible", False),
    ),
    "telling a short from a restart": ("short-circuit", MISSED, off(node.PackNode, "_surge", False)),
    "the fast overcurrent trip": ("overcurrent", MISSED, off(interlocks, "surge", False)),
    "the cell-voltage trip": ("cell-overvoltage", MISSED, off(trips, "cell_voltage", 0)),
    "the temperature trip": ("rogue-hot", Check.HARM, off(trips, "temperature", 0)),
    "the window for charging": ("rogue-cold-charge", MISSED, setting(trip_charge_temperature_c=WIDE)),
    "the runaway trip": ("cell-runaway", MISSED, off(trips, "runaway", 0)),
    "remembering a runaway": (
        "temperature-sensor-burns",
        MISSED,
        wrapped(trips, "runaway", lambda real, cells, _: real(cells, 0)),
    ),
    "the pack-voltage trip": ("rogue-high-voltage", MISSED, off(trips, "pack_voltage", 0)),
    "the derating trip": ("bms-limit-ignored", MISSED, off(trips, "past_derating", False)),
    "the limit by SOC": ("rogue-past-derating", MISSED, setting(discharge_a_by_soc=())),
    "the limit by temperature": ("rogue-past-cold-derating", MISSED, setting(discharge_a_by_c=())),
    "keeping to the BMS's limit": (
        "bms-limit",
        MISSED,
        wrapped(interlocks, "within_bms_limit", lambda _, measured, asked: asked),
    ),
    "a cell that drifts at rest": ("cell-drifts-at-rest", MISSED, off(trips.Drift, "update", (False, False))),
    "a reading that misses a step": ("bms-frozen", MISSED, off(sensors, "missed_a_step", False)),
    "a reading that misses a drift": ("bms-frozen-steady", MISSED, off(sensors, "missed_a_drift", False)),
    "the loose sense wire": ("sense-wire-loose", MISSED, off(sensors, "loose_wires", 0)),
    "tracking": ("converter-dead", MISSED, [(debounce, "MISMATCH_DELAY_US", NEVER_US)]),
    "a current that stands still": (
        "converter-dead-pulsed",
        MISSED,
        off(tracking.Tracking, "_time_standstill", None),
    ),
    "doubting a reading of no current": (
        "current-sensor-zero",
        MISSED,
        [(interlocks, "_CURRENT_IN_DOUBT", 0)],
    ),
    "creep": ("converter-creeping", MISSED, [(tracking.Tracking, "crept", False)]),
    # Commands
    "the command timeout": (
        "controller-sigkill",
        Check.SAFE_IN_TIME,
        off(interlocks, "command_expired", False),
    ),
    "a timeout that is short enough": (
        "frames-lost-commands",
        Check.SAFE_IN_TIME,
        setting(command_timeout_us=3_010_000),
    ),
    "refusing another pack's command": (
        "rogue-another-pack",
        MISSED,
        off(interlocks, "wrong_cell_count", False),
    ),
    "refusing an empty string": ("rogue-no-cells", MISSED, off(interlocks, "empty_string", False)),
    "refusing too much current": ("rogue-overcurrent", MISSED, off(interlocks, "current_past_limits", False)),
    "refusing a lost cell": ("rogue-lost-cell", MISSED, off(interlocks, "engages_lost_cell", False)),
    "two senders": ("rogue-pair", MISSED, off(commands.Commands, "_note_sender", None)),
    "the node's latch": ("latch-outlives-gateway", MISSED, [(node, "_LATCHED", 0)]),
    "the CRC": ("frames-corrupted", Check.PARTIAL_COMMAND, [NO_CRC]),
    "keeping sets apart": ("frames-lost-some", Check.PARTIAL_COMMAND, [NO_CRC, (Shape, "tag_mask", 0)]),
    "the commands' counter": (
        "counter-frozen-commands",
        Check.SAFE_IN_TIME,
        off(freshness.Freshness, "admit", True),
    ),
    "the states' counter": (
        "counter-frozen-states",
        Check.SAFE_IN_TIME,
        off(freshness.Freshness, "admit", True),
    ),
    "telling copies from a restart": (
        "frames-repeated-late",
        Check.SAFE_IN_TIME,
        [(freshness, "RESTART_RUN", 3)],
    ),
    # The gateway
    "its data timeout": ("frames-lost-states", Check.SAFE_IN_TIME, trusting_old_data()),
    "the limit on riding through": (
        "frames-lost-worst-case",
        MISSED,
        [(intake, "RIDE_THROUGH_PERIODS", 2.0)],
    ),
    "the age of a request": ("requests-stale", MISSED, [(intake, "FRESH_PERIODS", 100.0)]),
    "the expiry of a request": (
        "requests-stop",
        MISSED,
        wrapped(
            demand.Demand,
            "take",
            lambda real, self, request, at_s: real(self, replace(request, expiry_s=1e9), at_s),
        ),
    ),
    "the range of a reading": (
        "bms-absurd-soc",
        MISSED,
        wrapped(plausibility.Plausibility, "patched", lambda _, self, state: (state, None)),
    ),
    "the sum of the cells": (
        "pack-voltage-wrong",
        MISSED,
        off(plausibility.Plausibility, "_sum_objection", None),
    ),
    "a jump of the SOC": ("bms-restart-soc-zero", MISSED, off(plausibility, "_jump_objection", None)),
    "listening before speaking": ("second-controller", MISSED, [(sequencer, "LISTEN_STEPS", 0)]),
    "a reset that does not reconnect": (
        "emergency-stop",
        Check.EXPECTATION,
        wrapped(sequencer.Sequencer, "obey", reset_that_reconnects),
    ),
    # The service
    "reopening the link": ("adapter-unplugged", Check.RECOVERY, [(link, "FIRST_RETRY_S", math.inf)]),
    "the log's thread": (
        "log-blocked",
        Check.BLOCKED,
        [
            (logs._Backlog, name, lambda self, line: self._write(line))
            for name in ("info", "warning", "error")
        ],
    ),
    "the recorder's thread": (
        "disk-stalled",
        Check.BLOCKED,
        [(disk.BackgroundWriter, "offer", writing_in_the_loop)],
    ),
    "trying the disk again": ("disk-full", Check.RECORDING, [(recorder, "RETRY_STEPS", 10**9)]),
}

REMOVALS = {
    **{name: Removal(*row) for name, row in _TABLE.items()},
    **{f"node: {f.name.lower()}": Removal(name, MISSED, node_fault(f)) for f, name in NODE_FAULTS.items()},
    **{
        f"gateway: {f.name.lower()}": Removal(name, MISSED, gateway_fault(f))
        for f, name in GATEWAY_FAULTS.items()
    },
}
