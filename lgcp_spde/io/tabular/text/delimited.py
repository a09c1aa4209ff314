"""Rows of text cells from a delimited file or a spreadsheet, and the header among them."""

import csv
import io
import re
from collections import Counter
from itertools import dropwhile

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.spelling import as_seen
from lgcp_spde._util.validation import listing
from lgcp_spde.io.tabular.table import Table, Wanted

Rows = list[tuple[int, list[str]]]  # each with its line
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SELDOM_QUOTED = ("\t", "|")
_SAMPLE = 300
_VALUE = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d\s.,:/TZeE+-]*")
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#+$)")  # not an Excel error
# The tags around a page that was saved, or a solid rule.
_DECORATION = re.compile(r"(</?(pre|html|body)>\s*)+|[-=]{10,}\s*", re.IGNORECASE)
_SPACED_INSTANT = re.compile(r"(?<!\S)\d{4}[-/]\d\d[-/]\d\d \d\d:\d\d(:[\d.]+)?(?!\S)")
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


def find_separator(lines: list[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""
    head = [line for line in lines[: 20 * _SAMPLE] if line.strip()]
    sample = [line for line in head if not line.lstrip().startswith("#")][:_SAMPLE]
    comments = head[: head.index(sample[0])][-1:] if sample else []

    def agreement(separator: str) -> int:
        try:
            rows = [row for row in _reader(sample, separator, False) if len(row) > 1]
        except csv.Error:
            return 0
        if separator in _SELDOM_QUOTED and _is_even(sample, separator):
            rows = [line.split(separator) for line in sample]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        if separator == " " and any(_is_shared(mark, sample) for mark in ";|"):
            return 0
        # A header counts for much: it is the one line that decimal commas and dates do not cut.
        headers = [*(line.split(separator) for line in comments), *rows[:20]]
        named = any(len(row) == width and not _has_values(row) for row in headers)
        return count * (1 + (named and any(map(_has_values, rows))))

    return max(_SEPARATORS, key=agreement)


def _is_shared(mark: str, lines: list[str]) -> bool:
    """Whether the last few lines all have it, outside any quotes."""
    return all(mark in re.sub(r'"[^"]*"', "", line) for line in lines[-3:])


def _has_values(row: list[str]) -> bool:
    return any(_VALUE.fullmatch(cell.strip()) for cell in row)


def _is_even(lines: list[str], separator: str) -> bool:
    """Whether all lines but titles and comments have as many separators, quoted or not."""
    counts = [line.count(separator) for line in lines if line.strip()[:1] not in ("", "#")]
    counts = list(dropwhile(lambda count: not count, counts))
    return len(set(counts)) == 1


def unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', cell) else cell


def split_lines(lines: list[str], path: FilePath, separator: str) -> Rows:
    """Between tabs or bars that are even throughout, a quote is only a character, as at GBIF."""
    at_most(len(lines), MOST_EVENTS, f"{path} has {{}} lines", "Fit it in parts.")
    lines = [line.translate(_INVISIBLE) for line in lines[:20]] + lines[20:]
    if separator in _SELDOM_QUOTED and _is_even(lines, separator):
        cells = (line.split(separator) for line in lines)
        return list(enumerate(([unquoted(c) if '"' in c else c for c in row] for row in cells), 1))
    rows: Rows = []
    reader = _reader(lines, separator, True)
    first = 1
    try:
        for row in reader:
            if reader.line_num > first:
                _refuse_swallowed(lines[first - 1 : reader.line_num], first, row, separator, path)
            rows.append((reader.line_num, row))
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Cannot read {path} from line {first}: {error}. Check its quotes."
        ) from None
    return rows


def _refuse_swallowed(
    lines: list[str], first: int, row: list[str], separator: str, path: FilePath
) -> None:
    """A cell may run over several `lines`, but not if they are whole rows themselves."""
    cells = [line.split(None if separator == " " else separator) for line in lines]
    if len(row) > 1 and sum(len(each) >= len(row) and _has_values(each) for each in cells) > 1:
        raise InputError(
            f"A quote in line {first} of {path} is closed only in line {first + len(lines) - 1}, "
            "and would swallow the rows between. Remove the stray quotes, or double them."
        )


def _header(rows: Rows, wanted: Wanted) -> tuple[int, list[str] | None]:
    """The first row with the names wanted, or else the last before the values begin. If there is
    none, the row before the values, and None."""

    def names(row: list[str]) -> list[str]:
        first = row[0].lstrip("#% ") if row[0][:1] in "#%" and row[0] != "#" else row[0]
        spaced = row[0] == "#" and len(row) > width
        return row[1:] if spaced else [first, *row[1:]]

    plain = [k for k, (_, row) in enumerate(rows) if not _COMMENT.match(row[0])][:_SAMPLE]
    widths = Counter(len(rows[k][1]) for k in reversed(plain))
    width = widths.most_common(1)[0][0] if plain else len(rows[-1][1])
    valued = (k for k in plain if len(rows[k][1]) == width and _has_values(rows[k][1]))
    first = next(valued, len(rows))
    for k in [*plain, *range(first - 1, -1, -1)]:
        if wanted(names(rows[k][1])):
            return k, names(rows[k][1])
    before = [k for k in plain if k < first and len(rows[k][1]) >= width]
    k = (before or [k for k in plain if k < first] or [first - 1])[-1]
    if k < 0 or (_COMMENT.match(rows[k][1][0]) and len(names(rows[k][1])) != width):
        return first - 1, None
    return k, names(rows[k][1])


def _numbered(body: Rows) -> list[str]:
    width = len(body[0][1])
    while not any(any(row[width - 1 :]) for _, row in body):
        width -= 1
    return [f"col{number}" for number in range(1, width + 1)]


def as_table(
    rows: Rows, path: FilePath, wanted: Wanted, separator: str, row_names: bool = False
) -> Table:
    """Every cell as text, indexed by line. Titles, comments and empty rows are passed over.

    With `row_names`, a header may lack a name for the rows' labels, as R's does.
    """
    rows = [(line, list(map(str.strip, row))) for line, row in rows]
    rows[:_SAMPLE] = [(line, list(map(as_seen, row))) for line, row in rows[:_SAMPLE]]  # the header
    if not (rows := [pair for pair in rows if any(pair[1])]):
        raise InputError(f"{path} is empty. It needs a header line, such as x,y,t, and then rows.")
    start, given = _header(rows, wanted)
    body = rows[start + 1 :]
    header = given or _numbered(body)
    if row_names and body and all(len(row) == len(header) + 1 and row[-1] for _, row in body):
        header = ["row", *header]
    size = len(header)
    while size > 1 and not header[size - 1]:
        size -= 1
    above = rows[: max(start, 0)]
    if lost := [line for line, row in above if len(row) == len(header) and _is_data(row)]:
        raise InputError(
            f"Line(s) {listing(lost)} of {path} hold values above the header. Move them."
        )
    comments = {line for line, row in body if _COMMENT.match(row[0])}
    if len(comments) == len(body):  # then # begins a label, such as #12
        comments = {line for line, row in body if len(row) < size}
    body = [pair for pair in body if pair[0] not in comments]
    for line, row in body:
        if len(row) < size or any(row[len(header) :]):
            above_it = (
                f"the header has {size} ({listing(header)})" if given else f"the first {size}"
            )
            raise InputError(
                f"Line {line} of {path} has {len(row)} values, but {above_it}. Repair the line, or "
                "check the header."
            )
    cells = [row[: len(header)] + [""] * (len(header) - len(row)) for _, row in body]
    lines = pd.Index([line for line, _ in body], dtype=int, name="line")
    frame = pd.DataFrame(cells, lines, header, dtype=object)
    frame = frame.loc[:, [bool(name) or frame.iloc[:, k].any() for k, name in enumerate(header)]]
    table = Table(frame, path, separator=separator, headless=not given)
    if comments:
        table.left_out["that begin with #"] = sorted(comments)
        said = f"Skipped {len(comments):,} line(s) of {path} that begin with #"
        table.warn(f"{said} ({listing(sorted(comments))}).")
    return table


def from_text(lines: list[str], path: FilePath, wanted: Wanted = lambda names: False) -> Table:
    lines = ["" if line[:1] in "<-=" and _DECORATION.fullmatch(line) else line for line in lines]
    content = [line.strip() for line in lines[:1000] if line.strip()[:1] not in ("", "#")]
    head, first = [*content, "", ""][:2]
    # In a lone column, the spaces of a date and a decimal comma separate nothing.
    lone = first.lstrip('"-+')[:1].isdigit() and wanted([head.strip('"')])
    separator = "\x1f" if lone else find_separator(lines)
    rows = split_lines(lines, path, separator)
    labels = [row[:1] for _, row in rows if any(row)][1:]
    counted = separator in " \t" and len(labels) > 2
    counted = counted and labels == [[str(number)] for number in range(1, len(labels) + 1)]
    row_names = counted or (head[:1] == first[:1] == '"' and head.endswith('"'))
    try:
        return as_table(rows, path, wanted, separator, row_names)
    except InputError:
        if separator != " " or not _SPACED_INSTANT.search(first):
            raise
    lines = [_SPACED_INSTANT.sub(r'"\g<0>"', line) for line in lines]
    return as_table(split_lines(lines, path, separator), path, wanted, separator, row_names)


def _is_data(row: list[str]) -> bool:
    return not row[0].startswith("#") and sum(bool(_VALUE.fullmatch(cell)) for cell in row) > 1
