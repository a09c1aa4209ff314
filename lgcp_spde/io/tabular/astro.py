"""Astronomers' tables, through astropy, with their units."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from lgcp_spde._util.files import FilePath, foreign, optional, read_bytes
from lgcp_spde.io.tabular.table import Table


def need_astropy() -> None:
    optional("astropy", "astro")


def from_described_text(text: str, path: FilePath) -> Table | None:
    """None unless the text is ECSV or IPAC, or has a description of its bytes."""
    if text.startswith("# %ECSV"):
        return by_astropy(path, text.split("\n"), "ascii.ecsv")
    if re.search(r"byte-by-byte description", text[:1_000_000], re.IGNORECASE):
        return by_astropy(path, text.rstrip().split("\n"), "ascii.cds")
    if re.search(r"(?m)^\|[ -]*(double|real|float|int|long|char)[ -]*\|", text[:100_000]):
        return by_astropy(path, text.rstrip().split("\n"), "ascii.ipac")
    readme = Path(path).with_name("ReadMe")
    name = Path(path).name.removesuffix(".gz")
    if name.endswith(".dat") and readme.is_file() and name.encode() in read_bytes(readme):
        return by_astropy(path, str(path), "ascii.cds", readme=str(readme))
    return None


def by_astropy(path: FilePath, source: Any, form: str, **options: Any) -> Table:
    need_astropy()
    from astropy import table as astropy_table
    from astropy.units import UnitsWarning

    with foreign(path, form.removeprefix("ascii.").upper()), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnitsWarning)
        warnings.filterwarnings("error", "File may have been truncated|Error validating header")
        options |= {"use_names_over_ids": True} if form == "votable" else {}
        source = io.BytesIO(source) if isinstance(source, bytes) else source
        return from_astropy(astropy_table.Table.read(source, format=form, **options), path)


def is_astropy_table(source: Any) -> bool:
    return hasattr(source, "colnames") and hasattr(source, "to_pandas")


def from_astropy(given: Any, source: Any) -> Table:
    """A lone column of SkyCoord becomes ra and dec in ICRS, and one of Time becomes UTC."""
    from astropy.coordinates import SkyCoord
    from astropy.time import Time

    table = given.copy(copy_data=False)
    skies = [name for name in table.colnames if isinstance(table[name], SkyCoord)]
    for name in skies:
        icrs = table[name].icrs
        table.remove_column(name)
        plain = len(skies) == 1 and not {"ra", "dec"} & set(map(str.lower, table.colnames))
        for axis in ("ra", "dec"):
            table[axis if plain else f"{name}.{axis}"] = getattr(icrs, axis).to("deg")
    for name in table.colnames:
        if isinstance(table[name], Time):
            table[name] = table[name].utc
    table = table[[name for name in table.colnames if len(table[name].shape) == 1]]
    table.convert_bytestring_to_unicode()
    units = {k: str(u) for k in table.colnames if (u := getattr(table[k], "unit", None))}
    return Table(table.to_pandas(index=False), source, units=units)


def scale_of(unit: str, wanted: str) -> float | None:
    """How many of the `wanted` unit make one of a file's, if astropy knows.

    >>> scale_of("100 Myr", "yr"), scale_of("h", "deg"), scale_of('"h:m:s"', "deg")
    (100000000.0, 15.0, None)
    """
    if not (unit := unit.strip()):
        return None
    try:
        from astropy import units
    except ImportError:
        return None
    unit = {"h": "hourangle", "hour": "hourangle"}.get(unit, unit) if wanted == "deg" else unit
    for form in ("generic", "cds", "vounit"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return float(f"{units.Unit(unit, format=form).to(wanted):.15g}")
            except (TypeError, ValueError, ArithmeticError):
                continue
    return None
