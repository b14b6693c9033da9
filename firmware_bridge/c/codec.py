"""packrank_codec.h: the frames that the node sends and receives, from the DBC."""

import re

from firmware_bridge.c.text import defines, enum, header
from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol import LATCHED, REFUSALS, NodeFault, NodeMode, command, freshness, shape
from firmware_bridge.protocol.layout import Message, Signal, messages

QUANTITIES = """\
/* A frame's data is one little-endian 64-bit word. A quantity is counted in its signal's steps, of which
 * there are _PER_UNIT in an SI unit. Out of range it becomes the nearest end; all ones is "not measured".
 */
#define PACKRANK_NO_VALUE INT64_MIN

static inline uint64_t packrank_to_raw(int64_t steps, int64_t zero, uint64_t mask)
{
    if (steps == PACKRANK_NO_VALUE) return mask;
    if (steps < zero) return 0;
    return steps >= zero + (int64_t)mask ? mask - 1 : (uint64_t)(steps - zero);
}

static inline int64_t packrank_from_raw(uint64_t raw, int64_t zero, uint64_t mask)
{
    return raw == mask ? PACKRANK_NO_VALUE : (int64_t)raw + zero;
}"""


def _snake(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()


def _function(signature: str, result: str) -> str:
    return f"static inline {signature}\n{{\n    return {result};\n}}"


def _put(name: str, signal: Signal) -> str:
    mask = f"UINT64_C({signal.mask:#x})"
    if signal.quantity:
        raw = f"packrank_to_raw(steps, INT64_C({signal.zero}), {mask})"
        return _function(f"uint64_t packrank_put_{name}(int64_t steps)", f"{raw} << {signal.shift}")
    return _function(f"uint64_t packrank_put_{name}(uint64_t raw)", f"(raw & {mask}) << {signal.shift}")


def _get(name: str, signal: Signal) -> str:
    mask = f"UINT64_C({signal.mask:#x})"
    raw = f"word >> {signal.shift} & {mask}"
    if signal.quantity:
        steps = f"packrank_from_raw({raw}, INT64_C({signal.zero}), {mask})"
        return _function(f"int64_t packrank_get_{name}(uint64_t word)", steps)
    return _function(f"uint64_t packrank_get_{name}(uint64_t word)", raw)


def _frame(layout: Message, sent: bool) -> str:
    signals = {_snake(layout.name + name): signal for name, signal in layout.signals.items()}
    scales = [(f"{name}_per_unit", signal.per_unit) for name, signal in signals.items() if signal.quantity]
    constants = defines([(f"id_{_snake(layout.name)}", f"{layout.can_id:#x}u"), *scales])
    functions = [(_put if sent else _get)(name, signal) for name, signal in signals.items()]
    return "\n\n".join([f"/* {layout.name} */\n{constants}", *functions])


def codec_header() -> str:
    rules = {
        "version": shape.VERSION,
        "max_cells": MAX_CELLS,
        "cells_per_frame": command.CELLS_PER_FRAME,
        "sets_in_flight": shape.SETS_IN_FLIGHT,
        "senders_kept": freshness.SENDERS_KEPT,
        "restart_below": freshness.RESTART_BELOW,
        "restart_run": freshness.RESTART_RUN,
    }
    faults = {f"fault_{fault.name}": fault for fault in NodeFault} | {
        "latched": LATCHED,
        "refusals": REFUSALS,
    }
    return header(
        "codec",
        "packrank.dbc",
        ["<stdint.h>"],
        defines(rules.items()),
        enum("mode", NodeMode),
        defines((name, f"UINT32_C({bits.value:#08x})") for name, bits in faults.items()),
        QUANTITIES,
        *(
            _frame(found, sent=found.sender == "Node")
            for found in messages().values()
            if "Node" in (found.sender, found.receiver)
        ),
    )
