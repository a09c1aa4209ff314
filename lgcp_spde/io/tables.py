"""Tables from text, Excel and Parquet files, and the numbers and dates in their columns."""

import contextlib
import io
import json
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util import dates
from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.files import FilePath, decode, foreign, optional, read_bytes
from lgcp_spde._util.limits import MOST_BYTES, MOST_EVENTS, at_most
from lgcp_spde._util.validation import choice, listing
from lgcp_spde.io.delimited import Rows, Wanted, as_cells, split_lines

_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "...", "indef")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_SPACES = " '\u00a0\u202f\u2009\u2019"


@dataclass
class Table:
    """`cells` may be text or typed. Its index numbers the lines or rows for messages."""

    cells: pd.DataFrame
    source: Any
    decimal: str | None = None
    separator: str = ""
    crs: str | None = None  # of the column "geometry"
    units: dict[str, str] = field(default_factory=dict)

    def find(self, given: str | None, pattern: str, option: str, needed: bool = True) -> Any:
        """The column that the user named, or else the only one whose name fits the pattern."""
        names = [str(name) for name in self.cells.columns]
        found = matching(names, given, pattern)
        if len(found) == 1 or not (found or needed or given):
            return self.cells.columns[names.index(found[0])] if found else None
        fault = f"{len(found)} columns that could be" if found else "no column that looks like"
        if given is not None:
            fault = f"{len(found) or 'no'} columns named {given!r}, as given for"
        raise InputError(
            f"{self.source} has {fault} {option}. It has {listing(found or names, 40)}. Name one "
            f"with {option}= (--{option.replace('_', '-')} on the command line), or rename it."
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
        values[~easy] = [self._number(text) for text in texts[~easy]]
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

    def numbers(self, name: Any, gaps: bool = False) -> Floats:
        """Finite numbers. With `gaps`, a blank cell is NaN."""
        values, blank = self.parsed(name)
        self.refuse(name, ~np.isfinite(values) & ~(gaps & blank), "a finite number")
        return values

    def refuse(self, name: Any, bad: Booleans, wanted: str) -> None:
        if bad.any():
            raise InputError(
                f"{self.where(name, bad)}: {str(self.cells[name][bad].iloc[0])!r} is not {wanted}. "
                f"Correct or remove the {bad.sum():,} such row(s)."
            )

    def times(
        self, name: Any, unit: str, day_first: bool | None, zone: str | None, gaps: bool = False
    ) -> tuple[Floats, bool]:
        """Numbers, and whether they were dates."""
        cells = self.cells[name]
        compact = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?"
        if len(cells) > 1 and all(re.fullmatch(compact, str(cell)) for cell in cells):
            said = f"Column {name!r} of {self.source} is read as dates, such as {cells.iloc[0]}."
            warnings.warn(said, DataWarning, stacklevel=3)
        elif not dates.is_dated(cells):
            return self.numbers(name, gaps), False
        seconds = dates.to_seconds(cells, lambda bad: self.where(name, bad), day_first, zone)
        self.refuse(name, np.isnan(seconds) & (not gaps), "a date")
        return seconds / dates.UNITS[unit], True

    def typed(self) -> pd.DataFrame:
        """Numbers where every cell is one or is empty, unless they would lose a digit."""
        columns = []
        for k in range(self.cells.shape[1]):
            column = self.cells.iloc[:, k]
            if self.separator:
                one = Table(column.to_frame(0), self.source, self.decimal, self.separator)
                with contextlib.suppress(InputError):
                    one.settle_decimal([0])
                values, blank = one.parsed(0)
                is_label = column.str.match(r"\+?0\d|[-+]?\d{16,}$").any()
                if (np.isnan(values) & ~blank).any() or is_label or blank.all() and column.any():
                    column = column.astype(str)
                else:
                    whole = column.str.fullmatch(r"[-+]?\d+").all()
                    column = pd.Series(values.astype(int) if whole else values, column.index)
            columns.append(column)
        table = pd.concat(columns, axis=1) if columns else self.cells.copy()
        return table.set_axis(self.cells.columns, axis=1)


def matching(names: list[str], given: str | None, pattern: str) -> list[str]:
    if given is None:
        return [name for name in names if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]
    exact = [name for name in names if name == given]
    return exact or [name for name in names if name.strip().lower() == str(given).strip().lower()]


def from_text(
    lines: list[str], path: FilePath, wanted: Wanted = lambda names: False, decimal: Any = None
) -> Table:
    content = (line.strip() for line in lines[:1000] if line.strip()[:1] not in ("", "#"))
    head = next(content, "").strip('"')
    first = next(content, "").lstrip('"-+')
    # In a lone column, the spaces of a date and a decimal comma separate nothing.
    lone = first[:1].isdigit() and wanted([head])
    rows, separator = split_lines(lines, path, "\x1f" if lone else None)
    return Table(as_cells(rows, path, wanted), path, decimal, separator)


def read_table(
    path: FilePath,
    wanted: Wanted = lambda names: False,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The format is told from the contents. `wanted` knows the header among title lines."""
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _parquet(data, path)
    if data.startswith(b"PK\3\4"):
        return Table(
            as_cells(_excel(data, path, sheet, wanted), path, wanted), path, decimal, "cells"
        )
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    return from_text(decode(data, path, encoding).split("\n"), path, wanted, decimal)


def _parquet(data: bytes, path: FilePath) -> Table:
    parquet = optional("pyarrow.parquet", "parquet")
    with foreign(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        at_most(file.metadata.num_rows, MOST_EVENTS, f"{path} claims {{}} rows", "Fit it in parts.")
        cells = file.read().to_pandas()
        cells = cells.reset_index(drop=cells.index.names == [None])
        geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", "{}"))
        crs = None
        if name := geo.get("primary_column"):
            cells["geometry"] = shapely.from_wkb(cells.pop(name))
            crs = geo["columns"][name].get("crs", "OGC:CRS84")
        return Table(cells, path, crs=json.dumps(crs) if isinstance(crs, dict) else crs)


def _excel(data: bytes, path: FilePath, sheet: str | None, wanted: Wanted) -> Rows:
    """The sheet that is named, or else the only one with the columns wanted."""
    import openpyxl

    sheets: dict[str, list[list[str]]] = {}
    with foreign(path, "Excel (.xlsx)"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other things that are not read
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        at_most(size, MOST_BYTES, f"{path} unpacks to {{}} bytes", "Export it as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for each in book.worksheets:
            if sheet in (None, each.title):
                each.reset_dimensions()
                rows = [["" if cell is None else str(cell) for cell in row] for row in each.values]
                sheets |= {each.title: rows} if any(map(any, rows)) else {}
    sheets = {k: rows for k, rows in sheets.items() if any(map(wanted, rows[:100]))} or sheets
    if len(sheets) != 1:
        raise InputError(
            f"{path} has the sheets {listing(book.sheetnames, 20)}. Name the one that holds the "
            "table, with sheet= (--sheet)."
        )
    width = max(map(len, rows := sheets.popitem()[1]))
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, start=1)]
