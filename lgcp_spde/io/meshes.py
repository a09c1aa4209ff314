"""Mesh files: Triangle's .node and .ele pair, and Gmsh."""

import contextlib
import io
import re
import tempfile
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats, Integers
from lgcp_spde.errors import InputError
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.io.tables import read_bytes, read_text

_TRIANGLE = (".node", ".ele")


def read_mesh(path: str | PathLike[str]) -> Mesh:
    """Read a Gmsh .msh file, or a Triangle mesh from either of its files or their shared stem.

    Of second-order triangles only the corners are kept.
    """
    path = Path(path)
    if path.suffix.lower() == ".msh":
        nodes, triangles = _read_gmsh(path)
    elif path.suffix.lower() in _TRIANGLE or _pair(path)[0].exists():
        nodes, triangles = _read_triangle(*_pair(path))
    else:
        raise InputError(f"{path} is not a known mesh file. Give a .node, .ele or Gmsh .msh file.")
    try:
        return Mesh(nodes, triangles)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_mesh(mesh: Mesh, path: str | PathLike[str]) -> None:
    """Write a Gmsh .msh file; for any other name, a Triangle .node and .ele pair."""
    path = Path(path)
    if path.suffix.lower() == ".msh":
        import meshio

        points = np.column_stack([mesh.nodes, np.zeros(len(mesh.nodes))])
        tags = dict.fromkeys(
            ["gmsh:physical", "gmsh:geometrical"], [np.ones(len(mesh.triangles), int)]
        )
        content = meshio.Mesh(points, [("triangle", mesh.triangles)], cell_data=tags)
        meshio.gmsh.write(path, content, fmt_version="2.2", binary=False)
        return
    headers = f"{len(mesh.nodes)} 2 0 0\n", f"{len(mesh.triangles)} 3 0\n"
    for file, header, rows in zip(_pair(path), headers, (mesh.nodes, mesh.triangles), strict=True):
        file.write_text(
            header + pd.DataFrame(rows).to_csv(sep=" ", header=False, lineterminator="\n")
        )


def _pair(path: Path) -> tuple[Path, Path]:
    stem = path.with_suffix("") if path.suffix.lower() in _TRIANGLE else path
    node, ele = (s.upper() if stem != path and path.suffix.isupper() else s for s in _TRIANGLE)
    return Path(f"{stem}{node}"), Path(f"{stem}{ele}")


def _read_rows(path: Path) -> tuple[int, Floats]:
    """The header's second number, and the rows' numbers, with the row count checked."""
    lines = [line.partition("#")[0].split() for line in read_text(path).split("\n")]
    rows = [(number, line) for number, line in enumerate(lines, start=1) if line]
    try:
        count, width = (int(word) for word in rows[0][1][:2])
    except (IndexError, ValueError):
        raise InputError(f"{path} has no Triangle header line. Export the mesh again.") from None
    if count != len(rows) - 1 or not count:
        raise InputError(
            f"{path} promises {count} rows and has {len(rows) - 1}. It may be truncated: export "
            "the mesh again."
        )
    values = []
    for number, words in rows[1:]:
        try:
            if len(words) <= width or len(words) != len(rows[1][1]):
                raise ValueError
            values.append([float(word) for word in words[: width + 1]])
        except ValueError:
            raise InputError(
                f"Line {number} of {path} is incomplete or not numbers. Repair it."
            ) from None
    return width, np.array(values)


def _read_triangle(node_path: Path, element_path: Path) -> tuple[Floats, Integers]:
    (dimension, nodes), (order, elements) = _read_rows(node_path), _read_rows(element_path)
    if dimension not in (2, 3) or order not in (3, 6):
        raise InputError(
            f"{element_path} has {order}-node elements in {dimension} dimensions. Only triangles "
            "in a plane can be used: mesh the window in 2-D."
        )
    labels = pd.Index(nodes[:, 0])
    if not labels.is_unique:
        raise InputError(f"{node_path} gives two nodes the same number. Export the mesh again.")
    triangles = labels.get_indexer(elements[:, 1:].ravel()).reshape(-1, order)
    if (triangles < 0).any():
        raise InputError(
            f"{element_path} names node {elements[:, 1:][triangles < 0][0]:g}, which is not in "
            f"{node_path}. Check that the two files belong together."
        )
    return _corners(node_path, nodes[:, 1:], [triangles])


def _read_gmsh(path: Path) -> tuple[Floats, Integers]:
    import meshio

    data = read_bytes(path)
    if not re.search(
        rb"\$MeshFormat\s+\S+ +1 ", data[:1000]
    ):  # text, which an editor may have saved
        data = read_text(path).encode()
    if b"$MeshFormat" not in data or b"$EndElements" not in data:
        raise InputError(f"{path} is not a complete Gmsh file. Export it again from Gmsh.")
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            (plain := Path(folder, "mesh.msh")).write_bytes(data)
            content = meshio.gmsh.read(plain)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} is damaged, or not Gmsh 2.2 or 4.1 ({type(error).__name__}: {error}). "
            "Export it again from Gmsh."
        ) from None
    solids = {b.type for b in content.cells if b.dim >= 2 and not b.type.startswith("triangle")}
    blocks = [block.data for block in content.cells if block.type.startswith("triangle")]
    if solids or not blocks:
        raise InputError(
            f"{path} has {', '.join(sorted(solids)) or 'no triangle'} cells. Only triangles in a "
            "plane can be used: mesh the window in 2-D, without recombination."
        )
    return _corners(path, content.points, blocks)


def _corners(path: Path, points: Floats, blocks: list[Integers]) -> tuple[Floats, Integers]:
    """Plane coordinates and corner nodes, without the mid-side nodes of curved elements."""
    triangles = np.concatenate([block[:, :3] for block in blocks])
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"{path} has a triangle whose node is missing. Export the mesh again.")
    extent = np.ptp(points[np.unique(triangles)], axis=0)
    if extent[2:].sum() > 1e-9 * extent[:2].max():
        raise InputError(f"{path} is not flat: z varies by {extent[2]:.3g}. Project it to a plane.")
    keep = np.ones(len(points), bool)
    for block in blocks:
        keep[block[:, 3:]] = False
    keep[triangles] = True
    return points[keep, :2], (np.cumsum(keep) - 1)[triangles]
