"""The fields of a column of dates, without matching each cell.

A million dates have a few *shapes*: their texts, with every digit the same. Each shape is matched
once, with a stand-in for each digit that tells its place. The fields are then sums over columns of
the cells' characters.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Integers

CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,4})?"
    r"\s*(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<past>\d\d)?)?(?:\s*(?:\[.*\]|\(.*\)|utc))?"
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<a>\d{4}|\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*(?P<b>\d\d?|[a-z]{3,9})"
    rf"(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{{4}}|\d\d?)(?:(?:t|_|,?\s+(?:at\s+)?){CLOCK}|z)?"
)
_LONGEST = 100  # characters
# Unicode's mathematical digits are fifty in a row, and \d matches them all.
_STAND_INS = "".join(chr(0x1D7CE + k) for k in range(50))
_ZERO = ord("0")
_BLOCK = 4096  # cells, to stay in the cache


def match(text: str) -> re.Match[str] | None:
    """The groups a, b and c are the parts of the date, in the order written."""
    text = " ".join(text.lower().replace("\N{MINUS SIGN}", "-").split())
    if re.match(r"\d{8}", text):
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=$|[t _]|\d{6}$)", r"\1-\2-\3t", text)
        text = re.sub(r"t[t _]?(\d\d)(\d\d)(\d\d)?(?![\d:])", r"t\1:\2:\3", text)
        text = re.sub(r"t$|:(?!\d)|(?<=t)[t _]", "", text)
    return _DATE.fullmatch(text)


def _characters(values: pd.Series) -> Any:
    """As (cell, place), padded with zeros."""
    if (bytes_ := _in_arrow(values)) is not None:
        return bytes_
    texts = values.astype(object).where(values.notna(), "").astype(str)
    if texts.str.len().max() > _LONGEST:
        texts = texts.str[:_LONGEST]
    cells = texts.to_numpy(object)
    try:
        fixed = cells.astype("S")
    except UnicodeEncodeError:
        fixed = cells.astype("U")
    unit = np.dtype(np.uint8 if fixed.dtype.kind == "S" else np.uint32)
    return fixed.view(unit).reshape(len(cells), fixed.itemsize // unit.itemsize)


def _in_arrow(values: pd.Series) -> Any:
    """If Arrow holds them, and they are ASCII of one length, its own bytes."""
    if not str(getattr(values.dtype, "storage", "")).startswith("pyarrow") or values.hasnans:
        return None
    import pyarrow

    array = pyarrow.chunked_array(pyarrow.array(values)).combine_chunks()
    if array.type != pyarrow.large_string() or not len(array):
        return None
    _, offsets, data = array.buffers()
    offsets = np.frombuffer(offsets, np.int64)[array.offset :][: len(array) + 1]
    lengths = np.diff(offsets)
    if not 0 < lengths.min() == lengths.max() <= _LONGEST:
        return None
    characters = np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]]
    return characters.reshape(len(array), -1) if characters.max() < 128 else None


def _shapes(characters: Any) -> Any:
    kind = characters.dtype.type
    digits = characters - kind(_ZERO)
    return characters - digits * (digits < 10)


def _kinds(characters: Any) -> Integers:
    """For each cell, the number of its shape."""
    first = np.tile(_shapes(characters[:1]), (_BLOCK, 1))
    blocks = np.split(characters, range(_BLOCK, len(characters), _BLOCK))
    if all(np.array_equal(_shapes(block), first[: len(block)]) for block in blocks):
        return np.zeros(len(characters), int)
    shapes = _shapes(characters)
    weights = np.random.default_rng(0).integers(2**63, size=shapes.shape[1], dtype=np.uint64)
    kinds = pd.factorize(np.einsum("cp,p->c", shapes, weights))[0]
    examples = np.zeros(kinds.max() + 1, int)
    examples[kinds] = np.arange(len(kinds))
    if np.array_equal(shapes, shapes[examples[kinds]]):
        return kinds
    return pd.factorize(shapes.view(f"S{shapes[0].nbytes}").ravel())[0]  # two had one hash


class DateFields:
    """Each cell's fields, by the names of the pattern's groups."""

    def __init__(self, values: pd.Series) -> None:
        self._characters = _characters(values)
        self._kinds = _kinds(self._characters)
        self._rows: list[Any] = [slice(None)][: len(values)]
        if self._kinds.any():
            order = np.argsort(
                self._kinds.astype(np.min_scalar_type(self._kinds.max())), kind="stable"
            )
            self._rows = np.split(order, np.cumsum(np.bincount(self._kinds))[:-1])
        self._places = []
        self._matches = []
        blanks = []
        for rows in self._rows:
            first = 0 if isinstance(rows, slice) else rows[0]
            letters = [chr(code) for code in _shapes(self._characters[first]) if code]
            places = [k for k, letter in enumerate(letters) if letter == "0"]
            foreign = any(letter.isdecimal() and letter != "0" for letter in letters)
            for place, stand_in in zip(places, _STAND_INS, strict=False):
                letters[place] = stand_in
            usable = not foreign and len(places) <= len(_STAND_INS)
            self._places.append(places)
            self._matches.append(match("".join(letters)) if usable else None)
            blanks.append(not "".join(letters).strip())
        self.filled = ~np.array(blanks, bool)[self._kinds]
        self.matched = np.array([bool(each) for each in self._matches], bool)[self._kinds]

    def each(self, name: str, meaning: Any) -> Any:
        """`meaning` of a field's text, which is "" if it is absent. Its digits are stand-ins."""
        found = [meaning((each[name] if each else None) or "") for each in self._matches]
        return np.array(found)[self._kinds]

    def number(self, name: str) -> Floats:
        """NaN where the field is absent, or is a word."""
        found = np.full(len(self._kinds), np.nan)
        for rows, places, each in zip(self._rows, self._places, self._matches, strict=True):
            if not (each and each[name] and each[name][0] in _STAND_INS):
                continue
            whole, _, fraction = each[name].replace(",", ".").partition(".")
            total: Any = np.zeros(1, np.int16 if len(whole + fraction) <= 4 else float)
            for stand_in in whole + fraction:
                digit = self._characters[rows, places[_STAND_INS.index(stand_in)]] - _ZERO
                total = 10 * total + digit
            found[rows] = total / 10.0 ** len(fraction)
        return found
