import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.engines.supervisor import open_solver
from controller.gateway import Current, Exclude, Mode, Power, Reset, Start
from controller.recorder import Recorder, Recording, disk, read_steps
from controller.recorder import recorder as recorder_module
from controller.recorder.replay import replay
from controller.recorder.segment import MAGIC, VERSION, list_segments, pack_record, read_records
from firmware_bridge.errors import InputError
from tests.gateway.harness import Wired, lose, small_config
from tests.recorder.spoiling import Disk, spoil
from tests.service.test_commands import packrank

CONNECTED = Start(enabled=True, connected=True)
VERSION_1 = Path(__file__).parents[1] / "data" / "recording-v1"


def eventful(wired):
    """A run that touches every part of the gateway's state."""
    wired.run(5, Power((30.0, -20.0, 45.0), 40.0))
    wired.step(Exclude(frozenset({2})))
    held = []
    wired.step(inbound=lambda frames: held.extend(frames[3:]) or frames[:3])
    wired.step(inbound=lambda _: held)
    wired.run(2, inbound=wired.forged(pack_voltage_v=1.0), link_up=False)
    wired.run(4)
    wired.rig.emergency_stop = True
    wired.run(2, inbound=lambda frames: frames + frames)
    wired.rig.emergency_stop = False
    wired.step(Reset(), inbound=lose)
    wired.run(3)


def record(folder, wired, script, **options):
    with Recorder(folder, wired.gateway, **options) as recorder:
        wired.after_step = recorder.record
        script(wired)
    return recorder


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """The bytes of a segment of three steps."""
    folder = tmp_path_factory.mktemp("short")
    record(folder, Wired(start=CONNECTED), lambda wired: wired.run(3, Power((30.0,), 9.0)), lossless=True)
    return list_segments(folder)[0].read_bytes()


