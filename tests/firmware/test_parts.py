"""What both nodes are built from: the settings and their curves."""

from dataclasses import asdict

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from firmware_bridge.config.node import Node
from firmware_bridge.errors import InputError
from firmware_bridge.node import curves
from firmware_bridge.node.settings import Settings
from tests.firmware.rig import pack_config

BY_DEFAULT = {
    "state_period_us": 1_000_000,
    "command_timeout_us": 2_600_000,
    "measurement_timeout_us": 2_000_000,
    "unload_timeout_us": 750_000,
    "converter_wait_us": 750_000,
    "trip_delay_us": 2_000_000,
    "fast_trip_delay_us": 100_000,
    "derating_delay_us": 4_000_000,
    "sweep_states": 5,
    "idle_current_a": 0.36,
    "tracking_tolerance_a": 0.9,
    "creep_current_a": 0.18,
    "creep_as": 10.8,
    "plausible_temperature_c": (-39.5, 200.0),
}
AWKWARD = 1.0123456789
"""Values with more digits than the C node's units hold, so that both nodes must round them alike."""
CASES = [
    ({}, BY_DEFAULT),
    (
        {"control.period_s": 0.05},
        {"unload_timeout_us": 750_000, "trip_delay_us": 750_000, "fast_trip_delay_us": 50_000},
    ),
    (
        {"control.period_s": 60.0},
        {"unload_timeout_us": 9_000_000, "trip_delay_us": 120_000_000, "sweep_states": 1},
    ),
    (
        {"load.leads": True, "load.response_s": 3.0},
        {"unload_timeout_us": 3_000_000, "trip_delay_us": 3_000_000, "derating_delay_us": 8_000_000},
    ),
    ({"node.unload_timeout_s": 0.0}, {"unload_timeout_us": 0, "converter_wait_us": 750_000}),
    ({"node.unload_timeout_s": 0.9}, {"unload_timeout_us": 900_000, "converter_wait_us": 900_000}),
    (
        {"node.state_period_s": 0.0001, "node.measurement_timeout_s": 0.3, "node.fast_trip_delay_s": 0.4},
        {"sweep_states": 30_000, "measurement_timeout_us": 300_000, "fast_trip_delay_us": 400_000},
    ),
    ({"node.trip_delay_s": 0.5}, {"trip_delay_us": 500_000, "derating_delay_us": 2_500_000}),
    (
        {"node.idle_current_a": AWKWARD},
        {"idle_current_a": 1.012346, "tracking_tolerance_a": 1.012346, "creep_current_a": 0.506173},
    ),
    (
        {
            f"node.{key}": AWKWARD
            for key in ("tracking_tolerance_a", "creep_current_a", "frozen_v", "sense_wire_v")
        },
        {
            "tracking_tolerance_a": 1.012346,
            "creep_current_a": 1.012346,
            "frozen_v": 1.0123,
            "sense_wire_v": 1.0123,
        },
    ),
    (
        {"node.precharge_tolerance": 1.0, "node.tracking_tolerance": 1.0, "node.current_margin": 1.0},
        {
            "precharge_tolerance_permille": 1000,
            "tracking_tolerance_permille": 1000,
            "current_margin_permille": 1000,
        },
    ),
    (
        {"cell.capacity_ah": AWKWARD, "cell.r0_ohm": [AWKWARD, *[2.0] * 7], "pack.switch_ohm": AWKWARD},
        {"capacity_as": 3644.444, "creep_as": 3.644, "cell_ohm": 1.012346, "switches_ohm": 8.098765},
    ),
    (
        {"limits.current_a": [-20 * AWKWARD, AWKWARD]},
        {
            "idle_current_a": 0.404938,
            "command_current_a": (-20.246914, 1.012346),
            "trip_current_a": (-23.688889, 1.569136),
            "plausible_current_a": (-202.469136, 202.469136),
        },
    ),
    (
        {
            "limits.cell_voltage_v": [2 * AWKWARD, 4 * AWKWARD],
            "limits.pack_voltage_v": [AWKWARD, 20 * AWKWARD],
        },
        {
            "cell_voltage_v": (2.0247, 4.0494),
            "trip_cell_voltage_v": (1.9247, 4.1494),
            "plausible_cell_voltage_v": (0.5062, 5.4667),
            "pack_voltage_v": (1.0123, 20.2469),
            "trip_pack_voltage_v": (0.9111, 22.2716),
        },
    ),
    (
        {
            "limits.temperature_c": [-40 * AWKWARD, 50 * AWKWARD],
            "limits.charge_temperature_c": [AWKWARD, 99.0],
        },
        {
            "trip_temperature_c": (-43.494, 53.617),
            "trip_charge_temperature_c": (-1.988, 53.617),
            "plausible_temperature_c": (-45.494, 200.0),
            "runaway_c": 90.617,
        },
    ),
]


@pytest.mark.parametrize(("keys", "expected"), CASES)
def test_the_settings_follow_from_the_configuration(keys, expected):
    settings = asdict(Settings.from_config(override(pack_config(), keys)))
    assert {name: settings[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("key", "limits"),
    [
        ("current_a", [-3.0, 2500.0]),
        ("current_a", [-2000.0, 3.0]),
        ("current_a", [3.0, 3.0]),
        ("pack_voltage_v", [3.0, 1e5]),
        ("cell_voltage_v", [2.0, 10.107]),
        ("temperature_c", [-100.0, 44.0]),
    ],
)
def test_limits_that_the_bus_cannot_carry_are_refused_by_name(key, limits):
    config = pack_config()
    config = config.model_copy(update={"limits": config.limits.model_copy(update={key: tuple(limits)})})
    with pytest.raises(InputError, match=rf"^limits\.{key}: the CAN protocol carries .* not \[{limits[0]}"):
        Settings.from_config(config)


def test_ideal_hardware_keeps_only_the_waits_that_were_set():
    node = Node(arc_time_s=0.5).for_ideal_hardware()
    assert (node.dead_time_s, node.wave_interval_s, node.relay_time_s, node.arc_time_s) == (0, 0, 0, 0.5)


PEAKED = ((0.0, 1.0), (2.0, 5.0), (2.5, 0.0), (4.0, 2.0), (7.0, 3.0))
PLACES = np.linspace(-2, 9, 221)


def test_a_curve_joins_its_points_and_holds_its_ends():
    assert [curves.at(PEAKED, x) for x in PLACES] == pytest.approx(np.interp(PLACES, *np.transpose(PEAKED)))


@pytest.mark.parametrize("margin", [0.0, 0.1, 1.0, 3.0])
def test_a_widened_curve_is_the_highest_value_within_the_margin_at_its_points_and_no_lower_between(margin):
    def highest(x):
        near = np.clip([corner for corner, _ in PEAKED], x - margin, x + margin)
        return np.interp([*near, x - margin, x + margin], *np.transpose(PEAKED)).max()

    widened = curves.widened(PEAKED, margin)
    assert [y for _, y in widened] == pytest.approx([highest(x) for x, _ in widened])
    assert all(curves.at(widened, x) >= highest(x) - 1e-9 for x in PLACES)


def test_a_simplified_curve_keeps_the_corners_and_drops_what_is_within_the_tolerance():
    dense = tuple((x / 4, curves.at(PEAKED, x / 4) + (x == 20) / 8) for x in range(29))
    assert curves.simplified(dense, 0.13) == PEAKED
    assert dense[20] in curves.simplified(dense, 0.12)
    assert curves.simplified(((0, 0), (1, 1), (2, 0)), 1) == ((0, 0), (2, 0))
