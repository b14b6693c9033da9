"""With capacities estimated and lossless switches, the pack should win nine tenths of the ideal gain."""

import pytest
from click.testing import CliRunner

from hil.life.assemble import ideal_gain
from packrank.cli import main
from tests.life.cases import HOUSEHOLD, case_of, lived
from tests.needs import needs_shared

pytestmark = [pytest.mark.full, needs_shared("field/household-year.csv")]

STRANDED = pytest.mark.xfail(
    reason="the estimate reaches the SOC floor before the cells do", raises=AssertionError
)
SLOPED = pytest.mark.xfail(reason="a fixed NMC string loses less energy than capacity", raises=AssertionError)


@pytest.mark.parametrize(
    ("chemistry", "demand", "floor"),
    [
        ("lfp", None, 0.0),
        pytest.param("lfp", HOUSEHOLD, 0.05, marks=STRANDED),
        pytest.param("nmc", None, 0.05, marks=SLOPED),
        pytest.param("nmc", HOUSEHOLD, 0.0, marks=SLOPED),
    ],
    ids=["lfp-daily", "lfp-household", "nmc-daily", "nmc-household"],
)
def test_the_pack_wins_most_of_the_ideal_gain(tmp_path, chemistry, demand, floor):
    datasheet = ["--capacity-ah", "280", *(["--resistance-mohm", "0.4"] if chemistry == "lfp" else [])]
    CliRunner().invoke(main, ["init", str(tmp_path), "--cell", chemistry, "--cells", "16", *datasheet])
    case = case_of(
        tmp_path / "packrank.toml", demand, period_s=60.0, pack__switch_ohm=0.0, limits__soc=[floor, 1.0]
    )
    ours, theirs = lived(case, "bypass"), lived(case, "balanced")
    assert ours.checkups[-1].day / theirs.checkups[-1].day - 1 >= 0.9 * ideal_gain(case, theirs)
