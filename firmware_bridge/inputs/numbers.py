"""Numbers as spreadsheets print them: either decimal mark, grouped digits, a unit behind."""

import math
import re
import unicodedata
from array import array

import numpy as np

from firmware_bridge.arrays import Floats

_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[.,]?\d(?:[\d.,]|[ '](?=\d{3}))*)(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<minus>-?) ?(?P<unit>(?:[%°]|[^\W\d_])[^\d]*)?"
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
"""1.234 and 1,234 are each a little over one in some countries and over a thousand in others."""
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:_\d{2,3})*_\d{3}")
_NO_READING = ("", "unavailable", "unknown", "undefined", "null")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})


def plain(field: str) -> str:
    """A field without padding, typographic characters, or the marks that keep it text in a spreadsheet."""
    return unicodedata.normalize("NFKC", field.replace("º", "°")).translate(_TYPOGRAPHY).strip(" \t'\"=")


def unit_behind(field: str) -> str:
    """The "kW" of "1.3 kW"; empty if the field has none, or is no number."""
    match = _NUMBER.fullmatch(plain(field))
    return (match["unit"] or "") if match else ""


class Numbers:
    """Collects one column, with what it reveals of the file's decimal mark."""

    def __init__(self) -> None:
        self._values = array("d")
        self.marks: dict[str, int] = {}
        """Each decimal mark seen beyond doubt, with the first row that shows it."""
        self.doubtful = {".": array("q"), ",": array("q")}
        """Rows whose one mark may group thousands instead."""
        self.units: dict[str, array[int]] = {}
        """Each unit written behind a number, with its rows. The key "" says that some row has none."""

    def add(self, field: str) -> None:
        """Take the next row's field, or raise ValueError with the cause."""
        if "" in self.units and "_" not in field and ("." in self.marks or "." not in field):
            try:  # Nearly every field of a long file ends here.
                value = float(field)
            except ValueError:
                value = math.nan
            if math.isfinite(value):
                self._values.append(value)
                return
        self._values.append(self._parse(plain(field)))

    def add_or_skip(self, field: str) -> None:
        """Take the next row's field, or NaN for one that is no number."""
        try:
            self.add(field)
        except ValueError:
            self._values.append(math.nan)

    def add_if_any(self, field: str) -> None:
        """Like `add`, but take NaN for a field that says that there was no reading."""
        try:
            self.add(field)
        except ValueError:
            if plain(field).lower() not in _NO_READING:
                raise
            self._values.append(math.nan)

    def values(self, decimal_mark: str) -> Floats:
        """The column, once the file's decimal mark is known."""
        values = np.array(self._values)
        thousands = np.array(self.doubtful["," if decimal_mark == "." else "."], dtype=np.intp)
        values[thousands] = np.round(values[thousands] * 1000)
        return values

    def _parse(self, text: str) -> float:
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        match = _NUMBER.fullmatch(text)
        if not match or (match["sign"] and match["minus"]):
            raise ValueError("is not a number")
        row, digits = len(self._values), match["digits"]
        if not match["exponent"] and _EITHER_WAY.fullmatch(digits):
            self.doubtful[digits[-4]].append(row)
            digits = digits.replace(",", ".")
        elif not digits.isdecimal():
            digits = self._ungroup(digits, row)
        value = float(match["sign"] + match["minus"] + digits + (match["exponent"] or ""))
        if not math.isfinite(value):
            raise ValueError("is too large")
        self.units.setdefault(match["unit"] or "", array("q")).append(row)
        return value

    def _ungroup(self, digits: str, row: int) -> str:
        whole, fraction = digits, ""
        if marks := re.findall("[.,]", digits):
            mark = marks[-1]
            if marks.count(mark) > 1:
                mark = "," if mark == "." else "."
            if mark in marks:
                whole, _, fraction = digits.partition(mark)
            self.marks.setdefault(mark, row)
        whole = re.sub("[., ']", "_", whole)
        if ("_" in whole and not _GROUPED.fullmatch(whole)) or (fraction and not fraction.isdecimal()):
            raise ValueError("is not a number")
        return f"{whole.replace('_', '')}.{fraction}"
