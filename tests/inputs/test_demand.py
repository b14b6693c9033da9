import numpy as np
import pytest

from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from hil.config import DATA, load_sim_config, with_cells
from hil.inputs.demand import WLTC_SPEED, read_demand, wltc

STUDY = load_sim_config()
WLTC_W = np.loadtxt(DATA / "wltc-3b-power.csv", delimiter=",", skiprows=1)[:, 1]
WLTC_KMH = np.loadtxt(WLTC_SPEED, delimiter=",", skiprows=1)[:, 1]


@pytest.fixture
def drive(tmp_path):
    def drive(speeds, unit="km/h", dt_s=1.0, config=STUDY):
        rows = "".join(f"{k * dt_s:.3f},{speed}\n" for k, speed in enumerate(speeds))
        (tmp_path / "speed.csv").write_text(f"Time (s),Speed ({unit})\n{rows}")
        return read_demand(tmp_path / "speed.csv", config)

    return drive


def test_the_vehicle_model_reproduces_the_shipped_power():
    assert WLTC_KMH.sum() == pytest.approx(83_758.6)
    assert np.array_equal(wltc(STUDY), WLTC_W)
    assert np.array_equal(read_demand(DATA / "wltc-3b-power.csv", STUDY), WLTC_W)


def test_steady_speed_needs_what_rolling_and_drag_take(drive):
    # (1830 × 9.81 × 0.011 + 0.5 × 1.2 × 0.23 × 2.22 × 20²) N × 20 m/s ÷ 0.9 + 300 W
    full_size = override(STUDY, {"vehicle.scale": 1.0})
    assert drive([20, 20, 20], "m/s", config=full_size) == pytest.approx([7411.54] * 2, abs=0.01)


def test_the_demand_scales_with_cells_and_charge_limit():
    assert wltc(with_cells(STUDY, 96)) == pytest.approx(WLTC_W * 4.8, abs=1e-5)
    assert wltc(override(STUDY, {"limits.current_a": [-1.5, 18.0]})).min() == pytest.approx(-96)
    assert wltc(override(STUDY, {"limits.current_a": [-3.0, 3.0]})).max() == pytest.approx(192)


def test_part_of_the_cycle_asks_for_what_it_does_within_the_whole(drive):
    assert drive(WLTC_KMH[:101] / 1.609344, "mph") == pytest.approx(WLTC_W[:100], abs=1e-5)


def test_harder_braking_is_scaled_down_to_the_charge_limit(drive):
    assert drive([120, 100, 80, 60]).min() == pytest.approx(-192)


def test_other_rates_and_periods_give_the_same_energy(drive):
    fine = np.interp(np.arange(6001) / 10, np.arange(601), WLTC_KMH[:601])
    assert drive(fine, dt_s=0.1).sum() == pytest.approx(WLTC_W[:600].sum(), rel=0.1)
    assert np.array_equal(wltc(override(STUDY, {"control.period_s": 0.5})), np.repeat(WLTC_W, 2))


def test_a_speed_that_cannot_be_driven_is_refused(drive):
    with pytest.raises(InputError, match=":3: speed -1 is outside"):
        drive([0, -1])
    with pytest.raises(InputError, match="at least two rows"):
        drive([0])