@pytest.fixture(scope="module")
def segment(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch") / "00000001.prec"


def records_of(data, segment):
    segment.write_bytes(data)
    return list(read_records(segment))


def rewrite(segment, records):
    segment.write_bytes(MAGIC + b"".join(map(pack_record, records)))
    return segment


def test_a_whole_recording_replays_and_reads_back(tmp_path):
    wired = Wired()
    record(tmp_path, wired, eventful)
    result = replay(tmp_path)
    assert (result.steps, result.mismatches, result.cut, result.damaged) == (20, 0, [], {})
    assert {step.mode for step in wired.steps} == set(Mode)
    for recorded, step in zip(read_steps(tmp_path), wired.steps, strict=True):
        assert (recorded.inputs.frames, recorded.sent) == (step.inputs.frames, step.frames)
        assert recorded.pack["soc"] == pytest.approx(step.pack.soc)


def test_replay_can_start_from_a_snapshot_taken_at_any_step(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "MAX_SEGMENT_BYTES", 1)
    changes = {
        "control.voltage_correction": True,
        "control.ranking.kind": "steady",
        "control.ranking.min_dwell_s": 3.0,
    }
    record(tmp_path, Wired(small_config(changes)), eventful, lossless=True)
    result = replay(tmp_path)
    assert (result.segments, result.steps, result.mismatches) == (20, 20, 0)


@pytest.mark.parametrize("leads", [False, True])
def test_current_requests_limits_and_the_doubt_in_soc_replay_and_export(tmp_path, monkeypatch, leads):
    monkeypatch.setattr(recorder_module, "MAX_SEGMENT_BYTES", 1)
    wired = Wired(small_config({"load.leads": leads}), CONNECTED)
    doubtful = wired.forged(soc_sigma=np.full(6, 0.02))
    record(tmp_path, wired, lambda wired: wired.run(4, Current((2.0,), 9.0), inbound=doubtful), lossless=True)
    result = replay(tmp_path)
    assert (result.steps, result.first_mismatches) == (4, [])
    *_, row = csv.DictReader(io.StringIO(packrank("export", tmp_path).stdout))
    step = wired.steps[-1]
    assert (row["request_a"], row["soc_sigma_6"]) == ("" if step.request_a is None else "2.0", "0.02")
    assert (float(row["limit_charge_a"]), float(row["limit_discharge_a"])) == step.limits.current_a


def test_gurobis_answers_are_inputs_so_replay_needs_no_solver(tmp_path):
    config = small_config({"control.engine": "gurobi"})
    with open_solver(config, timeout_s=60) as solver:
        if solver is None:
            pytest.skip("Gurobi is unusable here")
        record(tmp_path, Wired(config, CONNECTED, solver), lambda wired: wired.run(3, Power((30.0,), 9.0)))
    assert [step.outcome["engine"] for step in read_steps(tmp_path)] == ["gurobi"] * 3
    assert replay(tmp_path).mismatches == 0


def test_a_recording_cut_at_any_byte_yields_all_its_whole_steps(short, segment):
    ends, end = [], len(MAGIC)
    for each in records_of(short, segment):
        ends.append(end := end + len(pack_record(each)))
    near_an_end = {end + offset for end in ends for offset in (-1, 0, 1, 12)}
    with segment.open("r+b") as file:
        for size in reversed(range(len(short))):
            file.truncate(size)
            whole = sum(end <= size for end in ends[1:])
            recording = Recording(segment)
            assert (len(list(recording.steps())), recording.damaged) == (whole, {})
            if size in near_an_end:
                result = replay(segment)
                assert (result.steps, result.mismatches) == (whole, 0)


@pytest.mark.parametrize("lost_bytes", [0, 100])
def test_zeros_left_by_a_power_cut_are_a_cut(short, segment, lost_bytes):
    segment.write_bytes(short[: len(short) - lost_bytes] + bytes(5000))
    result = replay(segment)
    assert (result.steps, result.cut, result.damaged) == (2 if lost_bytes else 3, [segment.name], {})


@settings(max_examples=150)
@given(st.data())
def test_a_changed_byte_is_never_believed(short, segment, data):
    changed = bytearray(short)
    changed[data.draw(st.integers(0, len(short) - 1))] ^= data.draw(st.integers(1, 255))
    segment.write_bytes(changed)
    result = replay(segment)
    assert (result.steps < 3, result.mismatches) == (True, 0)
    assert result.damaged or result.cut


@given(st.sampled_from([b"", MAGIC]), st.binary(max_size=200))
def test_arbitrary_bytes_are_no_recording(segment, start, data):
    segment.write_bytes(start + data)
    assert replay(segment).steps == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=200)
@given(st.data())
def test_nonsense_under_valid_checksums_never_crashes_replay(short, segment, data):
    records = records_of(short, segment)
    spoil(records, data)
    try:
        result = replay(rewrite(segment, records))
    except InputError:
        assert records[0]["version"] > VERSION
    else:
        assert result.steps == 3 or result.damaged


@pytest.mark.parametrize(
    ("tamper", "field"),
    [
        (lambda step: step["outcome"].update(current_a=step["outcome"]["current_a"] + 1e-6), "current_a"),
        (lambda step: step["outcome"]["engaged"].reverse(), "engaged"),
        (lambda step: step["outcome"].update(state="standby"), "state"),
        (lambda step: step["sent"][1].__setitem__(1, bytes(8)), "sent"),
        (lambda step: step["orders"][0].update(power_w=[31.0]), "request_w"),
    ],
)
def test_a_tampered_step_is_reported(short, segment, tamper, field):
    records = records_of(short, segment)
    tamper(records[3])
    result = replay(rewrite(segment, records))
    assert (result.steps, result.mismatches) == (3, 1)
    assert (result.first_mismatches[0].step, result.first_mismatches[0].field) == (2, field)


