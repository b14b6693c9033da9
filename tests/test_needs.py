"""The suite's own rules: what happens to a test whose data is missing, and to a known shortfall."""

import pytest

from tests import conftest
from tests.needs import needs_shared


class Marked:
    def __init__(self, mark):
        self.iter_markers = lambda name: [mark] if mark.name == name else []


@pytest.mark.parametrize(
    ("ci", "outcome"), [("true", pytest.fail), ("", pytest.skip)], ids=["CI", "elsewhere"]
)
def test_missing_data_fails_in_ci_and_skips_elsewhere(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises(
        (pytest.fail.Exception, pytest.skip.Exception), match=r"absent\.csv is missing"
    ) as raised:
        conftest.pytest_runtest_setup(Marked(needs_shared("absent.csv")))
    assert raised.type is outcome.Exception


def test_no_test_decides_for_itself_that_its_failure_was_expected(pytestconfig):
    calls = ("pytest." + "xfail(", "strict" + "=False, reason")
    sources = sorted((pytestconfig.rootpath / "tests").rglob("*.py"))
    assert [path.name for path in sources if any(call in path.read_text() for call in calls)] == []
