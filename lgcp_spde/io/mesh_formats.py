"""Parsers for FreeFem, Medit, OFF, OBJ, PLY and legacy VTK meshes.

meshio lacks some of these, and never returns from a truncated file of others.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import decode
from lgcp_spde._util.limits import MOST_NODES, at_most

#: The points, and blocks of triangles that count from 0. Columns after the third are mid-sides.
Parsed = tuple[Floats, list[Integers]]
_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8", "vtktypeint64": "i8", "vtktypeint32": "i4"}


def claimed(path: Path, count: Any, what: str = "nodes", per_node: int = 1) -> int:
    remedy = "If the file is sound, use a coarser mesh."
    at_most(int(count), per_node * MOST_NODES, f"{path} claims {{}} {what}", remedy)
    if int(count) < 0:
        raise InputError(f"{path} claims {count} {what}. Export it again.")
    return int(count)


def not_triangles(path: Path, kinds: Iterable[str]) -> InputError:
    return InputError(
        f"{path} has {', '.join(sorted(kinds)) or 'no triangle'} cells. Only triangles in a plane "
        "can be used: mesh the window in 2-D, without quadrangles."
    )


def _text(data: bytes, path: Path) -> str:
    return re.sub(r"#.*", "", decode(data, path))


def _block(words: list[Any], start: int, rows: int, width: int, kind: type = float) -> Any:
    if len(words) < start + rows * width:
        raise ValueError("it ends too soon")
    return np.array(words[start : start + rows * width], kind).reshape(rows, width)


def _triangles(path: Path, faces: list[Any]) -> list[Integers]:
    if sizes := {len(face) for face in faces} - {3}:
        raise not_triangles(path, (f"{size}-sided" for size in sizes))
    return [np.array(faces, np.int64).reshape(-1, 3)]


def freefem(data: bytes, path: Path) -> Parsed:
    words = _text(data, path).split()
    nodes = claimed(path, words[0])
    cells = claimed(path, words[1], "cells", 3)
    edges = int(words[2])
    _block(words, 3 + 3 * nodes + 4 * cells, edges, 3)
    triangles = _block(words, 3 + 3 * nodes, cells, 4, int)[:, :3] - 1
    return _block(words, 3, nodes, 3)[:, :2], [triangles]


def medit(data: bytes, path: Path) -> Parsed:
    words = _text(data, path).lower().split()
    keys = {word: k for k, word in enumerate(words) if word[0].isalpha()}
    others = {"quadrilaterals", "tetrahedra", "hexahedra", "prisms", "pyramids"} & set(keys)
    others = {key for key in others if int(words[keys[key] + 1])}
    nodes = claimed(path, words[keys["vertices"] + 1])
    widths = {key: width for key, width in (("triangles", 4), ("trianglesp2", 7)) if key in keys}
    if others or not widths:
        raise not_triangles(path, others)
    size = int(words[keys["dimension"] + 1])
    blocks = []
    for key, width in widths.items():
        count = claimed(path, words[keys[key] + 1], "cells", 3)
        blocks.append(_block(words, keys[key] + 2, count, width, int)[:, :-1] - 1)
    return _block(words, keys["vertices"] + 2, nodes, size + 1)[:, :size], blocks


def off(data: bytes, path: Path) -> Parsed:
    text = re.sub(r"^\s*(ST)?C?N?OFF", "", _text(data, path))
    header, *rows = (words for line in text.split("\n") if (words := line.split()))
    nodes = claimed(path, header[0])
    cells = claimed(path, header[1], "cells", 3)
    if len(rows) < nodes + cells:
        raise ValueError("it ends too soon")
    faces = [_block(row, 1, 1, int(row[0]), int)[0] for row in rows[nodes : nodes + cells]]
    return np.array([row[:3] for row in rows[:nodes]], float), _triangles(path, faces)


def obj(data: bytes, path: Path) -> Parsed:
    points = []
    faces = []
    for line in _text(data, path).replace("\\\n", " ").split("\n"):
        key, *words = line.split() or [""]
        if key == "v":
            points.append(words[:3])
        elif key == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            faces.append([k + len(points) if k < 0 else k - 1 for k in numbers])
    return np.array(points, float), _triangles(path, faces)


class Stream:
    """Numbers one after another, from words, or from bytes in the given order."""

    def __init__(self, data: bytes, order: Any) -> None:
        self._order = order
        self._at = 0
        self._data = data
        self._words = [] if order else data.split()

    def take(self, count: int, kind: str) -> Any:
        if count < 0:
            raise ValueError("a count is negative")
        if not self._order:
            self._at += count
            return _block(self._words, self._at - count, 1, count)[0]
        dtype = np.dtype(_TYPES.get(kind, kind)).newbyteorder(self._order)
        self._at += count * dtype.itemsize
        return np.frombuffer(self._data, dtype, count, self._at - count * dtype.itemsize)

    def rows(self, count: int, kinds: list[str]) -> Floats:
        if not self._order:
            return self.take(count * len(kinds), "").reshape(count, len(kinds))
        table = self.take(count, ",".join(np.dtype(_TYPES.get(k, k)).str[1:] for k in kinds) + ",")
        return np.column_stack([table[name].astype(float) for name in table.dtype.names])


def _plain(data: bytes, path: Path) -> bytes:
    """Text as an editor may have saved it, or binary as it is."""
    return data if re.search(rb"(?i)binary", data[:400]) else decode(data, path).encode()


def ply(data: bytes, path: Path) -> Parsed:
    head, body = re.split(rb"end_header[ \t]*\r?\n", _plain(data, path), maxsplit=1)
    elements: list[tuple[str, int, list[list[str]]]] = []
    for key, *words in filter(None, map(str.split, head.decode("latin-1").splitlines())):
        if key == "format":
            order = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}[words[0]]
        elif key == "element":
            elements.append((words[0], claimed(path, words[1], f"{words[0]} rows", 3), []))
        elif key == "property":
            elements[-1][2].append(words)
    stream = Stream(body, order)
    faces = []
    points: Any = None
    for name, count, properties in elements:
        if properties and all(words[0] != "list" for words in properties):
            table = stream.rows(count, [words[0] for words in properties])
            names = [words[1] for words in properties]
            if name == "vertex":
                points = table[:, [names.index(axis) for axis in "xyz" if axis in names]]
            continue
        for _ in range(count if properties else 0):
            for words in properties:
                size = int(stream.take(1, words[1])[0]) if words[0] == "list" else 1
                values = stream.take(size, words[-2])
                if name == "face" and words[-1].startswith("vertex_ind"):
                    faces.append(values)
    return points, _triangles(path, faces)


def vtk(data: bytes, path: Path) -> Parsed:
    data = _plain(data, path)
    order = ">" if data.split(b"\n", 3)[2].strip().upper() == b"BINARY" else None
    at = re.search(rb"(?i)\nDATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", data).end()  # type: ignore[union-attr]

    def section(key: str) -> tuple[list[str], Stream]:
        nonlocal at
        found = re.compile(rb"(?i)\s(%s)[ \t]+([^\n]*)\n" % key.encode()).search(data, at)
        if not found:
            raise ValueError(f"it has no {key}")
        at = found.end() - 1
        return found[2].decode("latin-1").split(), Stream(data[found.end() :], order)

    words, stream = section("POINTS")
    points = stream.take(3 * claimed(path, words[0]), words[1]).reshape(-1, 3).astype(float)
    solid = bool(re.search(rb"(?i)DATASET\s+UNSTRUCTURED", data[:at]))
    words, stream = section("CELLS" if solid else "POLYGONS")
    count = claimed(path, words[0], "cells", 4)
    total = claimed(path, words[1], "corners", 30)
    if data[at : at + 20].split()[0].upper() == b"OFFSETS":
        words, stream = section("OFFSETS")
        offsets = stream.take(count, words[0]).astype(np.int64)
        words, stream = section("CONNECTIVITY")
        cells = np.split(stream.take(total, words[0]), offsets[1:-1])
    else:
        cells = [stream.take(int(stream.take(1, "int")[0]), "int") for _ in range(count)]
    if not solid:
        return points, _triangles(path, cells)
    kinds = section("CELL_TYPES")[1].take(len(cells), "int").astype(int)
    if others := set(kinds) - {1, 2, 3, 4, 5, 7, 21, 22}:
        raise not_triangles(path, ("tetra" if k == 10 else f"VTK type {k}" for k in others))
    curved = np.array([cells[k] for k in np.flatnonzero(kinds == 22)], np.int64).reshape(-1, 6)
    straight = [cells[k] for k in np.flatnonzero((kinds == 5) | (kinds == 7))]
    return points, [*_triangles(path, straight), curved]
