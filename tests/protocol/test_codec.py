"""The codec against cantools, which reads the same DBC, and against the ranges that real packs need."""

import math
import zlib
from dataclasses import replace

import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.mpc.plan import Limit, PlanStatus
from firmware_bridge.protocol import (
    DBC_PATH,
    Command,
    CommandAssembler,
    CommandEncoder,
    NodeFault,
    NodeMode,
    PowerRequest,
    RequestAssembler,
    RequestEncoder,
    StateAssembler,
    StateEncoder,
    StatusAssembler,
    StatusEncoder,
)
from firmware_bridge.protocol.layout import Series, message, messages
from tests.firmware.values import STATUS, command, state

DBC = cantools.database.load_file(DBC_PATH, strict=True)


def by_cantools(frames):
    """{message: [signals of each frame]}, having checked that cantools encodes them to the same bytes."""
    decoded = {}
    for can_id, data, _ in frames:
        layout = DBC.get_message_by_frame_id(can_id)
        assert layout.encode(layout.decode(data, scaling=False), scaling=False) == data
        decoded.setdefault(layout.name, []).append(layout.decode(data))
    return decoded


def test_the_dbc_is_what_the_codec_assumes():
    for layout in DBC.messages:
        assert (layout.length, layout.is_extended_frame) == (8, False)
        assert layout.comment
        ours = message(layout.name)
        assert (ours.can_id, ours.sender, {ours.receiver}) == (
            layout.frame_id,
            *layout.senders,
            layout.receivers,
        )
        assert list(ours.signals) == [signal.name for signal in layout.signals]
        assert (layout.signals[0].name, layout.signals[0].start) in {("Tag", 0), ("Counter", 0)}
        for signal in layout.signals:
            assert (signal.byte_order, signal.is_signed) == ("little_endian", False)
            read = ours[signal.name]
            assert (read.shift, read.mask) == (signal.start, 2**signal.length - 1)
            assert (1 / read.per_unit, read.zero / read.per_unit) == (signal.scale, signal.offset)
            assert read.names == {raw: str(name) for raw, name in (signal.choices or {}).items()}
            assert signal.name != "Index" or signal.start + signal.length <= 16
            assert signal.name != "Crc" or (signal.start, signal.length) == (32, 32)


def test_the_dbc_names_what_the_code_names():
    trailer = DBC.get_message_by_name("StateTrailer")
    assert trailer.get_signal_by_name("Faults").comment.endswith(
        ", ".join(f.name.lower() for f in NodeFault) + "."
    )
    assert message("StateTrailer")["Mode"].names == {mode.value: mode.name.lower() for mode in NodeMode}
    assert set(message("StatusTrailer")["LimitedBy"].names.values()) == set(Limit)
    assert set(message("StatusTrailer")["Plan"].names.values()) == {"none", *PlanStatus}


@pytest.mark.parametrize("cells", [2, 3, 20, 512])
def test_cantools_and_the_assembler_read_a_state_as_it_was_given(cells):
    given_state = state(cells)
    frames = StateEncoder(9).encode(given_state)
    signals, received = by_cantools(frames), StateAssembler(cells).latest(frames)
    assert signals["StateHeader"] == [{"Counter": 0, "Sender": 9, "Count": cells, "Version": 1}]
    assert signals["StateTrailer"][0]["Crc"] == zlib.crc32(b"".join(frame.data for frame in frames)[:-4])
    assert [frame["Index"] for frame in signals["StateCell"]] == list(range(cells))
    columns = {name: [frame[name] for frame in signals["StateCell"]] for name in signals["StateCell"][0]}
    voltages = [frame[f"Voltage{k}"] for frame in signals["StateVoltages"] for k in range(3)]
    assert all(unused == "not_measured" for unused in voltages[cells:])
    for name, read, step in [
        ("voltage_v", voltages[:cells], 1e-4),
        ("soc", columns["Soc"], 1e-6),
        ("soh", columns["Soh"], 1e-4),
        ("temperature_c", columns["Temperature"], 0.02),
        ("engaged", [name == "engaged" for name in columns["Engaged"]], 0),
        ("lost", columns["Lost"], 0),
        ("current_a", signals["StatePack"][0]["Current"], 1e-6),
        ("pack_voltage_v", signals["StatePack"][0]["Voltage"], 1e-4),
    ]:
        np.testing.assert_allclose(read, getattr(given_state, name), rtol=0, atol=step / 2)
        np.testing.assert_allclose(getattr(received, name), read, rtol=0, atol=1e-9)
    assert (received.mode, received.faults, received.contactor_closed) == (2, given_state.faults, True)


