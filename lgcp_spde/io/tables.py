"""Event catalogues and window outlines from delimited text."""

import csv
import io
import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from lgcp_spde.errors import DataWarning, InputError
from lgcp_spde.validation import listing

_SEPARATORS = (",", "\t", ";", "|")
_DOUBTS = ("t_low", "t_high", "t_error")
_ISO_DATE = r"\d{4}-\d\d-\d\d"


def read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: str | PathLike[str]) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: str | PathLike[str]) -> str:
    """Text from UTF-8, UTF-16 with its mark, or Windows-1252, with plain line ends."""
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_events(
    path: str | PathLike[str], *, x: str | None = None, y: str | None = None, t: str | None = None
) -> pd.DataFrame:
    """Read a delimited table with a header. `x`, `y` and `t` name the columns to use.

    By default they are x, y and t (or time), in any letter case; a table may have no times. ISO
    date-times become days since the first event's midnight (UTC), which is kept in
    `attrs["time_origin"]`. Other columns are kept.
    """
    table, lines = _read_table(path)
    found = {"x": _find(table, path, x or "x"), "y": _find(table, path, y or "y")}
    for name in [t] if t else ["t", "time"]:
        if t or name in map(str.lower, table.columns):
            found["t"] = _find(table, path, name)
            break
    if len(set(found.values())) < len(found):
        raise InputError(f"x, y and t must be different columns of {path}, not {found}.")
    result = {}
    for name, column in found.items():
        text = table[column]
        if name == "t" and len(text) and re.match(_ISO_DATE, text.iloc[0]):
            dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            _refuse(path, text, lines, dates.isna().to_numpy(), "an ISO date-time")
            origin = dates.min().floor("D")
            result[name] = ((dates - origin) / pd.Timedelta(days=1)).to_numpy(float)
            table.attrs["time_origin"] = origin.isoformat()
        else:
            result[name] = _numbers(path, text, lines)
    others = table.drop(columns=[found[k] for k in found if found[k].lower() == k])
    others = others.rename(columns={name: f"{name}_original" for name in found}).apply(typed)
    others = others.rename(columns=lambda k: k.lower() if k.lower() in _DOUBTS else k)
    if "time_origin" in table.attrs:
        for name in {"t_low", "t_high"} & set(others):
            text = others[name].fillna("").astype(str)
            dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            _refuse(path, text, lines, (dates.isna() & (text != "")).to_numpy(), "an ISO date-time")
            others[name] = (dates - origin) / pd.Timedelta(days=1)
    events = pd.concat([pd.DataFrame(result), others], axis=1)
    events.attrs = table.attrs
    return events


def read_outline(path: str | PathLike[str]) -> np.ndarray:
    """The vertices of one ring, from the x and y columns of a table."""
    table, lines = _read_table(path)
    return np.column_stack([_numbers(path, table[_find(table, path, k)], lines) for k in "xy"])


def _read_table(path: str | PathLike[str]) -> tuple[pd.DataFrame, list[int]]:
    return split_text(read_text(path).split("\n"), path)


def split_text(lines: list[str], path: str | PathLike[str]) -> tuple[pd.DataFrame, list[int]]:
    """Every cell as text, and each row's line in the file."""
    skipped = next((k for k, s in enumerate(lines) if s.strip()[:1] not in ("", "#")), None)
    if skipped is None:
        raise InputError(f"{path} is empty. It needs a header line, such as x,y,t, and then rows.")
    unquoted = re.sub(r'"[^"]*"', "", lines[skipped])
    separator = max(_SEPARATORS, key=unquoted.count)
    if separator not in unquoted:
        separator, lines = " ", [line.replace("\t", " ").strip() for line in lines]
    text = io.StringIO("\n".join(lines[skipped:]))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    rows, numbers, comments = [], [], []
    try:
        header = [name.strip() for name in next(reader)]
        for row in reader:
            line = skipped + reader.line_num
            if not "".join(row).strip():
                continue
            if row[0].startswith("#") and len(row) != len(header):
                comments.append(line)
            elif len(row) < len(header) or "".join(row[len(header) :]).strip():
                raise InputError(
                    f"Line {line} of {path} has {len(row)} values, but the header has "
                    f"{len(header)} ({listing(header)}). Repair the line, or check the header."
                )
            else:
                rows.append([cell.strip() for cell in row[: len(header)]])
                numbers.append(line)
    except csv.Error as error:
        line = skipped + reader.line_num
        raise InputError(f"Cannot read {path} at line {line}: {error}. Check its quotes.") from None
    if comments:
        warnings.warn(f"Skipped comment line(s) {listing(comments)} of {path}.", DataWarning, 3)
    table = pd.DataFrame(rows, columns=header, dtype=object)
    return table.loc[
        :, [bool(name) or table.iloc[:, k].any() for k, name in enumerate(header)]
    ], numbers


def _find(table: pd.DataFrame, path: str | PathLike[str], name: str) -> str:
    matches = [column for column in table.columns if column == name]
    matches = matches or [column for column in table.columns if column.lower() == name.lower()]
    if len(matches) != 1:
        raise InputError(
            f"{path} has {len(matches) or 'no'} columns named {name!r}; its header is "
            f"{listing(list(table.columns), 12)}. Rename the column, or choose the events' "
            "columns with x=, y= and t= (--x, --y and --t on the command line)."
        )
    return matches[0]


def _numbers(path: str | PathLike[str], text: pd.Series, lines: list[int]) -> np.ndarray:
    rough = pd.to_numeric(text, errors="coerce").to_numpy(float)
    _refuse(path, text, lines, ~np.isfinite(rough), "a finite number, with a decimal point,")
    return text.to_numpy().astype(float)  # correctly rounded, unlike to_numeric


def _refuse(
    path: str | PathLike[str], text: pd.Series, lines: list[int], bad: np.ndarray, wanted: str
) -> None:
    if bad.any():
        raise InputError(
            f"Column {text.name!r} of {path} is not {wanted} on {bad.sum()} line(s): "
            f"{listing(np.array(lines)[bad])}. The first holds {text[bad].iloc[0]!r}. Correct or "
            "remove them."
        )


def typed(text: pd.Series) -> pd.Series:
    """Numbers where every cell is one or is blank, and no leading zero marks an identifier."""
    if not text.str.match(r"0\d").any():
        try:
            return pd.to_numeric(text)
        except ValueError:
            pass
    return text.astype(str)
