"""The line map against a stand-in for the kernel. `make test-system` runs it on real gpio-sim lines."""

import errno
import os
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import gpiod
import pytest
from click.testing import CliRunner
from gpiod.line import Bias, Direction, Value

from firmware_bridge.bridge.isolation import note_wiring
from firmware_bridge.bridge.lines import open_lines
from firmware_bridge.cli.isolate import isolate
from firmware_bridge.config.bridge import Gpio
from firmware_bridge.errors import InputError


class Kernel:
    """Two chips of 100 lines. `high` is the physical level of each line that is claimed."""

    def __init__(self):
        self.high, self.settings = {}, {}
        self.labels = {"gpiochip0": "pinctrl-rp1", "gpiochip1": "mcp23017"}

    def chip(self, path):
        if Path(path).name not in self.labels:
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))

        def offset(line):
            if isinstance(line, str) and line != "MAIN":
                raise FileNotFoundError
            return 99 if line == "MAIN" else line

        info = SimpleNamespace(num_lines=100, label=self.labels[Path(path).name])
        return nullcontext(SimpleNamespace(get_info=lambda: info, line_offset_from_id=offset))

    def request_lines(self, path, config, consumer):
        ((offsets, settings),) = config.items()
        assert len(offsets) <= 64
        if any((path, offset) in self.high for offset in offsets):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        kernel = self

        class Request:
            def __enter__(self):
                kernel.settings |= {(path, offset): settings for offset in offsets}
                self.set_values(dict.fromkeys(offsets, settings.output_value))
                return self

            def __exit__(self, *_):
                for offset in offsets:
                    del kernel.high[path, offset]

            def set_values(self, values):
                kernel.high |= {
                    (path, o): (v is Value.ACTIVE) != settings.active_low for o, v in values.items()
                }

            def get_values(self, lines):
                return [Value(int(kernel.high[path, o] != settings.active_low)) for o in lines]

        return Request()


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    kernel = Kernel()
    for name in kernel.labels:
        (tmp_path / name).touch()
    (tmp_path / "gpiochip4").symlink_to("gpiochip0")  # as on a Raspberry Pi 5
    monkeypatch.setattr("firmware_bridge.bridge.lines.DEVICES", tmp_path)
    monkeypatch.setattr(gpiod, "Chip", kernel.chip)
    monkeypatch.setattr(gpiod, "request_lines", kernel.request_lines)
    return kernel


def gpio(**changes):
    series = [{"lines": list(range(70))}, {"chip": "gpiochip1", "lines": [9, 3], "active_low": True}]
    stop = {"line": 80, "bias": "pull_up", "active_low": True}
    wiring = {"series": series, "contactor": {"line": "MAIN"}, "emergency_stop": stop}
    return Gpio.model_validate(wiring | changes)


def test_lines_keep_their_order_and_polarity_across_chips_and_requests(kernel):
    with open_lines(gpio()) as lines:
        assert [role for role in ("series", "bypass") if role in lines] == ["series"]
        assert not any(lines.read("series"))
        lines.write("series", [cell in (0, 65, 71) for cell in range(72)])
        lines.write("contactor", [True])
        high = {(chip[-1], line) for (chip, line), level in kernel.high.items() if level}
        assert high == {("0", 0), ("0", 65), ("1", 9), ("0", 99), ("0", 80)}
        stop = kernel.settings["/dev/gpiochip0", 80]
        assert (stop.direction, stop.bias) == (Direction.INPUT, Bias.PULL_UP)
        kernel.high["/dev/gpiochip0", 80] = False
        assert lines.read("emergency_stop") == [True]
    assert not kernel.high


@pytest.mark.parametrize(
    ("precharge", "message"),
    [
        ({"line": 100}, "no line 100 among its 100"),
        ({"line": "PRE"}, "no line 'PRE'"),
        ({"chip": "gpiochip7", "line": 1}, "gpiochip7: cannot claim bridge.gpio.precharge"),
        ({"chip": "pinctrl-bcm2711", "line": 1}, "the labels are 'pinctrl-rp1', 'mcp23017'"),
        ({"line": 99}, "line 99, for bridge.gpio.precharge, is already used by contactor"),
    ],
)
def test_a_mistake_in_the_map_claims_no_line(kernel, precharge, message):
    with pytest.raises(InputError, match=message), open_lines(gpio(precharge=precharge)):
        pass
    assert not kernel.settings


@pytest.mark.parametrize("swapped", [False, True])
def test_a_label_finds_its_chip_whatever_its_number(kernel, swapped):
    if swapped:
        kernel.labels = dict(zip(kernel.labels, reversed(kernel.labels.values()), strict=True))
    with open_lines(gpio(precharge={"chip": "pinctrl-rp1", "line": 90})):
        (path,) = (path for path, offset in kernel.high if offset == 90)
    assert Path(path).name == f"gpiochip{int(swapped)}"


def test_a_label_that_two_chips_share_is_refused(kernel):
    kernel.labels["gpiochip0"] = "mcp23017"
    with pytest.raises(InputError, match="both labelled"), open_lines(gpio(chip="mcp23017")):
        pass


def test_isolate_drives_only_the_relays_of_the_run_that_ended(kernel, monkeypatch, tmp_path):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    note_wiring(gpio(precharge={"line": 90, "active_low": True}))
    result = CliRunner().invoke(isolate, ["--config", str(tmp_path / "since deleted.toml")])
    assert result.exit_code == 0
    driven = {
        offset: (s.direction, s.output_value, s.active_low) for (_, offset), s in kernel.settings.items()
    }
    assert driven == {
        99: (Direction.OUTPUT, Value.INACTIVE, False),
        90: (Direction.OUTPUT, Value.INACTIVE, True),
    }


def test_a_second_bridge_is_refused(kernel):
    with open_lines(gpio()), pytest.raises(InputError, match="another packrank bridge"), open_lines(gpio()):
        pass
