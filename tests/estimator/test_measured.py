import pytest

from tests.estimator.measured import CELLS, CHECKS, Check, fitted
from tests.needs import needs_shared

pytestmark = needs_shared(CELLS)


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
    assert known.rms <= 0.02
    assert known.worst <= 0.04
    assert wrong.rms <= 0.03
    assert min(run.covered for run in (known, wrong, *started_off)) >= 0.9
    if name == "nca/check-us06-25c":
        assert max(run.rms for run in started_off) <= 0.035
