"""A table as a file holds it, and the numbers in its columns."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError, within_a_screen
from lgcp_spde._util.spelling import as_seen
from lgcp_spde._util.validation import listing
from lgcp_spde.io.tabular.labels import PADDED_OR_LONG, are_labels, spelled_twice

#: Whether a row of names is the header.
Wanted = Callable[[list[str]], bool]
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...", "indef")
_GLANCE = 200  # rows
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_SPACES = " '\u00a0\u202f\u2009\u2019"


class Missing(InputError):
    """A cell that is needed is empty."""


@dataclass
class Table:
    """`cells` may be text or typed. Its index numbers the lines or rows for messages.

    separator: not empty if the file is text, whose other columns are then typed by their content.
    crs_implied: the file names no system, and `crs` is what its format takes by default.
    headless: the file has no names, so its columns are col1, col2 and so on.
    left_out: for each reason, the lines or rows that are not among the cells.
    notes: sentences on how the file was read.
    marks_taken: the decimal marks of the columns that were dropped.
    """

    cells: pd.DataFrame
    source: Any
    decimal: str | None = None
    separator: str = ""
    crs: str | None = None  # of the column "geometry"
    crs_implied: bool = False
    units: dict[str, str] = field(default_factory=dict)
    headless: bool = False
    left_out: dict[str, list[Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    marks_taken: set[str] = field(default_factory=set)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.cells.columns]

    def warn(self, text: str) -> None:
        self.notes.append(text := within_a_screen(text))
        warnings.warn(text, DataWarning, stacklevel=4)

    def leave_out(self, rows: Booleans, reason: str) -> None:
        """`reason` follows "rows", as in "with no place"."""
        if not rows.any():
            return
        labels = self.cells.index[rows]
        self.left_out.setdefault(reason, []).extend(labels.tolist())
        kind = self.cells.index.name or "row"
        self.warn(
            f"Left out {len(labels):,} {kind}(s) of {self.source} {reason} ({listing(labels)})."
        )
        self.cells = self.cells[~rows]

    def put(self, name: Any, column: Any) -> None:
        """Set a column, and leave any table of the user's as it was."""
        self.cells = self.cells.copy(deep=False)
        self.cells[name] = column

    def find(self, given: str | int | None, pattern: str, option: str, needed: bool = True) -> Any:
        """The column that the user named or numbered, or else the only one whose name fits."""
        names = self.names
        if is_number(given) and str(given) not in names:
            if not 1 <= int(str(given)) <= len(names):
                raise InputError(
                    f"{self.source} has no column {given}, as given for {option}. Its columns are "
                    f"numbered from 1 to {len(names)}."
                )
            if names.count(names[int(str(given)) - 1]) == 1:
                return self.cells.columns[int(str(given)) - 1]
            given = names[int(str(given)) - 1]
        found = [name for name in names if name == str(given) and given is not None]
        found = found or matching(names, given, pattern)
        if len(found) == 1 or not (found or needed or given is not None):
            return self.cells.columns[names.index(found[0])] if found else None
        flag = f"--{option.replace('_', '-')}"
        if self.headless:
            raise InputError(
                f"{self.source} has no header. Choose among its {len(names)} columns by number, as "
                f"in {option}=2 ({flag} 2 on the command line), or add a first line of names."
            )
        fault = f"{len(found)} columns that could be" if found else "no column that looks like"
        if given is not None:
            fault = f"{len(found) or 'no'} columns named {given!r}, as given for"
        raise InputError(
            f"{self.source} has {fault} {option}. It has {listing(found or names, 40)}. Name one "
            f"with {option}= ({flag} on the command line), or rename it."
        )

    def where(self, name: str, bad: Booleans) -> str:
        kind = self.cells.index.name or "row"
        return f"In column {name!r} of {self.source}, {kind}(s) {listing(self.cells.index[bad])}"

    def settle_decimal(self, names: list[Any]) -> None:
        """Tell the decimal mark of these columns, or refuse if 1,234 could be read two ways."""
        columns = [self.cells[name] for name in names]
        self.decimal = self.decimal or self._decimal_of(columns)
        if not self.decimal and self.separator == ";" and self._group_by_points(columns):
            self.decimal = ","

    def _group_by_points(self, columns: list[pd.Series]) -> bool:
        """Whether their only points are as in 1.234, in a file whose decimal mark is a comma."""
        texts = [column.astype(str) for column in columns if column.dtype.kind == "O"]
        if not texts:
            return False
        cells = pd.concat(texts)
        cells = cells[cells.str.contains(".", regex=False, na=False)]
        grouped = len(cells) and cells.str.fullmatch(_GROUPED.format(".")).all()
        return bool(grouped) and self.decimal_marks() == {","}

    def _decimal_of(self, columns: list[pd.Series]) -> str | None:
        """Where the columns' own numbers leave it open, the file's other numbers decide."""
        texts = [column.astype(str) for column in columns if column.dtype.kind == "O"]
        if not any(text.str.contains(",", regex=False).any() for text in texts):
            return None
        cells = _numerals(pd.concat(texts))
        commas = cells[cells.str.contains(r",[^.]*$")]
        marks = _decimal_marks(cells)
        if commas.empty:
            return marks.pop() if marks else None
        marks = marks or self.decimal_marks()
        has_points = cells.str.contains(".", regex=False).any()
        if not marks and has_points and self.separator != ";":
            marks = {"."}
        if not marks and not has_points and self.separator == ";":
            marks = {","}
            self.warn(
                f"In {self.source}, the comma in {commas.iloc[0]!r} is read as a decimal mark, as "
                "is usual between semicolons. If it marks thousands, give decimal='.' (--decimal)."
            )
        if len(marks) != 1:
            raise InputError(
                f"In {self.source}, the comma in {commas.iloc[0]!r} could mark decimals or "
                "thousands. Give decimal=',' or '.' (--decimal), and use one mark."
            )
        return marks.pop()

    def decimal_marks(self) -> set[str]:
        """The decimal marks of all the columns that are numbers, by their first rows."""
        if self.separator in ("", "cells"):  # numbers that were never text show no mark
            return set()
        marks = set(self.marks_taken)
        for _, column in self.cells.iloc[:_GLANCE].items():
            cells = column.dropna().astype(str)
            cells = cells[~cells.str.lower().isin(_BLANKS)]
            if column.dtype.kind == "f":  # a large file's, which were read with a point
                marks |= {"."} if (column % 1 > 0).any() else set()
            elif len(cells) and len(_numerals(cells)) == len(cells):
                marks |= _decimal_marks(cells)
        return marks

    def drop(self, names: list[Any]) -> None:
        """Remove columns that were read, but remember what they show of the decimal mark."""
        if self.separator and names and not self.decimal:
            self.marks_taken = replace(self, cells=self.cells[names]).decimal_marks()
        self.cells = self.cells.drop(columns=names)

    def parsed(self, name: Any) -> tuple[Floats, Booleans]:
        """A column's numbers, with NaN for the rest, and which cells are blank."""
        cells = self.cells[name]
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(float, na_value=np.nan)
            return values, np.isnan(values)
        texts = cells.astype(object).where(cells.notna(), "").astype(str)
        values = np.full(len(texts), np.nan)
        easy = pd.to_numeric(texts, errors="coerce").notna().to_numpy() & (self.decimal != ",")
        values[easy] = texts[easy].to_numpy(object).astype(float)  # to_numeric rounds badly
        codes, others = pd.factorize(texts[~easy])
        values[~easy] = np.array([self._number(text) for text in others])[codes]
        blank = np.isnan(values)
        blank[blank] = texts[blank].str.strip().str.lower().isin(_BLANKS)
        return values, blank

    def _number(self, text: str) -> float:
        mark, group = (",", ".") if self.decimal == "," else (".", "," * (self.decimal == "."))
        text = text.strip().replace("\N{MINUS SIGN}", "-")
        if whole := re.match(_GROUPED.format(group + _SPACES) + r"(?!\d)", text):
            text = re.sub(r"[^-+\d]", "", whole[0]) + text[whole.end() :]
        if not re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][-+]?\d+)?", text):
            return np.nan
        return float(text.replace(mark, ".").lower().replace("d", "e"))

    def blank(self, name: Any) -> Booleans:
        cells = self.cells[name]
        if cells.dtype.kind != "O" or name == "geometry":
            return cells.isna().to_numpy()
        return (cells.isna() | cells.astype(str).str.strip().str.lower().isin(_BLANKS)).to_numpy()

    def numbers(self, name: Any, gaps: bool = False) -> Floats:
        """Finite numbers. With `gaps`, a blank cell is NaN."""
        values, blank = self.parsed(name)
        self.refuse(name, ~np.isfinite(values) & ~(gaps & blank), "a finite number")
        return values

    def refuse(self, name: Any, bad: Booleans, wanted: str) -> None:
        if bad.any():
            kind = Missing if self.blank(name)[bad].all() else InputError
            raise kind(
                f"{self.where(name, bad)}: {str(self.cells[name][bad].iloc[0])!r:.80} is not "
                f"{wanted}. Correct or remove the {bad.sum():,} such row(s)."
            )

    def typed(self) -> pd.DataFrame:
        """Numbers where every cell is one or is empty, unless they are labels."""
        columns = []
        for k in range(self.cells.shape[1]):
            column = self.cells.iloc[:, k]
            if self.separator and column.dtype.kind == "O":
                column = self._typed(self.cells.columns[k], column)
            columns.append(column)
        table = pd.concat(columns, axis=1) if columns else self.cells.copy()
        return table.set_axis(self.cells.columns, axis=1)

    def _typed(self, name: Any, column: pd.Series) -> pd.Series:
        if any(_is_text(cell) for cell in column.iloc[:_GLANCE].tolist()):
            return column.astype(str)
        try:  # each column may have a decimal mark of its own
            decimal = self.decimal or self._decimal_of([column])
        except InputError as error:
            self.warn(f"Column {name!r} is kept as text. {error}")
            return column.astype(str)
        if not decimal and self._group_by_points([column]):
            decimal = ","
        values, blank = Table(column.to_frame(0), self.source, decimal).parsed(0)
        is_label = column.str.match(PADDED_OR_LONG).any()
        if (np.isnan(values) & ~blank).any() or is_label or (blank.all() and (column != "").any()):
            return column.astype(str)
        if column.str.fullmatch(r"[-+]?\d+").all():
            return pd.Series(values.astype(int), column.index)
        twice = spelled_twice(column, values)
        if twice and are_labels(name, column[~blank]):
            self.notes.append(f"Column {name!r} holds labels, since it has both {listing(twice)}.")
            return column.astype(str).mask(blank)
        if twice and all(re.fullmatch(r"[1-9]\d*\.[1-9]0?", text) for text in twice):
            self.warn(
                f"Column {name!r} is read as numbers, so {listing(twice)} are one value. If they "
                f"are labels, name the column {name}_id."
            )
        return pd.Series(values, column.index)


