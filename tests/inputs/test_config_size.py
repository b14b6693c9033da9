"""A file within the limits of size and depth must not be able to fill the memory."""

import pytest

from firmware_bridge.config import loader
from firmware_bridge.errors import InputError


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "MAX_KEYS", 100)

    def read(text):
        (path := tmp_path / "many.toml").write_text(text)
        return loader.read_toml(path)[0]

    return read


@pytest.mark.parametrize(
    "line", ["k{}.a.b.c = 1", "[k{}.a.b.c]", "[[k{}.a . b.c]]", "k{} = {{a = 1, b.c = 2}}"]
)
def test_every_part_of_every_key_counts(read, line):
    assert len(read("\n".join(map(line.format, range(25))))) == 25
    with pytest.raises(InputError, match=r"many\.toml: there are more keys and tables than the limit of 100"):
        read("\n".join(map(line.format, range(26))))


def test_the_numbers_of_a_long_table_are_no_keys(read):
    assert len(read("ocv_table = [\n" + "    [0.5, 3.3],\n" * 1000 + "]")["ocv_table"]) == 1000
