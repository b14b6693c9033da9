"""What the monitor remembers, on disk and across restarts."""

import asyncio
import json
import shutil
import sqlite3
import urllib.error
from contextlib import closing

import numpy as np
import pytest
from structlog.testing import capture_logs

from controller.gateway import Exclude, Power
from controller.monitor.energy import Meter
from controller.monitor.history import History, ageing, events, samples, store
from controller.monitor.history.events import Condition, EventLog
from controller.monitor.page import page_history
from controller.operator.client import Heard
from firmware_bridge.errors import InputError
from tests.monitor.phone import age_for_years, live_a_day
from tests.monitor.site import NOON_S, Site, fetch

STOP = Condition("node", "bms_alarm", "stop", "An alarm.")
FLICKER = Condition("gateway", "fallback", "degrade", "A fallback.")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.sqlite"


def add(history, time_s, power_w=1.0):
    history.samples.add(time_s, dict.fromkeys(samples.COLUMNS) | {"power_w": power_w})


def save(history):
    asyncio.run(history.save())


def count(path, table):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_a_whole_day_comes_back_to_the_second(path):
    with closing(History(path)) as before:
        live_a_day(before, NOON_S)
    with closing(History(path)) as after:
        for from_s, until_s in ((NOON_S - 86_400, NOON_S), (NOON_S - 86_400, NOON_S - 85_801)):
            table = after.samples.table(from_s, until_s)
            assert table == before.samples.table(from_s, until_s)
            assert len(table["time_s"]) in (600, 601)
    assert (set(np.diff(table["time_s"])), set(table["request_w"])) == ({1.0}, {None})
    assert table["energy"]["discharged_kwh"] == pytest.approx(599 / 3600)


def test_a_long_period_gives_means_and_fast_steps_are_averaged():
    history = History()
    for quarter in range(4 * 6000):
        add(history, NOON_S + quarter / 4, quarter % 40)
    assert history.samples.table(NOON_S, NOON_S + 2)["power_w"] == [1.5, 5.5]
    assert history.samples.table(NOON_S, NOON_S + 6000)["power_w"] == [19.5] * 600


@pytest.mark.parametrize("period_s", [0.05, 0.3, 0.45, 0.9, 1.0])
def test_no_period_uses_up_the_samples_in_less_than_a_day(period_s):
    history, steps = History(), round(180 / period_s)
    for step, jitter_s in enumerate(np.random.default_rng(0).uniform(0, 0.04, steps)):
        add(history, NOON_S + step * period_s + jitter_s)
    assert (180 if period_s == 1 else 90) <= len(history.samples.take(last=True)) <= 181


def test_everything_is_bounded_in_memory_and_on_disk(path, monkeypatch):
    for module, name in ((samples, "MAX_SAMPLES"), (events, "MAX_EVENTS"), (ageing, "MAX_DAYS")):
        monkeypatch.setattr(module, name, 50)
        monkeypatch.setattr(store, name, 50)
    latched = STOP._replace(name="latched")
    with closing(History(path)) as history:
        for number in range(200):
            add(history, NOON_S + number, number)
            history.events.see(NOON_S + number, [latched, *[STOP][: number % 2]], True)
            history.ageing.add(NOON_S + 86_400 * number, [280.0], [None])
            if number % 30 == 0:
                save(history)
    assert [count(path, table) for table in ("samples", "events", "days")] == [50, 51, 50]
    with closing(History(path)) as again:
        for each in (history, again):
            assert each.samples.table(0, 2 * NOON_S)["power_w"] == list(range(150, 200))
            assert each.events.active[latched].began_s == NOON_S


def test_a_clock_that_jumps_loses_nothing(path):
    with closing(History(path)) as history:
        for time_s in (NOON_S, NOON_S + 1e9, 60.0, NOON_S + 1):
            add(history, time_s)
            save(history)
    with closing(History(path)) as again:
        assert again.samples.table(NOON_S - 1, NOON_S + 9)["time_s"] == [NOON_S, NOON_S + 1]


def test_years_are_thinned_for_the_page_and_kept_whole_on_disk(path):
    with closing(History(path)) as history:
        age_for_years(history, NOON_S, cells=6, years=10)
    with closing(History(path)) as again:
        for table in (history.ageing.table(), again.ageing.table()):
            days = (NOON_S - np.array(table["time_s"])) / 86_400
            assert (days[0], days[-1], len(days) <= ageing.DAYS_SHOWN) == (3650, 1, True)
            assert np.max(-np.diff(days)) <= 64
            assert table["capacity_ah"][-1][4] == pytest.approx(280 * 0.4, abs=0.05)
    assert count(path, "days") == 3650


def test_a_save_is_in_the_files_without_a_close(path, tmp_path):
    with closing(History(path)) as history:
        add(history, NOON_S)
        add(history, NOON_S + 1)
        save(history)
        for ending in ("", "-wal"):
            shutil.copy(f"{path}{ending}", tmp_path / f"killed.sqlite{ending}")
    with closing(History(tmp_path / "killed.sqlite")) as killed:
        assert killed.samples.table(NOON_S, NOON_S + 9)["time_s"] == [NOON_S]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b"not a database" * 100),
        lambda path: path.write_bytes(path.read_bytes()[:3000]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"samples", b"simples")),
    ],
    ids=["other content", "cut short", "another table"],
)
def test_a_damaged_file_is_kept_aside(path, spoil):
    with closing(History(path)) as history:
        add(history, NOON_S)
    spoil(path)
    with capture_logs() as logs, closing(History(path)) as history:
        add(history, NOON_S + 1)
    assert (count(path, "samples"), path.with_suffix(".damaged").exists(), len(logs)) == (1, True, 1)


