"""Ten times the DBC must cost about ten times the time."""

import time

import pytest

from firmware_bridge.bms import dbc
from firmware_bridge.bms.decoder import Decoder, Source


def one_multiplexed_message(cells):
    lines = ["BO_ 256 Cells: 8 BMS", ' SG_ Page M : 0|16@1+ (1,0) [0|0] "" X']
    lines += [f' SG_ V{n} m{n // 3} : {16 + 16 * (n % 3)}|16@1+ (1,0) [0|0] "V" X' for n in range(cells)]
    return lines, [f"V{n}" for n in range(cells)]


def messages_whose_signals_have_the_same_names(cells):
    lines = []
    for module in range(cells // 4):
        lines += [f"BO_ {module} Module{module}: 8 BMS"]
        lines += [f' SG_ V{n} : {16 * n}|16@1+ (1,0) [0|0] "V" X' for n in range(4)]
    return lines, [f"Module{n // 4}.V{n % 4}" for n in range(cells)]


def cpu_s(path, lines, names):
    path.write_text("\n".join(lines))
    dbc._parse.cache_clear()
    started_s = time.process_time()
    read = dbc.Dbc(path)
    Decoder(read, [Source(read.find(name, "key")) for name in names])
    return time.process_time() - started_s


@pytest.mark.parametrize("shape", [one_multiplexed_message, messages_whose_signals_have_the_same_names])
def test_the_time_is_in_proportion_to_the_signals(tmp_path, show, shape):
    small, large = (min(cpu_s(tmp_path / "bms.dbc", *shape(n)) for _ in range(5)) for n in (512, 5120))
    show(f"{shape.__name__}: {small:.3f} s, and {large / small:.1f} times that for ten times the signals")
    assert large < 13 * small
