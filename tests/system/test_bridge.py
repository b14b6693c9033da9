"""The bridge's unit on gpio-sim, through the real gpiod, with the gateway's unit commanding it."""

from itertools import pairwise

import pytest

from tests.system import levels
from tests.system.host import CHECKOUT
from tests.system.levels import CONTACTOR, HEARTBEAT
from tests.system.settings import CONFIG, UNHURRIED, changed

EXAMPLE = CHECKOUT / "examples/rig"
READINGS = ("voltage", "temperature", "current", "pack_voltage", "link_voltage")
SAFE_SEQUENCE = ["current off", "coil off", "contacts off", "string off", "all bypassed on"]


@pytest.fixture(scope="module")
def rig(guest):
    for name in ("bms.dbc", "converter.dbc"):
        guest.write(f"/etc/packrank/{name}", (EXAMPLE / name).read_text())
    changes = {
        "cell.ocv_table": "lfp-ocv.csv",
        "control.engine": "search",
        "service.enable_at_start": True,
        "bridge.gpio.chip": "rig-0",
        # gpio-sim stands for a contact by the line's pull, so a bias would press the button.
        "bridge.gpio.emergency_stop.bias": "as_is",
        "bridge.converter.period_s": 0.5,
        # Unequal cells, so that the ranking turns over when the current does.
        "bridge.estimator.initial_soc": [0.6 + cell / 1000 for cell in range(levels.CELLS)],
        **{f"bridge.bms.{reading}.max_age_s": 5.0 for reading in READINGS},
    }
    guest.write(CONFIG, changed((EXAMPLE / "rig.toml").read_text(), UNHURRIED | changes))
    guest.run("/srv/guest/make-chips; systemd-run --unit hardware --nice -15 python3 /srv/guest/hardware.py")
    yield guest
    guest.run("systemctl stop packrank packrank-bridge; systemctl stop hardware")


@pytest.fixture
def loaded(rig):
    """The rig, connected and with current flowing."""
    rig.run("systemctl start packrank-bridge packrank")
    rig.until_status("packrank", "running")
    rig.run("packrank request 300 --expiry 3600")
    rig.until(lambda: levels.history(rig)[-1].current_ma > 0)
    return rig


def since(rig, cause, outcome):
    """What the lines did from `cause()` until `outcome()` held."""
    before = len(levels.history(rig))
    cause()
    rig.until(outcome)
    return levels.history(rig)[before - 1 :]


def assert_safe_sequence(moments):
    assert levels.stages(moments) == SAFE_SEQUENCE
    unloaded = next(index for index, moment in enumerate(moments) if not moment.current_ma)
    held = {(moment.series, moment.bypass) for moment in moments[unloaded:] if moment.live}
    assert len(held) == 1, "a cell's switch moved before the contacts had opened"
    assert moments[-1].safe
    assert not levels.overlaps(moments)


def test_the_shortest_possible_overlap_would_be_seen(rig):
    levels.forget(rig)
    rig.run("/opt/packrank/current/bin/python /srv/guest/overlap.py")
    assert levels.overlaps(levels.history(rig)) == {7}
    levels.forget(rig)


def test_it_connects_through_precharge(loaded):
    assert levels.stages(levels.history(loaded))[:8] == [
        *("all bypassed on", "all bypassed off", "string on"),
        *("precharge on", "coil on", "contacts on", "precharge off"),
        "current on",
    ]


def test_no_pair_is_closed_together_while_the_pattern_changes(loaded):
    loaded.run(f"packrank request {'-100 300 ' * 5} --expiry 3600; sleep 12")
    moments = levels.history(loaded)
    live = [moment for moment in moments if moment.contacts]
    moves = sum(len(after.series - before.series) for before, after in pairwise(live))
    beats = sum(HEARTBEAT in before.high ^ after.high for before, after in pairwise(moments))
    print(f"{len(moments)} changes of level, {moves} cells engaged with the contactor closed, {beats} beats")
    assert moves >= 20
    assert beats >= 20
    assert not levels.overlaps(moments)
    assert all(moment.series for moment in moments if moment.live)


def test_only_the_bridge_may_open_the_chips(loaded):
    def may_write(user):
        return loaded.attempt(f"runuser -u {user} -- test -w /dev/gpiochip0").returncode == 0

    assert [may_write(user) for user in ("packrank-bridge", "packrank", "visitor")] == [True, False, False]


def test_the_safe_sequence_runs_when_commands_stop(loaded):
    def kill_the_gateway():
        loaded.run("systemctl kill --signal KILL packrank; systemctl stop packrank")

    moments = since(loaded, kill_the_gateway, lambda: levels.history(loaded)[-1].safe)
    assert_safe_sequence(moments)
    loaded.until_status("packrank-bridge", "safe", "command_timeout")
    assert levels.high_now(loaded) == moments[-1].high - {HEARTBEAT}


def test_the_safe_sequence_runs_on_sigterm(loaded):
    assert CONTACTOR in levels.high_now(loaded)
    moments = since(loaded, lambda: loaded.run("systemctl stop packrank-bridge"), lambda: True)
    assert_safe_sequence(moments)
    assert loaded.unit("packrank-bridge", "Result") == "success"
    assert loaded.unit("packrank-bridge", "NRestarts") == "0"
    assert not levels.overlaps(levels.history(loaded))
    loaded.run("test -s /var/lib/packrank-bridge/soc.json")


def test_the_contactor_drops_after_sigkill_even_if_the_configuration_has_since_broken(loaded):
    """The trace keeps a released line at its last level, as a Raspberry Pi does."""
    override = "/run/systemd/system/packrank-bridge.service.d/once.conf"
    loaded.write(override, "[Service]\nRestart=no\n")
    loaded.run(f"systemctl daemon-reload; mv {CONFIG} {CONFIG}.away")
    moments = since(
        loaded,
        lambda: loaded.run("systemctl kill --signal KILL packrank-bridge"),
        lambda: loaded.unit("packrank-bridge", "ActiveState") == "failed",
    )
    loaded.run(f"mv {CONFIG}.away {CONFIG}; rm {override}; systemctl daemon-reload; systemctl stop packrank")
    assert CONTACTOR in moments[0].high
    assert CONTACTOR not in moments[-1].high
    assert moments[-1].series, "the cells stay in the string"


def test_the_stop_button_opens_the_contactor_and_latches(loaded):
    press = "touch /run/stop-button-pressed"
    moments = since(loaded, lambda: loaded.run(press), lambda: levels.history(loaded)[-1].safe)
    stages = levels.stages(moments)
    assert stages.index("coil off") < stages.index("contacts off") < stages.index("string off")
    loaded.run("rm /run/stop-button-pressed")
    loaded.until_status("packrank", "fault", "pack_latched")
    assert levels.history(loaded)[-1].safe
