"""A user's own ranking: from Python, from a file, in simulated time and under a deadline."""

import json
import os
import sys

import numpy as np
import pytest

import packrank
from controller.recorder import read_steps
from controller.scoring import TimelyScorer, process, scorer_for
from controller.service.checks import check_score
from controller.service.trial import trial_state
from firmware_bridge.config.loader import override
from tests.api.test_controller import CELLS, RESTING, controller
from tests.gateway.harness import small_config
from tests.service.test_commands import eventually
from tests.service.test_commands import packrank as command

LAST_FIRST = np.arange(CELLS, dtype=float)
MINE = """
import os, time
from pathlib import Path
import numpy as np
from neighbour import SIGN

def last_first(pack):
    print("this is no part of the result")
    if 3 <= pack.time_s < 5:
        raise KeyError("lost")
    return SIGN * np.arange(len(pack.soc))

def obedient(pack):
    "The request says what to do."
    if pack.request_w == 1:
        os._exit(1)
    if pack.request_w == 2:
        time.sleep(0.21)
    while pack.request_w == 2 and not Path(__file__).with_name("go").exists():
        time.sleep(0.01)
    return pack.soc + os.getpid()
"""
STATE = trial_state(small_config())


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "neighbour.py").write_text("SIGN = 1")
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path / "mine.py"


def decide(score=None, **more):
    return controller().step(request_w=100.0, soc=0.6, soh=1.0, score=score, **RESTING | more)


@pytest.mark.parametrize("score", [LAST_FIRST, list(range(CELLS)), lambda pack: LAST_FIRST + pack.soc])
def test_the_cells_with_the_highest_scores_are_engaged(score):
    decision = decide(score)
    count = decision.engaged.sum()
    assert (0 < count < CELLS, decision.engaged[-count:].all(), decision.findings) == (True, True, ())
    assert not decide().engaged[-1]


def test_no_score_engages_a_cell_that_a_limit_keeps_out():
    assert not decide(LAST_FIRST, temperature_c=[25.0] * (CELLS - 1) + [50.0]).engaged[-1]


@pytest.mark.parametrize("objective", ["paper", "energy"])
def test_a_wild_score_breaks_no_limit(objective):
    rng = np.random.default_rng(0)
    config = override(packrank.load_config(), {"control.engine": "search", "control.objective": objective})
    summary = packrank.simulate(
        config,
        demand_w=[300.0] * 30 + [-100.0] * 10,
        soc=0.15,
        score=lambda pack: rng.uniform(-1, 1, CELLS) * 1e308,
    ).summary
    assert (summary["steps"], summary["violations"], summary["findings"]) == (40, {}, [])


def spoil(pack):
    pack.soc[:] = 0.0
    pack.engaged[:] = True
    raise RuntimeError("half\nway \udc80" + "x" * 9999)


@pytest.mark.parametrize(
    ("score", "said"),
    [
        (np.where(LAST_FIRST == 2, np.nan, 1.0), "gave nan for cell 3"),
        (lambda pack: [np.inf] * CELLS, "gave inf for cell 1"),
        (lambda pack: 1 / 0, "raised ZeroDivisionError: division by zero (test_score.py, line "),
        (lambda pack: sys.exit(), "raised SystemExit"),
        (lambda: LAST_FIRST, "takes 0 positional arguments"),
        (lambda pack: None, "gave NoneType, and not a number for each of 20 cells"),
        (lambda pack: ["1"] * CELLS, "gave list"),
        (lambda pack: 1.0, "gave a single number"),
        (lambda pack: LAST_FIRST[1:], "gave 19 numbers"),
        (spoil, "raised RuntimeError: half way ?xxx"),
    ],
)
def test_the_built_in_ranking_stands_in_for_a_score_that_fails(score, said):
    decision, plain = decide(score), decide()
    (finding,) = decision.findings
    assert (decision.engaged.tolist(), decision.current_a) == (plain.engaged.tolist(), plain.current_a)
    assert (finding.cell, finding.kind, said in finding.text, len(finding.text) < 450) == (
        None,
        "score",
        1,
        1,
    )


