import csv
import io
import json
from pathlib import Path

import can
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.recorder import read_steps
from controller.recorder.segment import MAGIC, pack_record, read_records

RECORDING = Path(__file__).parents[1] / "data" / "recording-v1"


def packrank(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def altered(folder, **outcome):
    records = list(read_records(RECORDING / "00000001.prec"))[:2]
    records[1]["outcome"].update(outcome)
    (folder / "00000001.prec").write_bytes(MAGIC + b"".join(map(pack_record, records)))
    return folder


def test_the_table_has_a_row_for_each_step():
    rows = list(csv.DictReader(io.StringIO(packrank("export", RECORDING).stdout)))
    assert len(rows) == 20
    expected = {
        "time_s": "5.0",
        "state": "degraded",
        "request_w": "-20.0",
        "excluded": "3",
        "on_3": "0",
        "soc_6": "0.505",
    }
    assert expected.items() <= rows[5].items()


@pytest.mark.parametrize("name", ["a.asc", "a.blf", "a.log", "a.trc", "a.csv"])
def test_python_can_reads_the_frames_back(tmp_path, name):
    assert packrank("export", "--frames", RECORDING, tmp_path / name).exit_code == 0
    frames = [
        frame
        for step in read_steps(RECORDING)
        for frame in [*step.inputs.frames, *((0, f) for f in step.sent)]
    ]
    with can.LogReader(tmp_path / name) as reader:
        assert [(message.arbitration_id, message.data) for message in reader] == [
            frame[:2] for _, frame in frames
        ]
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_file_is_replaced_only_by_force(tmp_path):
    target = tmp_path / "steps.csv"
    target.write_text("mine")
    assert (packrank("export", RECORDING, target).exit_code, target.read_text()) == (2, "mine")
    assert packrank("export", "--force", RECORDING, target).stderr == "wrote 20 steps\n"
    assert packrank("export", RECORDING, tmp_path / "steps.xlsx").exit_code == 2
    assert packrank("export", RECORDING, tmp_path / "missing" / "steps.csv").exit_code == 2


def test_text_in_a_recording_stays_text(tmp_path):
    folder = altered(tmp_path, state="=1+1\x1b[2J")
    (row,) = csv.DictReader(io.StringIO(packrank("export", folder).stdout))
    assert row["state"] == r"'=1+1\x1b[2J"
    assert r"state was '=1+1\x1b[2J', now 'starting'" in packrank("replay", folder).stdout


def test_replay_exits_1_on_a_mismatch_and_2_without_a_recording(tmp_path):
    assert "holds no recording" in packrank("replay", tmp_path).stderr
    assert packrank("replay", tmp_path / "missing").exit_code == 2
    assert packrank("replay", altered(tmp_path)).exit_code == 0
    result = packrank("replay", "--json", altered(tmp_path, current_a=1.0))
    assert (result.exit_code, json.loads(result.stdout)["mismatches"]) == (1, 1)
