import codecs
import os
import threading

import pytest

from firmware_bridge.errors import InputError
from firmware_bridge.inputs import text
from firmware_bridge.inputs.text import quoted, read_text

TEXT = "Zelle;Temperatur (°C)\n1;25\n"


@pytest.mark.parametrize(
    "data",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        codecs.BOM_UTF8 * 2 + TEXT.encode(),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\r\r\n")),
        TEXT.encode() + b"\x1a\0\0",
    ],
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0rest", "save the sheet as CSV"),
        (b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\x03", "binary data"),
        (TEXT.encode("utf-16")[:-1], "cut off"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, data, cause):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "f")


def test_a_missing_file_and_a_folder_are_bad_input(tmp_path):
    with pytest.raises(InputError, match="nothing: No such file"):
        read_text(tmp_path / "nothing")
    with pytest.raises(InputError, match="Is a directory"):
        read_text(tmp_path)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "f").open("wb") as file:
        file.truncate((256 << 20) + 1)
    with pytest.raises(InputError, match="256 MB"):
        read_text(tmp_path / "f")


def test_the_limit_holds_for_a_pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_MEGABYTES", 1)
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=(b"1" * (2 << 20),))
    writer.start()
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_text(pipe)
    writer.join()


def test_quoted_text_cannot_steer_a_terminal():
    assert quoted("\x1b[2J") == r"'\x1b[2J'"
    assert len(quoted("x" * 1000)) < 50
