import os

import pytest

from controller.service.power_file import PowerFile
from tests.gateway.harness import small_config


class Player:
    def __init__(self, path):
        self.path, self.now_s, self.writes = path, 100.0, 0
        self.file = PowerFile(path, small_config())

    def write(self, data):
        self.path.write_bytes(data)
        self.writes += 1
        os.utime(self.path, (0, -self.writes))  # the wall clock runs backwards

    def play(self, periods):
        windows = []
        for _ in range(periods):
            self.file.look()
            self.file.look()
            order = self.file.order(self.now_s)
            windows.append(order and order.power_w)
            self.now_s += 1.0
        return windows


@pytest.fixture
def player(tmp_path):
    return Player(tmp_path / "power.txt")


@pytest.mark.parametrize("data", [b"-25.5", b" -2.55e1\r\n", "-25.5\r\n".encode("utf-16")])
def test_a_number_holds_for_three_periods_after_each_write(player, data):
    for _ in range(2):
        player.write(data)
        assert [window and window[0] for window in player.play(4)] == [-25.5] * 3 + [None]


def test_a_table_is_played_with_its_preview(player):
    player.write(b"Time (s);Power (kW)\n0;0,01\n1;0,02\n2;-0,03\n3;0,04\n")
    assert player.play(5) == [(10, 20, -30), (20, -30, 40), (-30, 40), (40,), None]


def test_what_was_there_before_the_start_is_not_played(tmp_path):
    (tmp_path / "power.txt").write_text("100")
    assert Player(tmp_path / "power.txt").play(2) == [None, None]


@pytest.mark.parametrize(
    "data",
    [b"", b"nan", b"1e99", b"1,500", b"time_s,power_w\n0,1\n9e6,1", bytes(2 << 20), None],
    ids=lambda data: repr(data)[:20],
)
def test_a_bad_or_removed_file_ends_the_profile_within_the_timeout(player, data):
    player.write(b"time_s,power_w\n" + b"".join(b"%d,10\n" % second for second in range(60)))
    player.play(2)
    player.path.unlink() if data is None else player.write(data)
    assert player.play(3) == [(10, 10), (10,), None]
