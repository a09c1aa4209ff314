"""A table as a file holds it, and the numbers in its columns."""

import contextlib
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError, within_a_screen
from lgcp_spde._util.validation import listing

#: Whether a row of names is the header.
Wanted = Callable[[list[str]], bool]
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...", "indef")
_GLANCE = 200  # rows
_LABEL = r"\+?0\d|[-+]?\d{16,}$"  # a number that would lose a digit
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_SPACES = " '\u00a0\u202f\u2009\u2019"


class Missing(InputError):
    """A cell that is needed is empty."""


@dataclass
class Table:
    """`cells` may be text or typed. Its index numbers the lines or rows for messages.

    separator: not empty if the file is text, whose other columns are then typed by their content.
    headless: the file has no names, so its columns are col1, col2 and so on.
    left_out: for each reason, the lines or rows that are not among the cells.
    notes: sentences on how the file was read.
    """

    cells: pd.DataFrame
    source: Any
    decimal: str | None = None
    separator: str = ""
    crs: str | None = None  # of the column "geometry"
    units: dict[str, str] = field(default_factory=dict)
    headless: bool = False
    left_out: dict[str, list[Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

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
        """Tell the decimal mark from these columns, or refuse if 1,234 could be read two ways."""
        texts = [self.cells[k].astype(str) for k in names if self.cells[k].dtype.kind == "O"]
        if self.decimal or not any(text.str.contains(",", regex=False).any() for text in texts):
            return
        cells = pd.concat(texts).str.replace("\N{MINUS SIGN}", "-").str.rstrip("°NSEW ")
        cells = cells[cells.str.fullmatch(rf"[-+]?[\d.,{_SPACES}]+([eE][-+]?\d+)?")]
        last = cells.str.extract(r"([.,])[^.,]*$")[0]
        marks = {m for m in ".," if ((last == m) & ~cells.str.fullmatch(_GROUPED.format(m))).any()}
        if not marks and (last == ",").any():
            marks = {"."} if (last == ".").any() and self.separator != ";" else set()
            marks = {","} if self.separator == ";" and not (last == ".").any() else marks
        if len(marks) != 1 and (last == ",").any():
            raise InputError(
                f"In {self.source}, the comma in {cells[last == ','].iloc[0]!r} could mark "
                "decimals or thousands. Give decimal=',' or '.' (--decimal), and use one mark."
            )
        self.decimal = marks.pop() if marks else None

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
        """Numbers where every cell is one or is empty, unless they would lose a digit."""
        columns = []
        for k in range(self.cells.shape[1]):
            column = self.cells.iloc[:, k]
            if self.separator and column.dtype.kind == "O":
                column = self._typed(column)
            columns.append(column)
        table = pd.concat(columns, axis=1) if columns else self.cells.copy()
        return table.set_axis(self.cells.columns, axis=1)

    def _typed(self, column: pd.Series) -> pd.Series:
        if any(_is_text(cell) for cell in column.iloc[:_GLANCE].tolist()):
            return column.astype(str)
        one = Table(column.to_frame(0), self.source, self.decimal, self.separator)
        with contextlib.suppress(InputError):  # each column may have a decimal mark of its own
            one.settle_decimal([0])
        values, blank = one.parsed(0)
        is_label = column.str.match(_LABEL).any()
        if (np.isnan(values) & ~blank).any() or is_label or (blank.all() and (column != "").any()):
            return column.astype(str)
        whole = column.str.fullmatch(r"[-+]?\d+").all()
        return pd.Series(values.astype(int) if whole else values, column.index)


def _is_text(cell: str) -> bool:
    """Whether one cell alone shows that its column is no number."""
    word = re.search(r"[^\W\d_dDeEiInNfFtTyY]|[:/]|\d-\d", cell) and cell.lower() not in _BLANKS
    return bool(word or re.match(_LABEL, cell))


def is_number(given: Any) -> bool:
    """Whether a column is chosen by its number, which counts from 1."""
    return given is not None and re.fullmatch(r"\d{1,6}", str(given)) is not None


def matching(names: list[str], given: Any, pattern: str) -> list[str]:
    if given is None:
        return [name for name in names if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]
    if is_number(given) and int(given) <= len(names):  # a row of values may hold that number
        return []
    exact = [name for name in names if name == given]
    return exact or [name for name in names if name.strip().lower() == str(given).strip().lower()]
