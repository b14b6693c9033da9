"""A 20-cell state set through packrank's codec, beside the same frames through cantools."""

import cantools
import pytest

from firmware_bridge.protocol import DBC_PATH, StateAssembler, StateEncoder
from tests.firmware.values import state

pytestmark = pytest.mark.benchmark(group="encode and decode a state set")


def test_packrank(benchmark):
    encoder, assembler, value = StateEncoder(), StateAssembler(), state(20)
    assert benchmark(lambda: assembler.latest(encoder.encode(value)))


def test_cantools_without_crc_or_assembly(benchmark):
    database = cantools.database.load_file(DBC_PATH)
    frames = [(database.get_message_by_frame_id(f.can_id), f.data) for f in StateEncoder().encode(state(20))]
    again = benchmark(lambda: [layout.encode(layout.decode(data), strict=False) for layout, data in frames])
    assert again == [data for _, data in frames]