@pytest.mark.parametrize("cells", [2, 56, 57, 512])
def test_cantools_and_the_assembler_read_a_command_as_it_was_given(cells):
    sent = command(cells)
    frames = CommandEncoder().encode(sent)
    signals, received = by_cantools(frames), CommandAssembler().latest(frames)
    bits = [frame["Engaged"] >> k & 1 for frame in signals["CommandSwitches"] for k in range(56)]
    assert bits[:cells] == sent.engaged.tolist() == received.engaged.tolist()
    assert signals["CommandCurrent"][0]["Current"] == pytest.approx(sent.current_a, abs=1e-9)
    assert signals["CommandPower"][0]["Power"] == pytest.approx(sent.power_w, abs=1e-8)
    assert vars(replace(received, engaged=None)) == vars(replace(sent, engaged=None))


def test_a_request_resolves_the_idle_and_reaches_a_megawatt():
    request = PowerRequest((0.070001, -1e6, 1e6, 0.0, *range(116)))
    frames = RequestEncoder().encode(request)
    assert RequestAssembler().latest(frames) == request
    powers = [frame["Power"] for frame in by_cantools(frames)["RequestPower"]]
    assert powers == pytest.approx(request.power_w, abs=1e-8)


@pytest.mark.parametrize("values", [0, 121])
def test_a_request_of_an_impossible_length_is_not_sent(values):
    with pytest.raises(ValueError, match="1 to 120"):
        RequestEncoder().encode(PowerRequest((1.0,) * values))


def test_a_status_travels_by_name():
    frames = StatusEncoder().encode(STATUS)
    assert StatusAssembler().latest(frames) == STATUS
    trailer = by_cantools(frames)["StatusTrailer"][0]
    assert [trailer[name] for name in ("State", "Engine", "Plan", "LimitedBy")] == [
        "degraded",
        "search",
        "relaxed",
        "soc",
    ]
    with pytest.raises(ValueError, match="'asleep' is not one of starting"):
        StatusEncoder().encode(replace(STATUS, state="asleep"))


@given(st.floats(0, 1e6))
def test_available_power_is_never_overstated(watts):
    frames = StatusEncoder().encode(replace(STATUS, available_charge_w=watts))
    assert watts - 0.0100001 <= StatusAssembler().latest(frames).available_charge_w <= watts


QUANTITIES = [s for layout in messages().values() for s in layout.signals.values() if s.quantity]


@given(st.sampled_from(QUANTITIES), st.floats() | st.floats(-5, 5))
def test_any_float_comes_back_near_or_at_the_end_of_the_range_or_as_nan(signal, value):
    expected = math.nan if math.isnan(value) else min(max(value, signal.span[0]), signal.span[1])
    back = signal.get_value(signal.put_value(value))
    assert back == pytest.approx(expected, abs=0.501 / signal.per_unit, nan_ok=True)


def test_a_value_halfway_between_two_steps_goes_to_the_even_one():
    temperatures = Series(message("StateCell"), "Temperature")
    words = temperatures.put([0.25, 0.75, -0.25, -0.75])
    assert temperatures.get(words, 4).tolist() == [0.24, 0.76, -0.24, -0.76]


def test_a_step_of_the_study_pack_takes_few_frames():
    sets = (
        StateEncoder().encode(state(20)),
        CommandEncoder().encode(command(20)),
        StatusEncoder().encode(STATUS),
    )
    assert [len(frames) for frames in sets] == [30, 5, 4]


def test_the_bytes_of_version_1_do_not_change():
    pattern = np.arange(20) < 14
    frames = CommandEncoder().encode(Command(True, pattern, 2.5, 115.0, sender=0xBEEF))
    assert [f"{frame.can_id:03X}#{frame.data.hex().upper()}" for frame in frames] == [
        "110#00000000EFBE1404",
        "111#009ABB7507000000",
        "112#002C4E021B1D0000",
        "113#00FF3F0000000000",
        "114#100000008A15C2B1",
    ]
