import numpy as np
import pytest

from firmware_bridge.estimator.store import save_state
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.spares import judge_spares, spares_needed
from firmware_bridge.summary import Summariser
from tests.bridge.bench import rig_config
from tests.site.packs import pack_state, site_config


def delivered_share(cell_ah, count, step_ah=0.002):
    """By the best policy there is: the cells with most left are in the string."""
    left_ah = cell_ah.copy()
    while left_ah[(fullest := np.argsort(left_ah)[-count:])].min() >= step_ah:
        left_ah[fullest] -= step_ah
    return 1 - left_ah.sum() / cell_ah.sum()


@pytest.mark.parametrize(("weakest", "needed"), [(0.95, 0), (0.9, 1), (0.7, 2), (0.5, 4)])
def test_that_many_spares_use_all_the_charge_and_one_fewer_does_not(weakest, needed):
    assert spares_needed(np.linspace(weakest, 0.95, 18), 16) == needed
    assert delivered_share(np.linspace(weakest, 0.95, 16 + needed), 16) > 0.99
    assert not needed or delivered_share(np.linspace(weakest, 0.95, 15 + needed), 16) < 0.99


def test_the_advice_goes_by_what_is_known_of_the_cells():
    assert judge_spares(site_config({"load.cells": None})) is None
    enough, text = judge_spares(site_config())
    assert enough
    assert "not known yet; used cells with 80% to 95% left need 1 spare " in text
    enough, text = judge_spares(site_config({"load.cells": 18}), np.linspace(0.5, 1.0, 18))
    assert not enough
    assert text == (
        "cells of 140 to 280 Ah need 5 spares beside the 18 in the string, "
        "and with 0 the string can use 66% of their charge"
    )


def test_it_goes_by_the_capacities_that_the_bridge_has_learned(tmp_path):
    config = rig_config({"load.cells": 16, "bridge.estimator.state_file": str(tmp_path / "soc.json")})
    assert "not known yet" in judge_spares(config).text
    estimator = StringEstimator(config.cell, 20, config.bridge.estimator)
    estimator.set_soh(np.linspace(0.4, 1.0, 20))
    save_state(tmp_path / "soc.json", estimator.state())
    assert judge_spares(config) == judge_spares(config, np.linspace(0.4, 1.0, 20))
    assert not judge_spares(config).enough


def test_the_summary_counts_only_what_the_held_string_can_use():
    summarise, soc = Summariser(site_config()).summarise, np.ones(18)
    assert summarise(pack_state(soc=soc)).capacity_ah == pytest.approx(0.95 * 280 * 18 / 16)
    soc[:3] = 0.05
    assert summarise(pack_state(soc=soc)).usable_soc == 0
    assert summarise(pack_state(lost=np.arange(18) < 3)).capacity_ah == 0