@pytest.mark.parametrize("score", [1.0, [1.0, 2.0], "soc"])
def test_numbers_that_are_not_one_for_each_cell_are_a_bad_argument(score):
    with pytest.raises(packrank.InputError, match=r"^score "):
        decide(score)


def test_a_simulation_uses_the_file_and_its_recording_replays_without_it(mine, capfd):
    folder = mine.parent
    command("init", folder)
    config = folder / "packrank.toml"
    text = config.read_text().replace(
        "[control.ranking]\n", '[control.ranking]\nscore = "mine.py:last_first"\n'
    )
    config.write_text(text)
    words = ("--config", config, "--engine=search", "--steps=8", "--json", "--record", folder / "flight")
    summary = json.loads(command("simulate", *words).stdout)
    assert (summary["steps"], [each["kind"] for each in summary["findings"]]) == (8, ["score"])
    assert "no part of the result" not in capfd.readouterr().out

    mine.write_text("open(__file__ + '.ran', 'w')")
    steps = list(read_steps(folder / "flight"))
    assert [step.scored.values is None for step in steps] == [3 <= second < 5 for second in range(8)]
    assert steps[0].scored.values.tolist() == LAST_FIRST.tolist()
    assert steps[3].scored.problem == "raised KeyError: 'lost' (mine.py, line 10)"
    result = json.loads(command("replay", "--json", folder / "flight").stdout)
    assert (result["steps"], result["mismatches"], list(folder.glob("*.ran"))) == (8, 0, [])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "mine.py:name cannot be loaded: No such file"),
        ("name = 3", "there is no function name in mine.py"),
        ("\ndef name(:", r"SyntaxError: .*mine.py, line 2"),
    ],
)
def test_a_score_that_cannot_be_loaded_is_refused_at_the_start(tmp_path, text, said):
    if text:
        (tmp_path / "mine.py").write_text(text)
    config = small_config({"control.ranking.score": f"{tmp_path}/mine.py:name"})
    with pytest.raises(packrank.InputError, match=f"^control.ranking.score: .*{said}"):
        packrank.Controller(config)
    if text is None:
        assert [each.verdict for each in check_score(config)] == ["failed"]


def ended(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    return False


def test_a_simulation_gives_up_a_score_that_hangs(mine, monkeypatch):
    scorer = scorer_for(small_config({"control.ranking.score": f"{mine}:obedient"}))
    assert scorer.score(STATE, [0.0], "w", 0.0).problem is None
    monkeypatch.setattr(process, "HUNG_S", 0.05)
    problems = {scorer.score(STATE, [request_w], "w", 0.0).problem for request_w in (2.0, 0.0)}
    assert problems == {"did not answer within 0.05 s, and is not called again"}


def test_the_service_waits_once_for_a_slow_score_and_takes_it_back_when_it_is_quick(mine, monkeypatch):
    scorer, waits, answer = TimelyScorer(f"{mine}:obedient", 0.2), [], process.Worker.answer
    monkeypatch.setattr(process.Worker, "answer", lambda self, s: waits.append(s) or answer(self, s))

    def score(request_w):
        return scorer.score(STATE, [request_w], "w", 0.0)

    assert {score(2.0).problem for _ in range(5)} == {"takes longer than the 200 ms that a step can wait"}
    mine.with_name("go").touch()
    eventually(lambda: scorer.tend() or scorer._slow)
    assert (score(0.0).values, sum(waits)) == (None, 0.2)
    eventually(lambda: score(0.0).values is not None)
    scorer.close()


def test_the_service_loads_a_score_again_after_a_crash_and_leaves_no_process(mine, monkeypatch):
    monkeypatch.setattr(process, "RESTART_S", 0.0)
    scorer = TimelyScorer(f"{mine}:obedient", 60.0)

    def worker():
        scorer.tend()
        values = scorer.score(STATE, [0.0], "w", 0.0).values
        return values is not None and int(values[0])

    first = worker()
    assert "has crashed" in scorer.score(STATE, [1.0], "w", 0.0).findings[0].text
    eventually(worker)
    second = worker()
    scorer.close()
    assert first != second
    eventually(lambda: ended(first) and ended(second))
