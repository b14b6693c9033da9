import numpy as np
import pytest

from firmware_bridge.errors import InputError
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import STUDY_CELLS, draw_cells, initial_cells, read_cells

STUDY = load_sim_config()


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "cells.csv").write_text(text)
        cells = read_cells(tmp_path / "cells.csv", with_cells(STUDY, 2))
        return cells.soc.tolist(), cells.soh.tolist(), cells.temperature_c.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "cell,soc,soh,temperature_c\n1,0.8,0.95,25\n2,0.5,1.01,30\n",
        "cell,soc,soh,temperature_c\n-,-,-,-\n1,0.8,0.95,25\n2,0.5,1.01,30\n",
        "Cell;SOC [%];SOH [%];Temp. [°F]\nCell 2;50;101;86\nCell 1;80;95;77\n",
        "SOH,SOC,T (K)\n95,0.8,298.15\n101,0.5,303.15\n",
        "Cell no.,SOC,SOH,Temperature\n1,50 %,101 %,30\n0,80 %,95 %,25\n",
    ],
)
def test_the_same_cells_however_they_are_written(read, text):
    assert read(text) == ([0.8, 0.5], [0.95, 1.01], [25, 30])


def test_health_and_temperature_have_defaults(read):
    assert read("soc\n0.8\n0.5\n") == ([0.8, 0.5], [1, 1], [25, 25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc\n0.8\n", "has 1 cells, but pack.cells is 2"),
        ("cell,soc\n1,0.8\n1,0.5\n", ":3: cell 1 is listed twice"),
        ("cell,soc\n1,0.8\n3,0.5\n", ":3: cell 3 is listed, but cell 2 is not"),
        ("soc\n0.8\n1.2\n", ":3: soc 1.2 is outside 0 to 1"),
        ("soc\n0.8\n80\n", "'soc' does not say its unit"),
        ("soc,temperature\n0.8,77\n0.8,77\n", "'temperature' does not say its unit"),
        ("soc,temperature_c\n0.8,298\n0.8,298\n", ":2: temperature 298 is outside"),
    ],
)
def test_bad_cells_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_study_cells_are_the_draw_for_seed_zero():
    shipped, drawn = read_cells(STUDY_CELLS, STUDY), draw_cells(STUDY, 0)
    for cells in (drawn, initial_cells(STUDY)):
        assert np.array_equal([cells.soc, cells.soh], [shipped.soc, shipped.soh])


def test_another_pack_size_gets_a_draw_from_the_papers_distribution():
    cells = initial_cells(with_cells(STUDY, 500))
    assert (cells.soc.mean(), cells.soh.mean()) == pytest.approx((0.8, 0.98), abs=2e-3)
    assert (cells.soc.std(), cells.soh.std()) == pytest.approx((0.001, 0.01), rel=0.1)
