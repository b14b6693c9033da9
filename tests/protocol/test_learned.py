"""What the estimator has learned, on its way to the gateway."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.estimator.flaws import KINDS, Flaw
from firmware_bridge.protocol import Learned, Replacement, StateAssembler, StateEncoder, optional_ids
from firmware_bridge.protocol import learned as codec
from firmware_bridge.protocol.layout import message
from tests.firmware.values import state
from tests.protocol.test_codec import by_cantools

FLAWS = (Flaw(1, "resistance", 0.00204), Flaw(1, "voltage_offset", -0.0199), Flaw(None, "description", 0.031))


def knowing(cells, flaws=FLAWS, **more):
    rows = np.linspace(0.5, 9.0, cells), np.linspace(0.001, 0.2, cells), np.arange(cells) % 3 - 1.0
    return replace(state(cells), soc_sigma=np.full(cells, 0.01), learned=Learned(*rows, flaws, **more))


class Bus:
    def __init__(self, sender=7):
        self.encoder, self.assembler, self.sent = StateEncoder(sender), StateAssembler(), []

    def carry(self, value, sets=1, keep=lambda frame: True):
        for _ in range(sets):
            self.sent.append(self.encoder.encode(value))
            heard = self.assembler.latest(filter(keep, self.sent[-1]))
        return heard.learned


def not_learned(frame):
    return frame.can_id not in optional_ids("Learned")


@pytest.mark.parametrize("cells", [2, 8, 16, 200, 512])
def test_all_of_it_arrives_beside_unchanged_sets_and_adds_little(cells):
    bus, sent = Bus(), knowing(cells, replaced=Replacement(1, 65535), unsaved=True)
    heard = bus.carry(sent, 64)
    np.testing.assert_allclose(heard.resistance, sent.learned.resistance, atol=0.00251)
    np.testing.assert_allclose(heard.soh_sigma, sent.learned.soh_sigma, atol=0.00051)
    assert heard.wanted_end.tolist() == sent.learned.wanted_end.tolist()
    assert (heard.flaws, heard.replaced, heard.unsaved) == (FLAWS, (1, 65535), True)
    assert heard.joint_ohm.tolist() == [0, 0.00204] + [0] * (cells - 2)

    plain = StateEncoder(7).encode(replace(sent, learned=None))
    assert list(filter(not_learned, bus.sent[0])) == plain
    added = [len(frames) - sum(map(not_learned, frames)) for frames in bus.sent]
    assert max(added) <= 12
    assert sum(added) < 0.05 * sum(map(len, bus.sent))


def test_the_dbc_reads_it_alike_and_names_each_kind():
    items = by_cantools(StateEncoder().encode(knowing(2)))["LearnedItem"]
    assert [(item["Digits"], item["Exponent"]) for item in items] == [
        (0, 0),
        (204, -5),
        (-199, -4),
        (310, -4),
    ]
    assert list(message("LearnedItem")["Flaw"].names.values()) == ["none", *KINDS]


@settings(max_examples=40, derandomize=True)
@given(st.floats(1e-9, 9e5), st.sampled_from([-1, 1]))
def test_a_figure_keeps_three_digits(size, sign):
    (flaw,) = Bus().carry(knowing(2, (Flaw(0, "self_discharge", sign * size),))).flaws
    assert flaw.figure == pytest.approx(sign * size, rel=0.0051)


def test_every_cell_may_have_every_flaw():
    flaws = tuple(Flaw(cell, kind, 0.5) for kind in KINDS for cell in range(12))
    assert Bus().carry(knowing(12, flaws), 12).flaws == flaws


def test_news_goes_at_once_and_a_flaw_that_has_gone_is_withdrawn():
    bus = Bus()
    before = bus.carry(knowing(6), 3)
    assert bus.carry(knowing(6)) is before
    assert bus.carry(knowing(6, FLAWS[1:2])).flaws == FLAWS[1:2]


@pytest.mark.parametrize("cells", [16, 200])
def test_a_newcomer_has_nothing_until_it_has_heard_of_every_cell(cells):
    bus, sent = Bus(), knowing(cells, ())
    assert bus.carry(sent, keep=not_learned) is None
    assert bus.carry(sent) is None
    assert bus.carry(sent, codec.sets_to_hear(cells) - 1) is not None


def test_another_node_does_not_inherit_it():
    bus = Bus()
    assert bus.carry(knowing(4))
    bus.encoder = StateEncoder(8)
    assert bus.carry(state(4)) is None
    assert bus.carry(knowing(4, ())).flaws == ()


def test_figures_that_are_missing_become_harmless_ones():
    unknown = np.full(2, np.nan)
    flaw = Flaw(0, "resistance", np.nan)
    heard = Bus().carry(replace(state(2), learned=Learned(unknown, unknown, unknown, (flaw,))))
    rows = [heard.resistance, heard.soh_sigma, heard.wanted_end, heard.joint_ohm]
    assert [row[0] for row in rows] == [1.0, 0.51, 0.0, 0.0]


def test_a_kind_from_a_later_node_is_passed_over(monkeypatch):
    monkeypatch.setitem(codec._CODES, "swelling", 31)
    assert Bus().carry(knowing(4, (Flaw(2, "swelling", 1.0), *FLAWS))).flaws == FLAWS


def test_it_survives_a_snapshot_in_the_middle_of_a_round():
    bus, sent = Bus(), knowing(16)
    assert bus.carry(sent) is None
    snapshot, bus.assembler = msgpack.packb(bus.assembler.snapshot()), StateAssembler()
    bus.assembler.restore(msgpack.unpackb(snapshot))
    assert bus.carry(sent).flaws == FLAWS
