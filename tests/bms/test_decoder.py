"""Signals are cut from frames without cantools, so it is the judge here."""

import cantools
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.decoder import Decoder, Source
from firmware_bridge.protocol import Frame


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    start=st.integers(0, 127),
    length=st.sampled_from([1, 3, 8, 13, 16, 24, 32]),
    form=st.sampled_from(["0+", "0-", "1+", "1-"]),
    is_float=st.booleans(),
    data=st.binary(min_size=4, max_size=24),
)
def test_any_layout_reads_as_in_cantools(tmp_path_factory, start, length, form, is_float, data):
    text = f'BO_ 5 M: 24 X\n SG_ S : {start}|{length}@{form} (0.25,-7) [0|0] "" X\n'
    text += "SIG_VALTYPE_ 5 S : 1;\n" * (is_float and length == 32)
    path = tmp_path_factory.getbasetemp() / "any.dbc"
    path.write_text(text)
    expected = cantools.database.load_string(text).decode_message(5, data, allow_truncated=True)
    assume(all(abs(value) < 1e30 for value in expected.values()))
    dbc = Dbc(path)
    found = Decoder(dbc, [Source(dbc.find("S", "key"))]).read(Frame(5, data))
    assert [value for _, value in found] == pytest.approx(list(expected.values()))


def test_nested_multiplexers_with_ranges(tmp_path):
    (tmp_path / "nested.dbc").write_text(
        'BO_ 5 M: 3 X\n SG_ Outer M : 0|8@1+ (1,0) [0|0] "" X\n SG_ Inner m1M : 8|8@1+ (1,0) [0|0] "" X\n'
        ' SG_ S m2 : 16|8@1+ (1,0) [0|0] "" X\nSG_MUL_VAL_ 5 Inner Outer 1-1;\nSG_MUL_VAL_ 5 S Inner 2-3;\n'
    )
    dbc = Dbc(tmp_path / "nested.dbc")
    decoder = Decoder(dbc, [Source(dbc.find("S", "key"))])
    pages = [(outer, inner) for outer in range(3) for inner in range(5)]
    assert [page for page in pages if decoder.read(Frame(5, bytes([*page, 9])))] == [(1, 2), (1, 3)]
