"""A long multiplexed message is parsed some pages at a time, and must come out as if it were whole."""

import cantools
import pytest

from firmware_bridge.bms.dbc import PAGES_AT_ONCE, Dbc
from firmware_bridge.errors import InputError

CELLS = 2 * (2 * PAGES_AT_ONCE + 1)
TEXT = (
    'BO_ 256 Cells: 8 X\n SG_ Page M : 0|8@1+ (1,0) [0|0] "" X\n SG_ Amps : 8|8@1- (2,0) [0|0] "A" X\n'
    + "".join(
        f' SG_ V{n} m{n // 2} : {16 + 16 * (n % 2)}|16@1+ (0.001,{n}) [0|0] "V" X\n' for n in range(CELLS)
    )
)
NAMES = {"Amps", "Late", *(f"V{n}" for n in range(CELLS))}


def layout(folder, text):
    (path := folder / "bms.dbc").write_text(text)
    dbc = Dbc(path)
    return dbc.layout(dbc.find("Page", "key").message, NAMES)


def test_every_signal_is_as_cantools_reads_it_from_the_whole_file(tmp_path):
    (whole,) = cantools.database.load_string(TEXT).messages
    signals = layout(tmp_path, TEXT).signals
    assert {name: repr(each) for name, each in signals.items()} == {s.name: repr(s) for s in whole.signals}


@pytest.mark.parametrize(
    "late", ["m0 : 20|8", f"m{2 * PAGES_AT_ONCE} : 8|8"], ids=["its page", "a common signal"]
)
def test_a_signal_far_down_the_file_may_not_overlap(tmp_path, late):
    with pytest.raises(InputError, match="overlapping"):
        layout(tmp_path, f'{TEXT} SG_ Late {late}@1+ (1,0) [0|0] "" X\n')
