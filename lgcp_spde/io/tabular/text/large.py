"""Large delimited files by the parser of pandas, which would repair a bad one in silence.

So its result is taken only if counting shows that each line is one whole row. Anything else is left
to `delimited.py`, which reads line by line and can say what is wrong.
"""

import csv
import io
import re
import warnings

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde.io.tabular.labels import may_be_labels
from lgcp_spde.io.tabular.table import Table, Wanted
from lgcp_spde.io.tabular.text.delimited import from_text, unquoted

#: The characters from which a file is large.
LARGE = 2_000_000
_HEAD = 100  # lines, from which the header and the separator are found
_HEAD_LENGTH = 2_000_000  # characters, within which they are sought
_MISSING = ["", "NA", "NaN", "nan"]
#: A number that loses nothing as a float: no leading zero, and under 16 digits before the point.
_WHOLE = r"[-+]?(?:0|[1-9][0-9]{0,14})"
_NUMBER = rf"(?:{_WHOLE}(?:\.[0-9]*)?|[-+]?\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def from_large(text: str, path: FilePath, wanted: Wanted, decimal: str | None) -> Table | None:
    """The table that `from_text` gives, with its numbers already read. None if it is irregular."""
    lines = text[:_HEAD_LENGTH].split("\n", _HEAD)[:-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            head = from_text(lines, path, wanted)
    except (InputError, Warning):
        return None
    if head.cells.empty or head.separator == "\x1f" or len(set(head.names)) < len(head.names):
        return None
    first_line = head.cells.index[0]
    body = text[sum(len(line) + 1 for line in lines[: first_line - 1]) :].rstrip("\n")
    count = body.count("\n") + 1
    at_most(count, MOST_EVENTS, f"{path} has {{}} lines", "Fit it in parts.")
    shape = count, len(head.names)
    numeric = []
    if decimal != "," and head.decimal_marks() != {","}:  # or else 1.234 is over a thousand
        numeric = [k for k, column in enumerate(head.cells.items()) if not may_be_labels(*column)]
    decimals = [k for k in numeric if _are_decimals(head.cells.iloc[:, k])]
    cells = _whole_rows(body, head.separator, shape, decimals)
    if cells is None and decimals:  # one of them may have text further down
        cells = _whole_rows(body, head.separator, shape, decimals := [])
    if cells is None:
        return None
    for k in set(numeric) - set(decimals):
        cells[k] = _as_numbers(cells[k])
    cells.columns = head.cells.columns
    cells.index = pd.RangeIndex(first_line, first_line + count, name="line")
    return Table(cells, path, separator=head.separator, headless=head.headless)


def _are_decimals(cells: pd.Series) -> bool:
    """Whether they are measurements, which no leading zero or long run of digits makes labels."""
    return _all_match(cells, _NUMBER) and bool(cells.str.contains(".", regex=False).any())


def _whole_rows(
    body: str, separator: str, shape: tuple[int, int], decimals: list[int]
) -> pd.DataFrame | None:
    """The cells, if they have that shape and no line is short, empty or a comment. They are text,
    but for the columns that `decimals` numbers."""
    between_cells = shape[0] * (shape[1] - 1)
    separators = body.count(separator)
    # Between tabs or bars that are even throughout, a quote is only a character.
    literal = separator in "\t|" and separators == between_cells
    ordinary = f'[^"\n{re.escape(separator)}]'
    if not literal and re.search(f'"(?<={ordinary}"){ordinary}', body):
        return None
    try:
        cells = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype={k: float if k in decimals else str for k in range(shape[1])},
            na_values=dict.fromkeys(decimals, _MISSING),
            keep_default_na=False,
            float_precision="round_trip",  # the default drops digits past the seventeenth
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if literal else csv.QUOTE_MINIMAL,
        )
    except ValueError:  # a long row, an open quote, or text among decimals
        return None
    if cells.shape != shape:
        return None
    texts = [k for k in range(shape[1]) if k not in decimals]
    quotes = '"' in body
    # pandas pads a short row with empty cells.
    if separator == " ":
        short = _are_empty(cells.iloc[:, -1]).any()
    else:
        quoted = sum(cells[k].str.cat().count(separator) for k in texts if quotes)
        short = separators - quoted != between_cells
    for k in texts:
        cells[k] = cells[k].str.strip()
        if literal and quotes:
            cells[k] = cells[k].map(lambda cell: unquoted(cell).strip() if '"' in cell else cell)
    empty = cells[_are_empty(cells[0])].apply(_are_empty).all(axis=1).any()
    comment = 0 in texts and cells[0].str.startswith(("#", "<")).any()
    return None if short or empty or comment or np.isinf(cells[decimals]).any(axis=None) else cells


def _are_empty(cells: pd.Series) -> pd.Series:
    return cells.isna() | (cells == "")


def _as_numbers(column: pd.Series) -> pd.Series:
    """Or the same text, unless each cell is a plain number or is missing."""
    missing = column.isin(_MISSING).to_numpy()
    given = column[~missing] if missing.any() else column
    if given.empty or not (re.fullmatch(_NUMBER, given.iloc[0]) and _all_match(given, _NUMBER)):
        return column
    values = np.full(len(column), np.nan)
    values[~missing] = given.to_numpy(object).astype(float)  # to_numeric rounds badly
    whole = not (values % 1).any() and _all_match(given, _WHOLE)
    return pd.Series(values.astype(int) if whole else values, column.index)


def _all_match(cells: pd.Series, pattern: str) -> bool:
    return bool(cells.str.fullmatch(pattern).all())
