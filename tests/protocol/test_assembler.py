"""Assemblers on a bad bus."""

import random
import zlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.protocol import (
    CommandAssembler,
    Frame,
    PowerRequest,
    Rejection,
    RequestAssembler,
    RequestEncoder,
    StateAssembler,
    StateEncoder,
    StatusAssembler,
    StatusEncoder,
    can_ids,
)
from tests.firmware.values import STATUS, state

ASSEMBLERS = [CommandAssembler, RequestAssembler, StateAssembler, StatusAssembler]


def request(number):
    return PowerRequest((float(number), number + 0.25, number + 0.5))


def request_sets(count, sender=1):
    encoder = RequestEncoder(sender)
    return [encoder.encode(request(number)) for number in range(count)]


def yielded(assembler, frames):
    return [value for frame in frames if (value := assembler.feed(frame)) is not None]


def resealed(frames, place, change):
    """A set with one word changed and a CRC to match, as another implementation might send it."""
    words = [frame.data for frame in frames]
    words[place] = change(int.from_bytes(words[place], "little")).to_bytes(8, "little")
    words[-1] = words[-1][:4] + zlib.crc32(b"".join(words)[:-4]).to_bytes(4, "little")
    return [Frame(frame.can_id, data) for frame, data in zip(frames, words, strict=True)]


@given(st.permutations(range(10)))
def test_two_sets_in_any_order_yield_the_newer_last(order):
    frames = [frame for frames in request_sets(2) for frame in frames]
    assert yielded(RequestAssembler(), [frames[i] for i in order]) in ([request(1)], [request(0), request(1)])


@pytest.mark.parametrize("seed", range(20))
def test_loss_repeats_and_delay_yield_only_what_was_sent_and_in_order(seed):
    draw, sets = random.Random(seed), request_sets(116)
    arrivals = [
        (number + draw.choice([0.5] * 20 + [3, 17]) * draw.random(), frame)
        for number, frames in enumerate(sets[16:-1])
        for frame in frames
        for _ in range(draw.choice([0, 1, 1, 1, 1, 1, 1, 2]))
    ]
    values = yielded(RequestAssembler(), [frame for _, frame in sorted(arrivals)] + sets[-1])
    numbers = [int(value.power_w[0]) for value in values]
    assert values == [request(number) for number in sorted(set(numbers))]
    assert len(values) > 20
    assert numbers[-1] == 115


def test_a_leftover_with_the_same_tag_neither_completes_nor_blocks_a_set():
    sets, assembler = request_sets(17), RequestAssembler()
    assert not yielded(assembler, [sets[0][2], *sets[16][:2], *sets[16][3:]])
    assert assembler.rejected == {Rejection.CRC: 1}
    assert assembler.feed(sets[16][2]) == request(16)


@given(
    st.lists(
        st.builds(Frame, st.sampled_from(sorted(can_ids())), st.binary(min_size=7, max_size=9), st.booleans())
    )
)
def test_arbitrary_frames_yield_nothing(frames):
    assert not any(yielded(assembler(), frames) for assembler in ASSEMBLERS)


def test_memory_is_bounded_under_a_flood():
    draw, assembler = random.Random(0), StateAssembler()
    for _ in range(20_000):
        assembler.feed(
            Frame(
                draw.randint(0x140, 0x144),
                bytes([draw.randrange(16) << 4 | draw.randrange(4)]) + draw.randbytes(7),
            )
        )
    for sender in range(100):
        assert assembler.latest(StateEncoder(sender).encode(state(20)))
    held, (senders, *_), *_ = assembler.snapshot()
    assert len(held) <= 4 * len(StateEncoder().encode(state(512)))
    assert len(senders) == 4


def test_each_rejection_is_counted_by_name():
    sets, assembler = request_sets(8), RequestAssembler()
    frames = [
        *sets[0],
        *sets[0],
        sets[1][0]._replace(data=b"short"),
        sets[1][1],
        sets[1][1],
        *resealed(sets[5], 0, lambda word: word ^ 3 << 58),
        *resealed(sets[6], 0, lambda word: word | 1 << 57),
        Frame(0x7FF, bytes(8)),
    ]
    assert yielded(assembler, frames) == [request(0)]
    assert assembler.rejected == dict.fromkeys(
        ["stale", "length", "repeat", "incomplete", "version", "count"], 1
    )


def test_a_pack_of_another_size_is_named():
    encoder, assembler = StateEncoder(), StateAssembler(20)
    assert assembler.latest(encoder.encode(state(16))) is None
    assert (assembler.other_cell_count, assembler.rejected) == (16, {Rejection.CELL_COUNT: 1})
    assert assembler.latest(encoder.encode(state(20)))
    assert assembler.other_cell_count is None


def test_a_sender_is_fresh_again_after_a_long_outage():
    encoder, assembler = RequestEncoder(), RequestAssembler()
    assembler.latest(encoder.encode(request(0)))
    encoder.counter += 20 * 3600 * 24 * 365
    assert assembler.latest(encoder.encode(request(1))) == request(1)


def test_a_replay_from_the_start_is_no_restart_while_the_sender_lives():
    sets, assembler = request_sets(30), RequestAssembler()
    frames = [frame for number in range(10) for frame in sets[20 + number] + sets[number]]
    assert yielded(assembler, frames) == [request(number) for number in range(20, 30)]


def test_a_name_from_a_later_release_decodes_as_unknown():
    frames = resealed(StatusEncoder().encode(STATUS), -1, lambda word: word | 0xF0)
    assert StatusAssembler().latest(frames).state == "unknown"


def test_a_restored_assembler_carries_on_as_the_original_does():
    sets = request_sets(9)
    frames = [frame for number in (5, 6, 6, 0, 1, 2, 3) for frame in sets[number][::-1]]
    for cut in range(len(frames)):
        original, restored = RequestAssembler(), RequestAssembler()
        original.latest(frames[:cut])
        restored.restore(msgpack.unpackb(msgpack.packb(original.snapshot())))
        assert yielded(restored, frames[cut:]) == yielded(original, frames[cut:])