def test_the_file_of_a_newer_packrank_is_refused_and_left_alone(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    content = path.read_bytes()
    with pytest.raises(InputError, match=r"history\.sqlite: written in format 2, by a newer packrank"):
        History(path)
    assert path.read_bytes() == content


def test_what_a_full_disk_refuses_is_shown_meanwhile_and_saved_later(path):
    with capture_logs() as logs, closing(History(path)) as history:
        history._store._db.execute("PRAGMA max_page_count = 1")  # until it is next opened
        for second in range(500):
            add(history, NOON_S + second)
        save(history)
        assert (history.error, count(path, "samples")) == ("database or disk is full", 0)
        assert len(history.samples.table(NOON_S, NOON_S + 600)["time_s"]) == 500
        save(history)
        assert history.error is None
    assert (count(path, "samples"), [line["event"] for line in logs]) == (500, ["cannot save the history"])


def test_a_folder_that_cannot_be_made_costs_only_the_saving(tmp_path):
    (tmp_path / "file").touch()
    with closing(History(tmp_path / "file" / "history.sqlite")) as history:
        add(history, NOON_S)
        assert (history.error, history.samples.table(0, NOON_S)["power_w"]) == ("File exists", [1.0])


def test_a_warning_that_flickers_is_one_event_and_each_stop_is_its_own():
    log = EventLog([])
    for second in range(6):
        log.see(second, [] if second % 2 else [STOP, FLICKER], True)
    found = sorted((event.name, event.began_s, event.seen_s, event.times) for event in log.between(0, 9))
    assert found == [
        ("bms_alarm", 0, 1, 1),
        ("bms_alarm", 2, 3, 1),
        ("bms_alarm", 4, 5, 1),
        ("fallback", 0, 5, 3),
    ]


def test_a_warning_and_a_broken_limit_of_one_kind_are_two_events(path):
    warm, hot = (Condition("finding", "temperature", reaction, "Words.") for reaction in ("warn", "limit"))
    with closing(History(path)) as history:
        history.events.see(0, [warm, hot], True)
        history.events.see(5, [warm], True)
    with closing(History(path)) as again:
        found = {event.reaction: event.active for event in again.events.between(0, 9)}
    assert found == {"warn": True, "limit": False}


def test_faults_and_energy_span_the_time_that_the_monitor_was_down(tmp_path):
    site = Site(tmp_path)
    first = site.restart_monitor()
    with site.wired():
        site.run(10, Exclude(frozenset({0})))
        site.rig.readings["temperature_c"][2] = 45.0
        site.run(5)
        (began_s,) = (event.began_s for event in first.events.active.values() if event.name == "cells_out")
        first.close()
        site.board.meter.save()
        site.board.hear = lambda _: None
        site.rig.readings["temperature_c"][2] = 25.0
        site.run(100, Power((-10.0,), 600.0))
        with closing(site.restart_monitor()):
            site.run(2)
    table = page_history(site.board, NOON_S, site.wall_clock())
    assert [(each["name"], each["active"], each["exact"]) for each in table["events"]] == [
        ("temperature", False, False),
        ("cells_out", True, True),
    ]
    assert table["events"][1]["began_s"] == began_s
    assert np.diff(table["time_s"]).max() > 100 > table["gap_s"]
    assert table["energy"]["charged_kwh"] == pytest.approx(10 * 101 / 3.6e6, rel=0.03)
    told = site.loop.desk.telemetry["energy"]
    assert site.board.meter.counted == pytest.approx({key: told[key] for key in site.board.meter.counted})


def test_the_meter_adds_up_the_services_counts_and_books_none_twice(tmp_path):
    def told(kwh, since_s):
        return {"charged_kwh": kwh, "discharged_kwh": 0.0, "since_s": since_s}

    meter = Meter(tmp_path / "energy.json")
    meter.follow(told(2.0, 100.0))
    meter.save()
    meter.follow(told(3.0, 100.0))
    meter = Meter(tmp_path / "energy.json")  # killed before it saved again
    meter.follow(told(4.0, 100.0))
    meter.follow(told(0.5, 900.0))
    assert (meter.counted["charged_kwh"], meter.since_s) == (4.5, 100.0)


def test_energy_is_counted_here_for_a_service_that_does_not_count(tmp_path):
    with Site(tmp_path).wired() as site:
        before, telemetry = site.board.meter.counted["discharged_kwh"], dict(site.loop.desk.telemetry)
    del telemetry["energy"]
    for later_s in (1, 2, 60):
        site.board.hear(Heard(telemetry | {"time_s": telemetry["time_s"] + later_s}))
    assert site.board.meter.counted["discharged_kwh"] - before == pytest.approx(60 / 3.6e6, rel=0.03)


def test_any_period_can_be_asked_for_and_a_bad_time_is_refused(tmp_path):
    with Site(tmp_path).wired() as site, site.showing() as address:
        for query in ("from_s=1", "from_s=99999999999", "until_s=5"):
            table = json.loads(fetch(f"{address}history/day?{query}"))
            assert bool(table["age_s"]) == (query == "from_s=1")
        with pytest.raises(urllib.error.HTTPError, match="400") as refusal:
            fetch(f"{address}history/day?until_s=nan")
        refusal.value.close()
