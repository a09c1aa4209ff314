"""Triangle's files: the .node and .ele pair of a mesh, and the .poly of an outline."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import read_text
from lgcp_spde.io.mesh_formats import Parsed, claimed

SUFFIXES = (".node", ".ele")
Lines = list[tuple[int, list[str]]]


def pair(path: Path) -> tuple[Path, Path]:
    stem = path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    node, ele = (s.upper() if stem != path and path.suffix.isupper() else s for s in SUFFIXES)
    return Path(f"{stem}{node}"), Path(f"{stem}{ele}")


def _lines(path: Path) -> Lines:
    words = [line.partition("#")[0].split() for line in read_text(path).split("\n")]
    return [(number, line) for number, line in enumerate(words, start=1) if line]


def _section(path: Path, lines: Lines, width: int | None, last: bool = False) -> Floats:
    """Take a header and its rows off `lines`. Without `width`, the header gives it."""
    try:
        header = lines.pop(0)[1]
        count = int(header[0])
        width = width or int(header[1])
    except (IndexError, ValueError):
        raise InputError(f"{path} lacks a Triangle header line. Export it again.") from None
    claimed(path, count, "rows", 3)
    if not 0 <= count <= len(lines) or (last and not 0 < count == len(lines)) or not 0 < width < 99:
        raise InputError(
            f"{path} promises {count} rows and has {len(lines)}. It may be truncated: export "
            "it again."
        )
    values = np.empty((count, width + 1))
    for row, (number, words) in zip(values, lines, strict=False):
        try:
            row[:] = [float(word) for word in words[: width + 1]]
            if len(words) <= width or (last and len(words) != len(lines[0][1])):
                raise ValueError
            if not np.isfinite(row).all():
                raise ValueError
        except ValueError:
            raise InputError(
                f"Line {number} of {path} is incomplete or not numbers. Repair it."
            ) from None
    del lines[:count]
    return values


def _renumber(nodes: Floats, named: Floats, path: Path) -> Integers:
    if not (labels := pd.Index(nodes[:, 0])).is_unique:
        raise InputError(f"The nodes of {path} include two of the same number. Export it again.")
    found = labels.get_indexer(named.ravel()).reshape(named.shape)
    if (found < 0).any():
        raise InputError(
            f"{path} names node {named[found < 0][0]:g}, which is not among the nodes. Check that "
            "the files belong together."
        )
    return found


def read_pair(path: Path) -> Parsed:
    nodes, elements = (_section(file, _lines(file), None, last=True) for file in pair(path))
    if nodes.shape[1] not in (3, 4) or elements.shape[1] not in (4, 7):
        raise InputError(
            f"{path} has {elements.shape[1] - 1}-node elements in {nodes.shape[1] - 1} dimensions. "
            "Only triangles in a plane can be used: mesh the window in 2-D."
        )
    return nodes[:, 1:], [_renumber(nodes, elements[:, 1:], pair(path)[1])]


def write_pair(path: Path, nodes: Floats, triangles: Integers) -> dict[Path, bytes]:
    headers = f"{len(nodes)} 2 0 0\n", f"{len(triangles)} 3 0\n"
    return {
        file: (
            header + pd.DataFrame(rows).to_csv(sep=" ", header=False, lineterminator="\n")
        ).encode()
        for file, header, rows in zip(pair(path), headers, (nodes, triangles), strict=True)
    }


def read_poly(path: Path) -> Any:
    """What the segments enclose, less the faces that hold a hole's point."""
    lines = _lines(path)
    if not len(nodes := _section(path, lines, 2)):
        nodes = _section(node := path.with_suffix(".node"), _lines(node), 2, last=True)
    ends = _renumber(nodes, _section(path, lines, 2)[:, 1:], path)
    holes = shapely.multipoints(_section(path, lines, 2)[:, 1:]) if lines else shapely.MultiPoint()
    if len(ends) < 3 or np.abs(nodes).max() > 1e100:
        raise InputError(f"{path} has no outline. List its segments, in usable coordinates.")
    edges = shapely.union_all(shapely.linestrings(nodes[:, 1:][ends]))
    faces = shapely.get_parts(shapely.polygonize([edges]))
    return shapely.union_all(faces[~shapely.intersects(faces, holes)])
