"""`packrank hil` fails when one side of a two-sided check, or one of a rule's conditions, is taken out."""

import tomllib
from pathlib import Path

import pytest

from hil.faults.reader import shipped
from tests.faults.cutting import findings_without, halves

TABLE = tomllib.loads(Path(__file__).with_name("halves.toml").read_text())
FAILS = [(half, scenario) for scenario, its in TABLE["fails"].items() for half in its]
UNSEEN = [half for group in TABLE["unseen"] for half in group["halves"]]


def in_turn():
    """`make test` takes out each end of every limit and each sign of every size, and a third of the rest."""
    for number, (half, scenario) in enumerate(FAILS):
        always = half.startswith("no ") or " only " in half or number % 3 == 0
        yield pytest.param(half, scenario, marks=() if always else pytest.mark.full)


@pytest.mark.parametrize(("half", "scenario"), list(in_turn()))
def test_a_shipped_scenario_fails_without(half, scenario):
    findings = findings_without(half, scenario)
    assert findings
    assert not any("NameError" in finding.text for finding in findings), "the cut itself is broken"


def test_every_half_has_a_scenario_or_a_reason():
    assert sorted([half for half, _ in FAILS] + UNSEEN) == sorted(halves())
    assert set(TABLE["fails"]) <= set(shipped())


def test_no_limit_of_the_node_is_among_the_unseen():
    assert [half for half in UNSEEN if half.startswith("no ") or " never " in half] == []
