"""Astronomers' tables, in any of their formats, as a DataFrame with units."""

import gzip
import io
import re
import warnings
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde.errors import InputError
from lgcp_spde.io.tables import decode, read_bytes, split_text, typed
from lgcp_spde.validation import listing

_RULE = re.compile(r"-+([\t;|,] *-+)+[\t;|,]?")  # VizieR's line under the names and units


def need_astropy() -> None:
    try:
        import astropy  # noqa: F401
    except ImportError:
        raise InputError(
            'This needs astropy: pip install astropy, or from the source, pip install ".[astro]"'
        ) from None


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """The format is told from the contents. `attrs["units"]` maps columns to their units."""
    need_astropy()
    data = read_bytes(path)
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}. Fetch it again.") from None
    if data.startswith(b"SIMPLE  ="):
        return _by_astropy(path, io.BytesIO(data), "fits")
    text = decode(data, path)
    if "<VOTABLE" in text[:5000]:
        return _by_astropy(path, io.BytesIO(data), "votable")
    lines = text.split("\n")
    if text.startswith("# %ECSV"):
        return _by_astropy(path, lines, "ascii.ecsv")
    if re.search(r"byte-by-byte description", text, re.IGNORECASE):
        return _by_astropy(path, text.rstrip().split("\n"), "ascii.cds")
    readme, name = Path(path).with_name("ReadMe"), Path(path).name.removesuffix(".gz")
    if readme.is_file() and name.endswith(".dat") and name.encode() in read_bytes(readme):
        return _by_astropy(path, str(path), "ascii.cds", readme=str(readme))
    return _plain(path, lines)


def _by_astropy(path: str | PathLike[str], source: Any, form: str, **options: Any) -> pd.DataFrame:
    from astropy.table import Table
    from astropy.units import UnitsWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnitsWarning)
            warnings.filterwarnings("error", "File may have been truncated|Error validating header")
            if form == "votable":
                options["use_names_over_ids"] = True
            table = Table.read(source, format=form, **options)
        table.convert_bytestring_to_unicode()
        table = table[[name for name in table.colnames if len(table[name].shape) == 1]]
        frame = table.to_pandas(index=False)
    except Exception as error:  # astropy raises many kinds for a damaged file
        raise InputError(
            f"Cannot read {path} as {form.removeprefix('ascii.').upper()}: {error}. Fetch it "
            "again, or export its one table of clusters as CSV."
        ) from None
    units = {name: getattr(table[name], "unit", None) for name in table.colnames}
    frame.attrs["units"] = {name: str(unit) for name, unit in units.items() if unit is not None}
    return frame


def _plain(path: str | PathLike[str], lines: list[str]) -> pd.DataFrame:
    """Delimited text. Its header may be a comment, or have VizieR's units and rule below it."""
    filled = [k for k, line in enumerate(lines) if line.strip()]
    body = [k for k in filled if not lines[k].lstrip().startswith("#")]
    rules, units = [k for k in body if _RULE.fullmatch(lines[k].strip())], []
    if len(rules) > 1:
        raise InputError(f"{path} holds {len(rules)} tables. Export only that of the clusters.")
    if rules and rules[0] > body[0]:
        if rules[0] == body[0] + 2:
            units = lines[body[0] + 1].split(lines[rules[0]].strip("- ")[0])
        lines[body[0] + 1 : rules[0] + 1] = [""] * (rules[0] - body[0])
    elif body and body[0] > filled[0] and re.search(r"(^|[\s,;|])[-+]?\d+[.:]\d", lines[body[0]]):
        header = filled[filled.index(body[0]) - 1]
        lines[header] = lines[header].lstrip("# \t")
    first = next((k for k in filled if lines[k].strip()[:1] not in ("", "#")), len(lines))
    comments = [k for k in filled if k > first and lines[k].lstrip().startswith("#")]
    for k in comments:
        lines[k] = ""
    text, numbers = split_text(lines, path)
    frame = pd.DataFrame({k: typed(text.iloc[:, k]) for k in range(text.shape[1])})
    frame.columns, frame.index = text.columns, pd.Index(numbers, name="line")
    frame.attrs["units"] = {k: u.strip() for k, u in zip(frame, units, strict=False) if u.strip()}
    frame.attrs["comments"] = len(comments)
    return frame


def find_column(table: pd.DataFrame, given: str | None, pattern: str, option: str) -> str:
    """The column that the user named, or else the only one whose name fits the pattern."""
    names = [str(name) for name in table.columns]
    if given is None:
        found = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    else:
        found = [name for name in names if name == given]
        found = found or [name for name in names if name.lower() == given.strip().lower()]
    if len(found) != 1:
        fault = f"Any of {listing(found)} could be" if found else "No column looks like"
        if given is not None:
            fault = f"{len(found) or 'No'} columns are named {given!r}, as given for"
        raise InputError(
            f"{fault} {option}. The columns are {listing(names, 40)}. Name one with {option}= "
            f"(--{option.replace('_', '-')} on the command line)."
        )
    return found[0]
