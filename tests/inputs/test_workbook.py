import sys
import zipfile
from datetime import datetime, time, timedelta

import pytest
from openpyxl import Workbook

from firmware_bridge.errors import InputError
from firmware_bridge.inputs import workbook
from firmware_bridge.inputs.ocv import read_ocv
from firmware_bridge.inputs.series import read_power

HEADER = ("Time (s)", "Power (W)")
TABLE = [HEADER, (0, 1.234), (1, -3), (2, 1500)]


@pytest.fixture
def save(tmp_path):
    def save(formats=(), **sheets):
        book = Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            for name, form in dict(formats).items():
                sheet[name].number_format = form
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    "rows",
    [
        TABLE,
        [("Rig 3",), (), (None, "Time\n(s)", "Power (W)", 'A "note'), *((None, *row) for row in TABLE[1:])],
        [HEADER, ("0", 1.234), ("1", "-3"), (2, "1500"), ("Total", "=SUM(B2:B4)")],
        [("Time", "Power (W)"), *((time(0, 0, s), watts) for s, watts in TABLE[1:])],
        [("Time", "Power (W)"), *((timedelta(seconds=86399 + s), watts) for s, watts in TABLE[1:])],
        [
            ("Time", "Power (W)"),
            *((datetime(2025, 1, 31, 23, 59, 59) + timedelta(seconds=s), watts) for s, watts in TABLE[1:]),
        ],
    ],
)
def test_a_sheet_reads_as_its_csv_would(save, rows):
    assert read_power(save(Info=[("Made by", "me")], Data=rows), 1.0).tolist() == [1.234, -3, 1500]


@pytest.mark.parametrize("heading", ["SOC", "SOC (%)"])
def test_cells_shown_as_percent(save, heading):
    path = save({"A2": "0%", "A3": "0.0%"}, OCV=[(heading, "OCV (V)"), (0, 3.0), (1, 4.2)])
    assert read_ocv(path) == ((0, 3.0), (1, 4.2))


def test_of_two_such_sheets_one_must_be_named(save):
    path = save(Summer=TABLE, Winter=[HEADER, (0, 7), (1, "#DIV/0!")], Spring=[HEADER, (0, 9)])
    with pytest.raises(InputError, match=r"could each be meant; name one, as 'book\.xlsx#Summer'"):
        read_power(path, 1.0)
    assert read_power(path.with_name("book.xlsx#spring"), 1.0).tolist() == [9]
    with pytest.raises(InputError, match="#Winter:3: power '#DIV/0!' is not a number"):
        read_power(path.with_name("book.xlsx#Winter"), 1.0)
    with pytest.raises(InputError, match="no sheet 'Autumn', only 'Summer'"):
        read_power(path.with_name("book.xlsx#Autumn"), 1.0)


def test_a_cyclers_records_go_on_in_the_next_sheet_and_outweigh_its_statistics(save, monkeypatch):
    monkeypatch.setattr(workbook, "FULL_ROWS", 20)
    rows = [(k, k) for k in range(30)]
    path = save(
        Channel=[HEADER, *rows[:20]], Channel_2=[HEADER, *rows[20:]], Stats=[(*HEADER, "Ah"), (29, 1)]
    )
    assert read_power(path, 1.0).tolist() == list(range(30))


def test_what_cannot_be_read_is_named(save, monkeypatch):
    with pytest.raises(InputError, match=r"#Data:1: the header has no power column"):
        read_power(save(Empty=[], Data=[("Time (s)", "Rain"), (0, 1)]), 1.0)
    path = save(Data=TABLE)
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    with pytest.raises(InputError, match="the workbook is damaged"):
        read_power(path, 1.0)
    path.write_bytes(whole)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 << 20))
    monkeypatch.setattr(workbook, "MAX_MEGABYTES", 1)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        read_power(path, 1.0)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="-m pip install 'openpyxl"):
        read_power(path, 1.0)
