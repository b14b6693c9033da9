import numpy as np
import pytest

from tests.cell.running import packrank
from tests.estimator.measured import CELLS, CHECKS, Check, fitted
from tests.needs import needs_shared

pytestmark = needs_shared(CELLS)

RELEASED = {
    "lfp/check-dynamic-35c": (0.6, 1.9, 2.3, 5.3, 5.3),
    "lfp/check-udds-25c": (0.9, 3.0, 1.1, 9.2, 12.1),
    "nca/check-us06-25c": (0.2, 0.6, 0.8, 2.3, 1.8),
    "nca/check-us06-0c": (0.2, 0.4, 0.8, 7.7, 5.6),
}
"""The errors of the last release, in points of SOC. None may get worse."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("cells"))


@pytest.mark.parametrize(("name", "baseline_mv"), CHECKS.items())
def test_on_a_log_that_was_not_fitted(folder, name, baseline_mv):
    check = Check(name, folder)
    assert round(1e3 * check.voltage_error_v()) <= baseline_mv
    known, wrong, *started_off = (
        check.known_start(),
        check.wrong_current(),
        *map(check.wrong_start, (0.5, 0.9)),
    )
    figures = known.rms, known.worst, wrong.rms, *(run.rms for run in started_off)
    assert (np.round(100 * np.array(figures), 1) <= RELEASED[name]).all()
    assert min(run.covered for run in (known, wrong, *started_off)) >= 0.99


def test_a_cell_that_is_used_25_k_colder_than_it_was_fitted_stays_within_its_doubt(tmp_path):
    packrank("fit", "--output", tmp_path / "nca.toml", *sorted((CELLS / "nca").glob("fit-*-25c.csv")))
    check = Check("nca/check-us06-0c", tmp_path)
    runs = check.known_start(), check.wrong_current(), check.wrong_start(0.5), check.wrong_start(0.9)
    print(runs)
    assert min(run.covered for run in runs) >= 0.99
