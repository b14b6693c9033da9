"""The gateway's unit on can0 and the simulated pack's on can1, under real systemd."""

import json
import os
import re

import pytest

from tests.system.settings import CONFIG, UNHURRIED, changed

SOCKET = "/run/packrank/operator.sock"


@pytest.fixture(scope="module")
def wired(guest):
    changes = {
        "bus.interface": "socketcan",
        "bus.channel": "can0",
        "service.enable_at_start": True,
        "service.realtime_priority": 20,
    }
    guest.write(CONFIG, changed(guest.run(f"cat {CONFIG}"), UNHURRIED | changes))
    guest.write(
        "/run/systemd/system/packrank-plant.service.d/bus.conf",
        "[Service]\nEnvironment=INTERFACE=socketcan CHANNEL=can1\n",
    )
    guest.run("systemctl daemon-reload")
    return guest


@pytest.fixture
def running(wired):
    wired.run("systemctl start packrank-plant packrank")
    wired.until_status("packrank", "running")
    return wired


def link(guest, name):
    (settings,) = json.loads(guest.run(f"ip -details -json link show {name}"))
    can = settings["linkinfo"]["info_data"]
    return "UP" in settings["flags"], can["bittiming"]["bitrate"], can["restart_ms"], settings["txqlen"]


def deliver(guest, watts):
    """Ask for power, and return a step at which Gurobi decided and the pack delivers it."""

    def delivering():
        step = guest.telemetry()
        pack = step["pack"]
        near = pack["current_a"] * pack["pack_voltage_v"] == pytest.approx(watts, rel=0.02)
        return near and step["engine"] == "gurobi" and step

    guest.run(f"packrank request {watts} --expiry 3600")
    return guest.until(delivering)


def pid(guest, unit="packrank"):
    return guest.unit(unit, "MainPID")


def test_the_link_is_set_up_at_boot(wired):
    assert link(wired, "can0") == (True, 500_000, 100, 128)


@pytest.mark.parametrize(
    "unit", ["packrank", "packrank-bridge", "packrank-plant", "packrank-monitor", "packrank-can@can0"]
)
def test_exposure_is_at_most_2_5(wired, unit):
    verdict = wired.run(f"systemd-analyze security {unit}.service").splitlines()[-1]
    print(verdict)
    assert float(re.search(r"service: (\d+\.\d)", verdict)[1]) <= 2.5


def test_the_service_answers_once_it_is_ready(wired):
    wired.run(f"systemctl start packrank; test -S {SOCKET}")
    assert wired.unit("packrank", "SubState") == "running"
    assert wired.telemetry()["pack"] is None


def test_gurobi_closes_the_loop_inside_the_sandbox(running):
    for watts in (300, -100):
        step = deliver(running, watts)
        assert step["plan"] == "optimal"
    status = running.run(f"cat /proc/{step['solver']['pid']}/status")
    worker = dict(re.findall(r"(\w+):\s+(\S+)", status))
    assert worker["Uid"] == running.run("id -u packrank") != "0"
    assert (worker["Seccomp"], worker["NoNewPrivs"], int(worker["CapBnd"], 16)) == ("2", "1", 0)


def test_the_compiled_step_needs_no_memory_that_is_both_writable_and_executable(running):
    assert running.unit("packrank", "MemoryDenyWriteExecute") == "yes"
    regions = [line.split() for line in running.run(f"cat /proc/{pid(running)}/maps").splitlines()]
    assert any("x" in region[1] and "/compiled/built/" in region[-1] for region in regions)
    assert not [region for region in regions if {"w", "x"} <= set(region[1])]


def test_the_monitor_serves_what_the_service_says(running):
    fetch = (
        "import urllib.request as web; print(web.urlopen('http://127.0.0.1:9750/metrics').read().decode())"
    )
    running.run("systemctl start packrank-monitor")
    running.until(lambda: 'packrank_cell_voltage_volts{cell="1"}' in running.run("python3 -", fetch))
    assert running.run(f"ps -o user:20= -p {pid(running, 'packrank-monitor')}") == "packrank-monitor"
    running.run("systemctl stop packrank-monitor")
    assert running.unit("packrank-monitor", "Result") == "success"


def test_real_time_priority_is_granted(running):
    policy, priority = running.run(f"ps -o sched=,rtprio= -p {pid(running)}").split()
    assert (int(policy) & ~os.SCHED_RESET_ON_FORK, priority) in {(os.SCHED_RR, "20"), (os.SCHED_FIFO, "20")}


def test_the_socket_is_for_the_group_alone(running):
    assert running.run(f"stat --format '%a %U:%G' {SOCKET}") == "660 packrank:packrank"
    assert json.loads(running.attempt("runuser -u engineer -- packrank status --json").stdout)["enabled"]
    refused = running.attempt("runuser -u visitor -- packrank disable")
    assert refused.returncode == 1
    assert "permission denied" in refused.stderr
    assert running.telemetry()["enabled"]


