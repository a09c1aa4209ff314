"""Which format a file is, by its contents, and so which reader it goes to."""

import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, decode, read_bytes, refuse_entities
from lgcp_spde._util.spelling import plain_spaces
from lgcp_spde._util.systems import known_system
from lgcp_spde._util.validation import choice
from lgcp_spde.io.tabular import arrow, astro, frames, partial, quakes, r_objects
from lgcp_spde.io.tabular.containers import Zip
from lgcp_spde.io.tabular.json_tables import from_json
from lgcp_spde.io.tabular.table import Table, Wanted
from lgcp_spde.io.tabular.text import large
from lgcp_spde.io.tabular.text.aligned import from_ruled
from lgcp_spde.io.tabular.text.delimited import as_table, from_text
from lgcp_spde.io.tabular.text.fixed_width import lined_up
from lgcp_spde.io.tabular.vectors import GIS_SUFFIXES, read_gis

_BY_GDAL = "Convert it with: ogr2ogr -f GeoJSON out.geojson FILE"
_BY_PANDAS = "Read it with {}, and give that table"
_UNPACK = "Unpack it first"
#: Sound files that have no reader here: how each begins, what it is, and what to do.
_OTHERS = (
    (rb"\xd0\xcf\x11\xe0", "an old or locked Excel file", "Save it as .xlsx or CSV"),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "NetCDF or HDF5", _BY_PANDAS.format("xarray's to_dataframe")),
    (
        rb"SQLite format 3",
        "an SQLite database",
        "Name a GeoPackage .gpkg, or export a table as CSV",
    ),
    (
        rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
        "Stata's",
        _BY_PANDAS.format("pandas.read_stata"),
    ),
    (rb"\$FL[23]", "SPSS's", _BY_PANDAS.format("pandas.read_spss")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*", "SAS's", _BY_PANDAS.format("pandas.read_sas")),
    (rb"MATLAB \d", "MATLAB's", "Export the table with writetable"),
    (rb"\x93NUMPY", "a NumPy array", "Load it, and give a DataFrame with named columns"),
    (rb"\x80[\x02-\x05]", "a pickle, which is never opened", "If you trust it, load it yourself"),
    (rb"%PDF", "a PDF", "Ask its source for the table as CSV"),
    (rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff", "an image", "A raster is for read_covariate"),
    (rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "a 7z, rar, zstd or tar archive", _UNPACK),
    (rb"PK\x05\x06", "an empty zip file", "Fetch it again"),
    (rb"fgb\x03|\0\0\x27\x0a", "FlatGeobuf, or a part of a shapefile", _BY_GDAL),
    (
        rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\0",
        "a dBase table",
        "Give its .shp, or save it as CSV",
    ),
)
_OTHER_XML = {
    "kml": f"KML. {_BY_GDAL}",
    "gpx": f"GPX. {_BY_GDAL} waypoints",
    "html": "a web page, and perhaps a server's error. Download the table itself",
    "workbook": "an Excel 2003 XML workbook. Save it as .xlsx or CSV",
}


@dataclass(frozen=True)
class _Options:
    wanted: Wanted
    decimal: str | None
    encoding: str | None
    sheet: str | None
    in_zip: bool = False


def read_table(
    source: Any,
    wanted: Wanted = lambda names: False,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """From a path, or a table of pandas, GeoPandas, astropy or Arrow. `wanted` knows the header
    among title lines, and `sheet` picks a sheet, a layer, an R object or a zip file's member."""
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if isinstance(source, pd.DataFrame):
        table = frames.from_frame(source)
    elif astro.is_astropy_table(source):
        table = astro.from_astropy(source, "the table")
    elif arrow.is_arrow_table(source):
        table = arrow.from_arrow(source, "the table")
    elif isinstance(source, str | PathLike) and Path(source).suffix.lower() in GIS_SUFFIXES:
        table = read_gis(source, sheet)
    else:
        table = _of_bytes(read_bytes(source), source, _Options(wanted, decimal, encoding, sheet))
    frames.tidy(table)
    table.crs = known_system(table.crs)
    table.decimal = decimal or table.decimal
    return table


def is_binary(data: bytes) -> bool:
    """Whether it is one of the binary formats of tables."""
    return data.startswith((b"PAR1", b"ARROW1", b"PK\3\4", b"SIMPLE  =")) or r_objects.is_r(data)


def _of_bytes(data: bytes, path: FilePath, options: _Options) -> Table:
    if data.startswith(b"PAR1"):
        return arrow.from_parquet(data, path)
    if data.startswith(b"ARROW1"):
        return arrow.from_feather(data, path)
    if data.startswith(b"PK\3\4"):
        return _of_zip(Zip(data, path), path, options)
    if data.startswith(b"SIMPLE  ="):
        return astro.by_astropy(path, data, "fits")
    if r_objects.is_r(data):
        return r_objects.from_r(data, path, options.sheet)
    for start, what, remedy in _OTHERS:
        if re.match(start, data, re.DOTALL):
            raise InputError(f"{path} is not a table that can be read: it is {what}. {remedy}.")
    text = decode(data, path, options.encoding)
    table = None
    if len(text) >= large.LARGE and _is_plain(text[:100_000], path):
        table = large.from_large(text, path, options.wanted, options.decimal)
    table = table or _of_text(text, path, options.wanted)
    if table.headless:
        quakes.name_columns(table)
    return table


def _is_plain(head: str, path: FilePath) -> bool:
    """Whether a file begins as delimited text, and nothing else, would."""
    marks = r"(?i)\A\s*([<{\[|\\]|# %ECSV)|byte-by-byte|^[ |+]*---|^#---Details"
    return not re.search(marks, head, re.MULTILINE) and not Path(path).with_name("ReadMe").exists()


def _of_zip(archive: Zip, path: FilePath, options: _Options) -> Table:
    if archive.is_workbook:
        return archive.read_workbook(options.sheet, options.wanted)
    if options.in_zip:
        raise InputError(f"{path} is a zip file within another. Unpack it first.")
    name = archive.member(options.sheet)
    if name.lower().endswith(GIS_SUFFIXES):
        return archive.read_gis(name)
    inner = replace(options, sheet=None, in_zip=True)
    table = _of_bytes(archive.read(name), path, inner)
    table.notes.append(f"The table is {name}, within the zip file.")
    return table


def _of_text(text: str, path: FilePath, wanted: Wanted) -> Table:
    start = text[:1000].lstrip()
    if re.match(r'\{\s*["}]|\[\s*[{\[\]]', start):
        return from_json(text, path)
    if re.match(r"<[?!]|<[\w:.-]+[\s>]", start) and not re.search(r"(?i)<pre>", text[:5000]):
        return _of_xml(text, path)
    lines = text.split("\n")
    table = astro.from_described_text(text, path) or from_ruled(lines, path, wanted)
    table = table or _of_lines(lines, path, wanted)
    partial.warn_if_overflowed(table, text)
    return table


def _of_lines(lines: list[str], path: FilePath, wanted: Wanted) -> Table:
    """Delimited text. Failing that, text from a web page, whose spaces are no-break ones, or text
    whose columns only line up."""
    try:
        table = from_text(lines, path, wanted)
    except InputError as error:
        return _as_it_looks(lines, path, wanted, error)
    if len(table.names) == 1 and " " in table.names[0] and not all(map(str.isascii, lines)):
        return from_text(list(map(plain_spaces, lines)), path, wanted)
    return table


def _as_it_looks(lines: list[str], path: FilePath, wanted: Wanted, fault: InputError) -> Table:
    plain = list(map(plain_spaces, lines))
    if plain != lines:
        with suppress(InputError):
            return from_text(plain, path, wanted)
    rows = lined_up(plain)
    if rows is None or not wanted(rows[0][1]):
        raise fault
    table = as_table(rows, path, wanted, " ")
    table.notes.append("The columns are those that line up under the names.")
    return table


def _of_xml(text: str, path: FilePath) -> Table:
    text = re.sub(r"""\A\s*(<\?xml[^>]*?)\s+encoding=["'][^"']*["']""", r"\1", text).lstrip()
    refuse_entities(io.BytesIO(text.encode()), path)
    bare = re.sub(r"<!--.*?-->", "", text[:100_000], flags=re.DOTALL)
    root = found[1] if (found := re.search(r"<(?:[\w.-]+:)?([\w.-]+)", bare)) else ""
    if root.lower() == "votable":
        if re.search(r"<(\w+:)?STREAM[^>]*\shref\s*=", text):
            raise InputError(f"{path} points to data elsewhere. Download it with its data inside.")
        table = astro.by_astropy(path, text.encode(), "votable")
        partial.warn_if_overflowed(table, text)
        return table
    if root.lower() == "quakeml":
        return quakes.from_quakeml(text, path)
    other = f"XML of the kind <{root}>. Read it with pandas.read_xml, and give that table"
    raise InputError(f"{path} is {_OTHER_XML.get(root.lower(), other)}.")
