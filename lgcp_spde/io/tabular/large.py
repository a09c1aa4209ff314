"""Large delimited files at the speed of pandas, whose parser would repair a bad one in silence.

The head is read in the careful way. One pass over the bytes then proves that every other line is a
whole row, and finds the columns that must stay text. Anything irregular is left to the careful way.
"""

import csv
import functools
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans
from lgcp_spde._util.compiled import compiled
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.threads import in_parallel
from lgcp_spde.io.tabular.delimited import from_text, unquoted
from lgcp_spde.io.tabular.labels import may_be_labels
from lgcp_spde.io.tabular.table import Table, Wanted

#: The bytes from which a file is large.
LARGE = 2_000_000
_HEAD = 100  # lines
_PIECES = 16
_WORDS = re.compile(r"(?i)^(?!true$|false$|[-+]?inf|nan?$).*([a-df-z:/]|\d-\d)")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NA|NaN|nan|")
_HEAD_BYTES = 2_000_000
# What a column's cells hold.
_LABEL, _PADDING, _QUOTE = range(3)


def from_large(
    data: bytes, path: FilePath, wanted: Wanted, decimal: str | None, on_disk: bool = False
) -> Table | None:
    """The table that `from_text` gives, with its numbers already read. None if it is irregular.

    `on_disk` says that the path holds these very bytes, from which pandas can read in parallel.
    """
    lines = data[:_HEAD_BYTES].split(b"\n", _HEAD)[:-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            texts = [line.decode("utf-8-sig").rstrip("\r") for line in lines]
            head = from_text(texts, path, wanted)
    except (InputError, UnicodeError, Warning):
        return None
    if head.cells.empty or head.separator == "\x1f" or len(set(head.names)) < len(head.names):
        return None
    above = lines[: head.cells.index[0] - 1]
    start = sum(len(line) + 1 for line in above)
    for quoting in [False, True] if head.separator in "\t|" else [True]:
        count, found = _survey(data, start, head.separator, quoting, len(head.names))
        if count:
            break
    else:
        return None
    at_most(count, MOST_EVENTS, f"{path} has {{}} lines", "Fit it in parts.")
    columns = head.cells.to_numpy().T
    as_text = np.array([not _are_numbers(cells) for cells in columns])
    as_text |= list(map(may_be_labels, head.names, columns))
    commas = decimal == "," or head.decimal_marks() == {","}  # then 1.234 is over a thousand
    as_text |= found[_LABEL] | commas | (found[_QUOTE] & (not quoting))
    direct = on_disk and all(line.strip() and line.count(b'"') % 2 == 0 for line in above)
    # pandas is quicker to find a column to be text than to be told so.
    worded = np.array([any(map(_WORDS.search, cells)) for cells in columns])
    for told in (as_text & ~worded, as_text):
        source = Path(path).absolute() if direct else io.BytesIO(data[start:])
        cells = _parse(source, len(above) * direct, head.separator, quoting, as_text, told)
        if cells is not None:
            break
    if cells is None or cells.shape != (count, len(head.names)):
        return None
    for k, column in cells.items():
        if column.dtype.kind not in "fi":
            column = column.fillna("").astype(str)
            column = column.str.strip() if found[_PADDING, k] else column
            cells[k] = column.map(unquoted) if found[_QUOTE, k] and not quoting else column
    cells.columns = head.cells.columns
    cells.index = pd.RangeIndex(len(above) + 1, len(above) + 1 + count, name="line")
    return Table(cells, path, separator=head.separator, headless=head.headless)


def _are_numbers(cells: Any) -> bool:
    """Whether pandas would read them as the careful way does."""
    long = any(re.fullmatch(r"[-+]?\d{16,}", cell) for cell in cells)
    worded = any(cells) and not any(re.search(r"\d", cell) for cell in cells)
    return all(map(_PLAIN.fullmatch, cells)) and not (long or worded)


def _parse(
    source: Any, skipped: int, separator: str, quoting: bool, as_text: Booleans, told: Booleans
) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                source,
                sep=r"\s+" if separator == " " else separator,
                header=None,
                skiprows=skipped,
                compression=None,
                dtype=dict.fromkeys(np.flatnonzero(told).tolist(), "str"),
                keep_default_na=False,
                na_values={k: ["", "NA", "NaN", "nan"] for k in np.flatnonzero(~as_text).tolist()},
                quoting=csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE,
                **_exactly(),
            )
    except (ValueError, OverflowError, pd.errors.DtypeWarning):
        return None
    numbers = [column.to_numpy() for _, column in cells.items() if column.dtype.kind in "fiu"]
    if any(max(np.fmax.reduce(each), -np.fmin.reduce(each)) >= 1e15 for each in numbers):
        return None  # they may be labels, which must keep every digit
    kinds = [pd.api.types.infer_dtype(column) for _, column in cells.items()]
    return cells if set(kinds) <= {"integer", "floating", "string", "empty"} else None


@functools.cache
def _exactly() -> dict[str, Any]:
    """The option, if this pandas needs one, by which it rounds numbers as Python does."""
    numbers = np.random.default_rng(0).random(200)
    read = pd.read_csv(io.StringIO("\n".join(map(repr, numbers.tolist()))), header=None)[0]
    return {} if (read == numbers).all() else {"float_precision": "round_trip"}