def test_it_rides_out_the_link_going_down_and_up(running):
    before = pid(running)
    running.run("ip link set can0 down")
    running.until_status("packrank", "link_down")
    running.until_status("packrank-plant", "safe")
    running.run("ip link set can0 up")
    running.until_status("packrank", "running")
    deliver(running, 200)
    assert pid(running) == before


def test_a_bus_that_takes_no_frames_is_down_and_the_kernel_holds_few_of_them(running):
    """The emulated controllers need no acknowledge, so a plugged queue stands for a cable that is out."""
    running.run("tc qdisc add dev can0 root plug limit 100000; sleep 12")
    (queue,) = json.loads(running.run("tc -statistics -json qdisc show dev can0"))
    status = running.unit("packrank", "StatusText")
    running.run("tc qdisc change dev can0 root plug release_indefinite")
    running.until_status("packrank", "running")
    running.run("tc qdisc del dev can0 root")
    print(f"{queue['qlen']} frames waited in the kernel")
    assert "link_down" in status
    assert 0 < queue["qlen"] <= 4


def test_an_adapter_that_is_plugged_back_in_is_set_up_and_used(running):
    before, driver = pid(running), "/sys/bus/pci/drivers/kvaser_pci"
    slot = running.run("basename $(realpath /sys/class/net/can0/device)")
    running.run(f"echo {slot} > {driver}/unbind; test ! -e /sys/class/net/can0")
    running.until_status("packrank", "link_down")
    running.until_status("packrank-plant", "safe")
    running.run(f"echo {slot} > {driver}/bind")
    running.until_status("packrank", "running")
    assert link(running, "can0") == (True, 500_000, 100, 128)
    assert pid(running) == before


def test_the_watchdog_replaces_a_hung_service(running):
    hung = pid(running)
    running.run(f"kill -STOP {hung}")
    running.until(lambda: pid(running) not in (hung, "0"))
    assert "Failed with result 'watchdog'" in running.run("journalctl --unit packrank --output cat")
    running.until_status("packrank", "running")
    deliver(running, 250)
    assert running.unit("packrank", "NRestarts") == "1"
    assert "command_timeout" in running.log("packrank-plant")


def test_an_upgrade_waits_for_the_restart(running):
    before, config = pid(running), running.run(f"cat {CONFIG}")
    said = running.run("/srv/packrank/deploy/install --wheels /srv/next")
    assert "systemctl restart packrank\n" in said
    assert running.run("packrank --version").endswith("99.0")
    assert (pid(running), running.run(f"cat {CONFIG}")) == (before, config)
    running.run("systemctl restart packrank")
    assert "/releases/99.0-" in running.run(f"ps -o args= -p {pid(running)}")
    running.until_status("packrank", "running")


def test_stopping_the_service_makes_the_pack_safe(running):
    deliver(running, 300)
    earlier = running.log("packrank-plant")
    running.run("systemctl stop packrank")
    assert running.unit("packrank", "Result") == "success"
    running.until_status("packrank-plant", "safe")
    first = next(
        line for line in running.log("packrank-plant")[len(earlier) :].splitlines() if "mode" in line
    )
    assert "command_timeout" not in first


def test_the_pack_saw_no_violation_and_the_recording_replays(wired):
    wired.run("systemctl start packrank-plant; systemctl stop packrank; systemctl stop packrank-plant")
    log = wired.run("journalctl --unit packrank-plant --output cat")
    assert set(re.findall(r"violations: (.*)", log)) == {"none"}
    replay = json.loads(
        wired.run("runuser -u engineer -- packrank replay --json /var/lib/packrank/recording")
    )
    assert replay["steps"] > 20
    assert replay["mismatches"] == 0


def test_a_mistake_in_the_configuration_is_reported_and_not_retried(wired):
    good = wired.run(f"systemctl stop packrank; cat {CONFIG}")
    wired.write(CONFIG, changed(good, {"pack.cels": 20}))
    failed = wired.attempt("systemctl start packrank").returncode
    wired.write(CONFIG, good)
    assert failed
    assert wired.unit("packrank", "ActiveState") == "failed"
    assert "cels" in wired.log("packrank")


def test_uninstall_makes_the_pack_safe_first(running):
    gateway = running.unit("packrank", "InvocationID")
    running.run("cp --archive --link /opt/packrank /opt/kept; /opt/packrank/uninstall")
    left = running.attempt("pgrep --list-full --uid packrank").stdout
    left += running.run("find /etc/systemd /usr/local -name '*packrank*'")
    running.run("mv /opt/kept /opt/packrank; /srv/packrank/deploy/install --wheels /srv/wheels")
    running.run("systemctl enable --now packrank-can@can{0,1}")
    log = running.run(f"journalctl --output cat _SYSTEMD_INVOCATION_ID={gateway}")
    assert not left
    assert "stopped" in log
    assert "has not confirmed" not in log
