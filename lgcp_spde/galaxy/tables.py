"""Astronomers' tables, in any of their formats, as a DataFrame with units."""

import io
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import decode, foreign, optional, read_bytes
from lgcp_spde.io import tables
from lgcp_spde.io.delimited import Wanted
from lgcp_spde.io.tables import Table

_RULE = re.compile(r"-+([\t;|,] *-+)+[\t;|,]?")  # VizieR's line under the names and units


def need_astropy() -> None:
    optional("astropy", "astro")


def read_table(path: str | PathLike[str], wanted: Wanted = lambda names: False) -> Table:
    """The format is told from the contents."""
    need_astropy()
    if (data := read_bytes(path)).startswith((b"PAR1", b"PK\3\4")):
        return tables.read_table(path, wanted)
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
    readme = Path(path).with_name("ReadMe")
    name = Path(path).name.removesuffix(".gz")
    if readme.is_file() and name.endswith(".dat") and name.encode() in read_bytes(readme):
        return _by_astropy(path, str(path), "ascii.cds", readme=str(readme))
    return _plain(path, lines, wanted)


def _by_astropy(path: str | PathLike[str], source: Any, form: str, **options: Any) -> Table:
    from astropy import table as astropy_table
    from astropy.units import UnitsWarning

    with foreign(path, form.removeprefix("ascii.").upper()), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnitsWarning)
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        options |= {"use_names_over_ids": True} if form == "votable" else {}
        table = astropy_table.Table.read(source, format=form, **options)
        table.convert_bytestring_to_unicode()
        table = table[[name for name in table.colnames if len(table[name].shape) == 1]]
        units = {k: str(u) for k in table.colnames if (u := getattr(table[k], "unit", None))}
        return Table(table.to_pandas(index=False), path, units=units)


def _plain(path: str | PathLike[str], lines: list[str], wanted: Wanted) -> Table:
    """Delimited text, which may have VizieR's units and rule below its header."""
    body = [k for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#")]
    rules = [k for k in body if _RULE.fullmatch(lines[k].strip())]
    units = []
    if len(rules) > 1:
        raise InputError(f"{path} holds {len(rules)} tables. Export only that of the clusters.")
    if rules and rules[0] > body[0]:
        if rules[0] == body[0] + 2:
            units = lines[body[0] + 1].split(lines[rules[0]].strip("- ")[0])
        lines[body[0] + 1 : rules[0] + 1] = [""] * (rules[0] - body[0])
    table = tables.from_text(lines, path, wanted)
    table.units = {k: u.strip() for k, u in zip(table.cells, units, strict=False) if u.strip()}
    return table