def _survey(
    data: bytes, start: int, separator: str, quoting: bool, width: int
) -> tuple[int, Booleans]:
    """The number of lines from `start`, or 0 if any is no row, and what each column holds."""
    end = len(data) - (len(data[-1000:]) - len(data[-1000:].rstrip(b"\r\n")))
    cuts = np.linspace(start, end, _PIECES + 1)[1:-1].astype(int)
    edges = np.unique([start, *(data.find(b"\n", cut, end) + 1 or end for cut in cuts), end])
    body = np.frombuffer(data, np.uint8)
    counts = np.zeros(len(edges) - 1, int)
    found = np.zeros((len(counts), 3, width), bool)

    def pieces(first: int, last: int) -> None:
        for k in range(first, last):
            own = found[k].copy()  # so that the threads share no line of the cache
            piece = body[edges[k] : edges[k + 1]]
            counts[k] = _bare_rows_in(piece, ord(separator), width)
            counts[k] = counts[k] or _rows_in(piece, ord(separator), quoting, own)
            found[k] = own

    in_parallel(pieces, len(counts), work=len(data))
    return int(counts.sum() * counts.all()), np.asarray(found.any(axis=0))


@compiled(nogil=True)
def _bare_rows_in(body: Any, separator: int, width: int) -> int:
    """The number of lines, if no cell has anything to mark, and there are separators for just so
    many rows. Otherwise 0. It has no branch at each cell, and so is four times as fast.

    A short row would then need a long one, which pandas refuses.
    """
    if separator == 32 or len(body) < 3 or body[0] <= 35 or body[0] == 60:
        return 0
    mark = np.uint8(separator)
    separators: Any = 0
    lines: Any = 0
    odd = body[0] == 48 and 48 <= body[1] <= 57
    for start in range(0, len(body) - 2, 240):
        block = body[start : start + 242]
        marks = np.uint8(0)
        ends = np.uint8(0)
        flags = np.uint8(0)
        for at in range(len(block) - 2):
            byte = block[at]
            after = block[at + 1]
            third = block[at + 2]
            edge = (byte == mark) | (byte == 10)
            marks = np.uint8(marks + (byte == mark))
            ends = np.uint8(ends + (byte == 10))
            zero = (after == 48) & (third >= 48) & (third <= 57)
            padded = (edge & ((after == 32) | (after == 43))) | (
                (byte == 32) & ((after == mark) | (after < 14))
            )
            begun = (byte == 10) & ((after <= 35) | (after == 60) | (after == mark))
            rare = (byte == 34) | (byte == 0) | (byte >= 128) | ((byte == 13) & (after != 10))
            flags |= np.uint8((edge & zero) | padded | begun | rare)
        separators += marks
        lines += ends
        if flags:
            return 0
    for byte in body[-2:]:
        separators += byte == separator
        odd |= byte == 34 or byte == 32 or byte >= 128
    return lines + 1 if separators == (lines + 1) * (width - 1) and not odd else 0


@compiled(nogil=True)
def _rows_in(body: Any, separator: int, quoting: bool, found: Any) -> int:
    """The number of lines, or 0 unless each is a row with a cell for each column of `found`."""
    size = len(body)
    spaced = separator == 32
    lines = 0
    at = 0
    while at < size:
        column = 0
        filled = False
        while True:
            while spaced and at < size and (body[at] == 32 or body[at] == 9):
                at += 1
            if spaced and (at == size or body[at] == 10 or body[at] == 13):
                break
            start = at
            at = _cell_end(body, at, separator, quoting)
            if at < 0 or column == found.shape[1]:
                return 0
            if not _note(body, start, at, quoting, found, column):
                return 0
            filled |= at > start
            column += 1
            if at == size or body[at] == 10 or body[at] == 13:
                break
            at += 1
        if column != found.shape[1] or not filled:
            return 0
        if at < size and body[at] == 13:
            at += 1
        if at < size and body[at] != 10:
            return 0
        at += 1
        lines += 1
    return lines


@compiled(nogil=True, inline="always")
def _cell_end(body: Any, at: int, separator: int, quoting: bool) -> int:
    """Where the cell ends, or -1 if it holds a zero, or has quotes that do not enclose it."""
    size = len(body)
    quoted = quoting and at < size and body[at] == 34
    if not quoted:
        while at < size and (body[at] > 32 and body[at] != separator):
            at += 1
    inside = False
    while at < size:
        byte = body[at]
        if quoted and byte == 34:
            inside = not inside
        elif byte == 0 or (inside and (byte == 10 or byte == 13)):
            return -1
        elif not inside:
            if byte == separator or byte == 10 or byte == 13 or (separator == 32 and byte == 9):
                break
            if quoted:
                return -1
        at += 1
    return -1 if inside else at


@compiled(nogil=True, inline="always")
def _note(body: Any, start: int, end: int, quoting: bool, found: Any, column: int) -> bool:
    """Mark what the cell holds. False for a comment, or a quote that follows spaces."""
    if start < end and body[start] == 34:
        found[_QUOTE, column] = True
        start += 1
        end -= 1
    if start >= end:
        return True
    if body[start] <= 32 or body[end - 1] <= 32 or body[start] >= 128 or body[end - 1] >= 128:
        found[_PADDING, column] = True
        while start < end - 1 and body[start] == 32:
            start += 1
        if body[start] == 34:
            return False
    if column == 0 and (body[start] == 35 or body[start] == 60):
        return False
    if body[start] == 43 or body[start] == 45:
        start += 1
    if end - start > 1 and body[start] == 48 and 48 <= body[start + 1] <= 57:
        found[_LABEL, column] = True
    elif end - start > 15:
        while start < end and 48 <= body[start] <= 57:
            start += 1
        if start == end:
            found[_LABEL, column] = True
    return True