def _numerals(cells: pd.Series) -> pd.Series:
    """The cells that are numbers, with whichever marks."""
    cells = cells.str.replace("\N{MINUS SIGN}", "-").str.rstrip("°NSEW ")
    return cells[cells.str.fullmatch(rf"[-+]?[\d.,{_SPACES}]+([eE][-+]?\d+)?")]


def _decimal_marks(numerals: pd.Series) -> set[str]:
    """The marks that can only be decimal ones. That of 1,234 or 01.02.2024 need not be."""
    last = numerals.str.extract(r"([.,])[^.,]*$")[0]
    marks = set()
    for mark in ".,":
        once = numerals.str.count(re.escape(mark)) == 1
        if ((last == mark) & once & ~numerals.str.fullmatch(_GROUPED.format(mark))).any():
            marks.add(mark)
    return marks


def _is_text(cell: str) -> bool:
    """Whether one cell alone shows that its column is no number."""
    word = re.search(r"[^\W\d_dDeEiInNfFtTyY]|[:/]|\d-\d", cell) and cell.lower() not in _BLANKS
    return bool(word or re.match(PADDED_OR_LONG, cell))


def is_number(given: Any) -> bool:
    """Whether a column is chosen by its number, which counts from 1."""
    return given is not None and re.fullmatch(r"\d{1,6}", str(given)) is not None


def matching(names: list[str], given: Any, pattern: str) -> list[str]:
    if given is None:
        return [name for name in names if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]
    if is_number(given) and int(given) <= len(names):  # a row of values may hold that number
        return []
    exact = [name for name in names if name == given]
    return exact or [name for name in names if name.strip().lower() == as_seen(str(given)).lower()]
