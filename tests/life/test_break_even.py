"""The search for the break-even resistance, on lives whose usable energy is a known curve."""

import pytest

from hil.life.break_even import break_even_ohm
from hil.life.packs import CapacityTest
from hil.life.record import Biography, Checkup, Totals
from tests.life.cases import case_of

WH_PER_OHM = 1e5


def life_with(usable_wh):
    test = CapacityTest(usable_wh, usable_wh, 0, 1, WH_PER_OHM)
    last = Checkup(day=10, test=test, totals=Totals(transitions=[]), soh=[], resistance=[], damage=[])
    return Biography(end_wh=1000, checkups=[last], soc=[])


@pytest.mark.parametrize(
    ("lead_wh", "expected_ohm"),
    [
        (lambda ohm: 100 - WH_PER_OHM * ohm, 1e-3),
        (lambda ohm: 100 - 1.25 * WH_PER_OHM * ohm, 0.8e-3),  # the heat ages the cells
        (lambda ohm: 100 - WH_PER_OHM * ohm - 2e8 * ohm**2, 0.5e-3),  # the pack's voltage runs out
        (lambda ohm: 2 - WH_PER_OHM * ohm, 2e-5),  # less than the switches have
        (lambda ohm: -20 - WH_PER_OHM * ohm, None),
    ],
)
def test_the_search_finds_where_the_lead_is_gone(packs, lead_wh, expected_ohm):
    def lived(case, _=None):
        return life_with(1000 + lead_wh(case.config.pack.switch_ohm))

    case = case_of(packs["lfp"], pack__switch_ohm=5e-5)
    found = break_even_ohm(case, lived(case), life_with(1000), lived)
    assert found == (expected_ohm and pytest.approx(expected_ohm, rel=0.05))
