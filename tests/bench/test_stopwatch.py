import itertools

import pytest

from controller.control import planner
from controller.control.step import Controller
from controller.gateway import Gateway, Start
from hil.bench.hard import hard_states
from hil.bench.staging import inputs_for
from hil.bench.stopwatch import STAGES, Stopwatch, TimedGateway, attached


def test_an_inner_stage_is_not_charged_to_the_outer():
    now_s = [0.0]
    watch = Stopwatch(lambda: now_s[0])

    def spend(seconds, then=lambda: None):
        now_s[0] += seconds
        then()

    spend(1)
    watch.charging("solve", spend)(2, lambda: watch.charging("check", spend)(4))
    spend(8)
    spent = {stage: ms for stage, ms in watch.read_ms().items() if ms}
    assert spent == {"decode": 9000, "solve": 2000, "check": 4000, "total": 15000}


def test_every_stage_is_reached_and_the_command_is_the_plain_gateways(study_config):
    for state in hard_states(study_config, 1):
        plain = Gateway(state.config, Controller(state.config), start=Start(enabled=True, connected=True))
        with attached(Stopwatch(itertools.count().__next__)) as watch:
            gateway = TimedGateway(state.config, None, watch)
            frames = gateway.step(inputs_for(state)).frames
        assert all(gateway.spent_ms[stage] > 0 for stage in STAGES)
        assert frames == plain.step(inputs_for(state)).frames


def test_the_core_is_left_as_it_was_even_after_an_error():
    def parts():
        return planner.ranked, planner.checked

    def fail_while_attached():
        with attached(Stopwatch()):
            assert all(now is not then for now, then in zip(parts(), before, strict=True))
            raise KeyboardInterrupt

    before = parts()
    with pytest.raises(KeyboardInterrupt):
        fail_while_attached()
    assert parts() == before