@pytest.mark.parametrize(
    ("more_w", "code", "verdict"), [(0, 0, "decide alike"), (1, 1, "decides differently")]
)
def test_replay_says_when_another_version_recorded(short, segment, more_w, code, verdict):
    records = records_of(short, segment)
    assert "another version" not in packrank("replay", segment).stdout
    records[0]["build"] = "0.0.9+cafe"
    records[3]["outcome"]["power_w"] += more_w
    last_line = packrank("replay", rewrite(segment, records), code=code).stdout.splitlines()[-1]
    assert last_line.startswith("Made by another version of packrank: 0.0.9+cafe")
    assert verdict in last_line


def test_replay_says_when_this_version_disagrees_with_itself(short, segment):
    records = records_of(short, segment)
    records[3]["outcome"]["power_w"] += 1
    release = packrank("--version").stdout.split()[-1]
    last_line = packrank("replay", rewrite(segment, records), code=1).stdout.splitlines()[-1]
    assert last_line.startswith(f"Made by this version of packrank, {release}+")


def test_a_newer_format_is_refused(short, segment):
    records = records_of(short, segment)
    records[0]["version"] = VERSION + 1
    with pytest.raises(InputError, match=f"format {VERSION + 1}, by a newer packrank"):
        replay(rewrite(segment, records))


def test_a_version_1_recording_always_opens():
    steps = list(read_steps(VERSION_1))
    assert [step.number for step in steps] == list(range(20))
    assert (steps[4].outcome["state"], steps[4].outcome["request_w"]) == ("running", 30.0)
    assert steps[4].pack["soc"][0] == 0.5
    result = replay(VERSION_1)
    assert (result.steps, result.damaged) == (20, {})
    assert not [mismatch for mismatch in result.first_mismatches if mismatch.field == "step"]


def test_the_oldest_segments_go_and_other_files_stay(tmp_path):
    (tmp_path / "notes.prec").write_text("mine")
    wired = Wired(small_config({"service.recorder.max_mb": 1}), Start())
    noise = [frame for frame in wired.bench.sent[:1] for _ in range(1000)]
    recorder = record(tmp_path, wired, lambda wired: wired.run(100, inbound=lambda frames: noise + frames))
    segments = list_segments(tmp_path)
    assert 700_000 < sum(path.stat().st_size for path in segments) <= 1_000_000
    assert (tmp_path / "notes.prec").read_text() == "mine"
    result = replay(tmp_path)
    assert (result.steps < 100, result.mismatches, recorder.dropped) == (True, 0, 0)
    assert list(read_steps(tmp_path))[-1].number == 99


def test_a_full_disk_drops_steps_and_causes_no_mismatch(tmp_path):
    wired, medium = Wired(start=CONNECTED), Disk()
    with Recorder(tmp_path, wired.gateway, opener=medium) as recorder:
        wired.after_step = recorder.record
        for number in range(50):
            medium.full = 5 <= number < 25
            wired.step(Power((10.0 + number,), 1.0))
            assert recorder.drain(30)
            if number == 20:
                assert recorder.error == "No space left on device"
    result = replay(tmp_path)
    assert (result.segments, result.mismatches, result.damaged, recorder.error) == (2, 0, {}, None)
    assert 20 <= result.dropped_steps == recorder.dropped == 50 - result.steps < 35


def test_a_stalled_disk_holds_up_no_step(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MAX_BACKLOG_BYTES", 8000)
    wired, medium = Wired(start=CONNECTED), Disk()
    with Recorder(tmp_path, wired.gateway, opener=medium) as recorder:
        wired.after_step = recorder.record
        medium.moving.clear()
        wired.run(30, Power((30.0,), 1.0))
        medium.moving.set()
        assert recorder.drain(30)
        wired.run(2, Power((-30.0,), 1.0))
    result = replay(tmp_path)
    assert (result.segments, result.mismatches) == (2, 0)
    assert 15 < result.dropped_steps == recorder.dropped == 32 - result.steps


def test_a_lossless_recorder_says_when_it_cannot_write(tmp_path):
    medium = Disk()
    medium.full = True
    with pytest.raises(InputError, match="cannot record: No space left"):
        record(tmp_path, Wired(), Wired.step, lossless=True, opener=medium)
