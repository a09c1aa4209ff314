"""Gmsh's formats 4.0 and 4.1, as text or binary.

meshio fails on files that hold elements outside any physical group, partitions, or the parametric
coordinates of nodes.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.io.mesh_formats import Parsed, Stream, claimed, not_triangles

#: The nodes of each type of element.
_TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45}
_LOWER = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9}
_OTHERS = {3: "quad", 10: "quad", 16: "quad", 4: "tetra", 11: "tetra", 5: "hexahedron", 6: "wedge"}


class _File:
    def __init__(self, data: bytes, path: Path, form: re.Match[bytes]) -> None:
        self._data = data
        self._path = path
        self._old = float(form[1]) < 4.05
        self._size = f"u{int(form[3])}"
        self._order = None
        if form[2] == b"1":
            self._order = "<" if data[form.end() : form.end() + 4] == b"\1\0\0\0" else ">"

    def _section(self, name: str) -> Stream | None:
        if not (start := re.search(rb"\$%s\r?\n" % name.encode(), self._data)):
            return None
        return Stream(
            self._data[start.end() : self._data.index(b"$End%s" % name.encode())], self._order
        )

    def _counts(self, stream: Stream, count: int, kind: str | None = None) -> list[int]:
        return [int(each) for each in stream.take(count, kind or self._size)]

    def _list(self, stream: Stream) -> list[int]:
        return self._counts(stream, self._counts(stream, 1)[0], "int")

    def _block(self, stream: Stream) -> tuple[int, int, int, int]:
        """An entity's dimension and tag, a number that says what follows, and how many do."""
        first, second, kind = self._counts(stream, 3, "int")
        dimension, tag = (second, first) if self._old else (first, second)
        return dimension, tag, kind, claimed(self._path, self._counts(stream, 1)[0], "rows", 4)

    def groups(self) -> dict[int, list[int]]:
        """The physical groups of each surface."""
        found = {}
        for partitioned in (False, True):
            if not (stream := self._section("PartitionedEntities" if partitioned else "Entities")):
                continue
            if partitioned:
                self._counts(stream, 1, "int" if self._old else None)
                stream.take(2 * self._counts(stream, 1)[0], "int")
            for dimension, count in enumerate(self._counts(stream, 4)[:3]):
                for _ in range(count):
                    tag, *parent = self._counts(stream, 3 if partitioned else 1, "int")
                    if partitioned:
                        self._list(stream)
                    stream.take(6 if dimension or self._old else 3, "double")
                    groups = self._list(stream)
                    if dimension:
                        self._list(stream)
                    if dimension == 2:
                        found[tag] = [abs(group) for group in groups]
        return found

    def nodes(self) -> tuple[Integers, Floats]:
        stream = self._section("Nodes")
        assert stream is not None
        blocks, count, *_ = self._counts(stream, 2 if self._old else 4)
        claimed(self._path, count)
        tags: list[Any] = [np.zeros(0)]
        points: list[Any] = [np.zeros((0, 3))]
        for _ in range(blocks):
            dimension, _, parametric, count = self._block(stream)
            width = 3 + dimension * bool(parametric) * (dimension < 3 or not self._old)
            if self._old:
                rows = stream.rows(count, ["int", *["double"] * width])
                tags.append(rows[:, 0])
                points.append(rows[:, 1:4])
            else:
                tags.append(stream.take(count, self._size))
                points.append(stream.take(count * width, "double").reshape(count, width)[:, :3])
        return np.concatenate(tags).astype(np.int64), np.concatenate(points)

    def triangles(self) -> list[tuple[int, Integers]]:
        """Each surface's tag, and the tags of its triangles' nodes."""
        stream = self._section("Elements")
        assert stream is not None
        blocks, count, *_ = self._counts(stream, 2 if self._old else 4)
        claimed(self._path, count, "cells", 4)
        found = []
        for _ in range(blocks):
            _, tag, kind, count = self._block(stream)
            if kind not in _TRIANGLES | _LOWER:
                raise not_triangles(self._path, [_OTHERS.get(kind, f"Gmsh type {kind}")])
            width = 1 + (_TRIANGLES | _LOWER)[kind]
            rows = stream.take(count * width, "int" if self._old else self._size)
            if kind in _TRIANGLES:
                found.append((tag, rows.reshape(count, width)[:, 1:].astype(np.int64)))
        return found


def version_4(data: bytes) -> re.Match[bytes] | None:
    return re.search(rb"\$MeshFormat\s+(4\S*)\s+([01])\s+([48])\r?\n", data[:1000])


def read_gmsh(data: bytes, path: Path, form: re.Match[bytes], name: str | None) -> Parsed:
    """`name` is that of a physical surface, or its number."""
    file = _File(data, path, form)
    tags, points = file.nodes()
    surfaces = file.triangles()
    if name is not None:
        groups = file.groups()
        named = re.findall(rb'(?m)^2 +(\d+) +"(.*)"', data.partition(b"$EndPhysicalNames")[0])
        numbers = {label.decode(errors="replace"): int(number) for number, label in named}
        numbers |= {str(k): k for each in groups.values() for k in each if str(k) not in numbers}
        if name not in numbers:
            known = listing(list(numbers), 20) or "none"
            raise InputError(f"{path} has no surface {name!r}. It has {known}.")
        surfaces = [(tag, rows) for tag, rows in surfaces if numbers[name] in groups.get(tag, ())]
    order = np.argsort(tags, kind="stable")
    blocks = []
    for _, rows in surfaces:
        found = order[np.searchsorted(tags[order], rows).clip(None, len(tags) - 1)]
        blocks.append(np.where(tags[found] == rows, found, -1))
    return points, blocks
