"""Rows of text cells from a delimited file or a spreadsheet, and the header among them."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable

import pandas as pd

from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.validation import listing

Rows = list[tuple[int, list[str]]]  # each with its line
Wanted = Callable[[list[str]], bool]
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 300
_VALUE = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d\s.,:/TZeE+-]*")
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#+$)")  # not an Excel error
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def _reader(lines: list[str], separator: str, strict: bool) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    text = "\n".join(lines)
    if '"' in text:  # a space after a closing quote, or a quote in a comment, is harmless
        blank = " " * (separator != " ")
        mark = re.escape(separator)
        text = re.sub(rf'"{blank}+(?={mark}|$)', '"', text, flags=re.M) if blank else text
        text = re.sub(
            r"^#.*",
            lambda m: m[0].replace('"', "") if m[0].count('"') % 2 else m[0],
            text,
            flags=re.M,
        )
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""
    sample = [line for line in lines[: 20 * _SAMPLE] if line.strip()[:1] not in ("", "#")][:_SAMPLE]

    def agreement(separator: str) -> int:
        try:
            rows = [row for row in _reader(sample, separator, False) if len(row) > 1]
        except csv.Error:
            return 0
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        # A header counts for much: it is the one line that decimal commas and dates do not cut.
        named = any(len(row) == width and not any(map(_VALUE.fullmatch, row)) for row in rows[:20])
        if separator == " " and any(mark in "".join(rows[-1:] and rows[-1]) for mark in ";|"):
            return 0
        return count * (1 + named)

    return max(_SEPARATORS, key=agreement)


def split_lines(lines: list[str], path: FilePath, separator: str | None = None) -> tuple[Rows, str]:
    at_most(len(lines), MOST_EVENTS, f"{path} has {{}} lines", "Fit it in parts.")
    separator = separator or _separator(lines)
    rows = []
    reader = _reader(
        [line.translate(_INVISIBLE) for line in lines[:20]] + lines[20:], separator, True
    )
    try:
        for row in reader:
            rows.append((reader.line_num, row))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(
            f"Cannot read {path} from line {line}: {error}. Check its quotes."
        ) from None
    return rows, separator


def _header(rows: Rows, path: FilePath, wanted: Wanted) -> tuple[int, list[str]]:
    """The first row with the names wanted, or else the last before the values begin."""

    def names(row: list[str]) -> list[str]:
        first = row[0].lstrip("#% ") if row[0][:1] in "#%" and row[0] != "#" else row[0]
        spaced = row[0] == "#" and len(row) > len(rows[-1][1])
        return row[1:] if spaced else [first, *row[1:]]

    plain = [k for k, (_, row) in enumerate(rows) if not _COMMENT.match(row[0])][:_SAMPLE]
    width = Counter(len(rows[k][1]) for k in plain).most_common(1)[0][0] if plain else 0
    valued = (
        k for k in plain if len(rows[k][1]) == width and any(map(_VALUE.fullmatch, rows[k][1]))
    )
    first = next(valued, len(rows))
    for k in [*plain, *range(first - 1, -1, -1)]:
        if wanted(names(rows[k][1])):
            return k, names(rows[k][1])
    if first == 0:
        raise InputError(f"{path} has no header. Add a first line of names, such as x,y,t.")
    before = [k for k in plain if k < first and len(rows[k][1]) >= width]
    k = (before or [k for k in plain if k < first] or [first - 1])[-1]
    return k, names(rows[k][1])


def as_cells(rows: Rows, path: FilePath, wanted: Wanted = lambda names: False) -> pd.DataFrame:
    """Every cell as text, indexed by line. Titles, comments and empty rows are passed over."""
    rows = [(line, list(map(str.strip, row))) for line, row in rows]
    if not (rows := [pair for pair in rows if any(pair[1])]):
        raise InputError(f"{path} is empty. It needs a header line, such as x,y,t, and then rows.")
    start, header = _header(rows, path, wanted)
    body = rows[start + 1 :]
    size = len(header)
    while size > 1 and not header[size - 1]:
        size -= 1
    if lost := [line for line, row in rows[:start] if len(row) == len(header) and _is_data(row)]:
        raise InputError(
            f"Line(s) {listing(lost)} of {path} hold values above the header. Move them."
        )
    comments = {line for line, row in body if _COMMENT.match(row[0])}
    if len(comments) == len(body):  # then # begins a label, such as #12
        comments = {line for line, row in body if len(row) < size}
    if comments:
        said = f"Skipped {len(comments):,} line(s) of {path} that begin with #"
        warnings.warn(f"{said} ({listing(sorted(comments))}).", DataWarning, stacklevel=4)
        body = [pair for pair in body if pair[0] not in comments]
    for line, row in body:
        if len(row) < size or any(row[len(header) :]):
            raise InputError(
                f"Line {line} of {path} has {len(row)} values, but the header has {size} "
                f"({listing(header)}). Repair the line, or check the header."
            )
    cells = [row[: len(header)] + [""] * (len(header) - len(row)) for _, row in body]
    lines = pd.Index([line for line, _ in body], dtype=int, name="line")
    table = pd.DataFrame(cells, lines, header, dtype=object)
    return table.loc[:, [bool(name) or table.iloc[:, k].any() for k, name in enumerate(header)]]


def _is_data(row: list[str]) -> bool:
    return not row[0].startswith("#") and sum(bool(_VALUE.fullmatch(cell)) for cell in row) > 1
