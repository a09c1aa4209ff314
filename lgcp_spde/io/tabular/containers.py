"""Zip files, within the limits: workbooks, shapefiles, and the downloads of GBIF."""

import io
import tempfile
import warnings
import zipfile
from pathlib import Path, PurePosixPath

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, foreign, refuse_entities
from lgcp_spde._util.limits import MOST_MEMBERS, at_most, most_unpacked
from lgcp_spde._util.validation import listing
from lgcp_spde.io.tabular.table import Table, Wanted
from lgcp_spde.io.tabular.text.delimited import as_table
from lgcp_spde.io.tabular.vectors import read_gis

_TABLES = ".csv .tsv .txt .tab .dat .json .geojson .xml .shp .gpkg .parquet .xlsx .rds .fits .vot"
_ABOUT = ("readme", "license", "licence", "citation", "rights", "meta", "eml.")
_SHAPEFILE = ".shp", ".shx", ".dbf", ".prj", ".cpg"
_OTHERS = {
    "content.xml": "an OpenDocument spreadsheet. Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary Excel workbook. Save it as .xlsx or CSV",
    "doc.kml": "a KMZ file. Convert it with: ogr2ogr -f GeoJSON out.geojson FILE",
    "word/document.xml": "a Word document. Copy its table to a spreadsheet, and save that",
}


class Zip:
    def __init__(self, data: bytes, path: FilePath) -> None:
        self._data = data
        self._path = path
        # Each member has an entry in the directory, and listing millions would itself be slow.
        members = data.count(b"PK\1\2")
        at_most(members, MOST_MEMBERS, f"{path} has {{}} members", "Unpack the table from it.")
        with foreign(path, "a zip or Excel file"):
            self._file = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in self._file.infolist())
        remedy = "Unpack the table from it, or export it as CSV."
        at_most(size, most_unpacked(len(data)), f"{path} unpacks to {{}} bytes", remedy)
        self._names = self._file.namelist()
        for name, what in _OTHERS.items():
            if name in self._names:
                raise InputError(f"{path} is {what}.")
        for member in self._file.infolist():
            if member.flag_bits & 1:
                raise InputError(f"{path} is locked by a password. Unpack it first.")
            # zipfile holds only these two methods to the size that a member claims.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is compressed by a rare method. Unpack it first.")

    @property
    def is_workbook(self) -> bool:
        return "[Content_Types].xml" in self._names

    def member(self, given: str | None) -> str:
        """The one that is named, or else the only table. A Darwin Core archive's is its core."""
        paths = {name: PurePosixPath(name.lower()) for name in self._names}
        tables = [
            name
            for name, path in paths.items()
            if path.suffix in _TABLES.split()
            and not path.name.startswith((".", *_ABOUT))
            and not path.name.endswith(".shp.xml")
        ]
        if given:
            found = [
                k for k in tables if given.lower() in (k.lower(), paths[k].name, paths[k].stem)
            ]
        else:
            found = [k for k in tables if paths[k].name == "occurrence.txt"]
            found = found or [k for k in tables if paths[k].suffix == ".shp"] or tables
        if len(found) != 1:
            raise InputError(
                f"{self._path} holds {listing(tables or self._names, 20) or 'nothing'}. Name the "
                "table to read, with sheet= (--sheet), or unpack it."
            )
        return found[0]

    def read(self, name: str) -> bytes:
        with foreign(self._path, "a zip file"), self._file.open(name) as file:
            return file.read(self._file.getinfo(name).file_size + 1)

    def read_gis(self, name: str) -> Table:
        """The parts are written under names of ours, so that none can land elsewhere."""
        main = PurePosixPath(name.lower())
        with tempfile.TemporaryDirectory() as folder:
            for member in self._names:
                path = PurePosixPath(member.lower())
                if path.with_suffix("") == main.with_suffix("") and (
                    path == main or path.suffix in _SHAPEFILE
                ):
                    Path(folder, f"layer{path.suffix}").write_bytes(self.read(member))
            return read_gis(Path(folder, f"layer{main.suffix}"), source=self._path)

    def read_workbook(self, sheet: str | None, wanted: Wanted) -> Table:
        """The sheet that is named, or else the only one with the columns wanted."""
        import openpyxl

        path = self._path
        sheets: dict[str, list[list[str]]] = {}
        with foreign(path, "Excel (.xlsx)"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not read
            for name in self._names:
                with self._file.open(name) as file:
                    refuse_entities(file, path)
            book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=True)
            for each in book.worksheets:
                if sheet in (None, each.title):
                    each.reset_dimensions()
                    rows = [["" if c is None else str(c) for c in row] for row in each.values]
                    sheets |= {each.title: rows} if any(map(any, rows)) else {}
        sheets = {k: rows for k, rows in sheets.items() if any(map(wanted, rows[:100]))} or sheets
        if len(sheets) != 1:
            raise InputError(
                f"{path} has the sheets {listing(book.sheetnames, 20)}. Name the one that holds "
                "the table, with sheet= (--sheet)."
            )
        rows = sheets.popitem()[1]
        width = max(map(len, rows))
        padded = [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]
        return as_table(padded, path, wanted, "cells")
