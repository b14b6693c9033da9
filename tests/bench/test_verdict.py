import pytest

from firmware_bridge.config.loader import override
from hil.bench.result import tail
from hil.bench.verdict import bus_load, judge


def test_bus_load_counts_135_bits_a_frame_at_the_configured_rate(study_config):
    bus = bus_load(override(study_config, {"bus.bitrate": 125_000, "control.period_s": 0.1}), 50, 5)
    assert (bus.load, bus.command_ms) == pytest.approx((0.54, 5.4))
    assert not bus.bitrate_assumed
    assert bus_load(study_config, 50, 5).bitrate_assumed


@pytest.mark.parametrize(
    ("step_ms", "jitter_ms", "frames", "outcome", "shortest_s"),
    [
        (2, 0, 50, "met", 0.05),
        (240, 7, 50, "met", 1.0),
        (240, 10, 50, "tight", 1.01),
        (400, 99, 50, "missed", 2.01),
        (2, 0, 3000, "tight", 1.16),
        (2, 0, 4000, "missed", 1.55),
    ],
)
def test_the_verdict_weighs_step_jitter_and_bus(
    study_config, step_ms, jitter_ms, frames, outcome, shortest_s
):
    verdict = judge(study_config, step_ms, jitter_ms, bus_load(study_config, frames, 5))
    assert (verdict.outcome, verdict.shortest_period_s) == (outcome, shortest_s)
    assert verdict.worst_ms == pytest.approx(step_ms + jitter_ms + 1.35)


def test_a_tail_keeps_the_largest_values():
    points = tail(range(1, 100_001))
    assert points[:3] == [(100_000, 1e-5), (99_999, 2e-5), (99_998, 3e-5)]
    assert points[-1] == (1, 1.0)
    assert len(points) <= 200
