"""Mesh files, in and out."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.files import (
    FilePath,
    decode,
    foreign,
    read_bytes,
    refuse_entities,
    written_whole,
)
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.io import gmsh, mesh_formats, triangle_files
from lgcp_spde.io.mesh_formats import Parsed, claimed, not_triangles
from lgcp_spde.io.tabular.r_objects import named, objects_in, read_r

_OWN = {
    ".mesh": ("Medit", mesh_formats.medit),
    ".off": ("OFF", mesh_formats.off),
    ".obj": ("OBJ", mesh_formats.obj),
    ".ply": ("PLY", mesh_formats.ply),
    ".vtk": ("VTK", mesh_formats.vtk),
}
R_SUFFIXES = (".rda", ".rdata", ".rds")
_WRITTEN = (".msh", *_OWN, ".vtu", *triangle_files.SUFFIXES)


def is_mesh(path: Path) -> bool:
    return path.suffix.lower() in (*_WRITTEN, *R_SUFFIXES)


def read_mesh(path: FilePath, *, name: str | int | None = None) -> Mesh:
    """Read a mesh, in the format that its suffix names. Of curved triangles the corners are kept.

    Args:
        path: The file.
        name: A Gmsh physical group, or one of several meshes in an R file.

    Returns:
        The mesh.

    Examples:
        >>> ls.write_mesh(mesh, "mesh.msh")
        >>> len(ls.read_mesh("mesh.msh").nodes) == len(mesh.nodes)
        True
    """
    path = Path(path)
    name = None if name is None else str(name)
    suffix = path.suffix.lower()
    if name and suffix not in (".msh", *R_SUFFIXES):
        raise InputError(f"Only Gmsh and R files have named parts, so leave out {name!r}.")
    if suffix == ".poly":
        raise InputError(f"{path} is an outline. Mesh it with build_mesh(read_window(path), edge).")
    with foreign(path, _OWN[suffix][0] if suffix in _OWN else "a mesh"), np.errstate(all="ignore"):
        if suffix in _OWN:
            parsed = _OWN[suffix][1](read_bytes(path), path)
        elif suffix == ".msh":
            parsed = _read_msh(read_bytes(path), path, name)
        elif suffix == ".vtu":
            parsed = _read_vtu(read_bytes(path), path)
        elif suffix in R_SUFFIXES:
            parsed = _read_r(path, name)
        elif suffix in triangle_files.SUFFIXES or triangle_files.pair(path)[0].exists():
            parsed = triangle_files.read_pair(path)
        else:
            raise InputError(
                f"{path} is not a known mesh file: {', '.join((*_WRITTEN, *R_SUFFIXES))}."
            )
        nodes, triangles = _corners(path, *parsed, part=bool(name))
    try:
        return Mesh(nodes, triangles)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def mesh_files(path: Path) -> list[Path]:
    """The files that `write_mesh` writes."""
    suffix = path.suffix.lower()
    if suffix in triangle_files.SUFFIXES or re.fullmatch(r"(\.\d+)?", suffix):
        return list(triangle_files.pair(path))
    if suffix not in _WRITTEN:
        raise InputError(f"Cannot write a {suffix} mesh. Choose one of {', '.join(_WRITTEN)}.")
    return [path]


def write_mesh(mesh: Mesh, path: FilePath) -> None:
    """Write a mesh, in the format that the suffix names. .msh is Gmsh 2.2, and none is Triangle's
    pair.

    Args:
        mesh: The mesh.
        path: The file.

    Examples:
        >>> ls.write_mesh(mesh, "mesh.vtu")
    """
    path = Path(path)
    if not isinstance(mesh, Mesh):
        raise InputError("write_mesh takes a Mesh first, and then a path.")
    if len(mesh_files(path)) == 2:
        contents = triangle_files.write_pair(path, mesh.nodes, mesh.triangles)
    else:
        import meshio

        points = np.pad(mesh.nodes, ((0, 0), (0, 1)))
        suffix = path.suffix.lower()
        tags = dict.fromkeys(
            ["gmsh:physical", "gmsh:geometrical"], [np.ones(len(mesh.triangles), int)]
        )
        cells = [("triangle", mesh.triangles.astype(np.int32))]
        options = {}
        content = meshio.Mesh(mesh.nodes if suffix == ".mesh" else points, cells)
        if suffix == ".msh":
            content.cell_data = tags
            options = {"file_format": "gmsh22", "binary": False}
        with _scratch(suffix) as file:
            meshio.write(file, content, **options)
            contents = {path: file.read_bytes()}
    for file, data in contents.items():
        with written_whole(file) as out:
            out.write(data)


@contextlib.contextmanager
def _scratch(suffix: str) -> Iterator[Path]:
    """A file for meshio, with its chatter silenced."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        yield Path(folder, f"mesh{suffix}")


def _read_msh(data: bytes, path: Path, name: str | None) -> Parsed:
    import meshio

    if not re.search(rb"\$MeshFormat\s+\S+ +1 ", data[:1000]):  # text, perhaps saved by an editor
        text = re.sub(r"(?m)[ \t]+$|^[ \t]+", "", decode(data, path))
        data = re.sub(r"\n\n+", "\n", text).lstrip().encode() + b"\n"
    if b"$MeshFormat" not in data and re.match(rb"\d+\s+\d+\s+\d+\s", data) and not name:
        return mesh_formats.freefem(data, path)
    if re.match(rb"\$NOD\s", data):
        raise InputError(f"{path} is in Gmsh's format 1. Convert it: gmsh FILE -save -o new.msh")
    _check_gmsh_counts(data, path)
    if (
        b"$MeshFormat" not in data
        or b"$EndElements" not in data
        or not re.search(rb"\$End\w*Nodes", data)
    ):
        raise InputError(f"{path} is not a complete Gmsh or FreeFem file. Export it again.")
    if form := gmsh.version_4(data):
        return gmsh.read_gmsh(data, path, form, name)
    if b"$ParametricNodes" in data:
        raise InputError(f"{path} has parametric nodes. Save it without them, or in format 4.1.")
    with _scratch(".msh") as file:
        file.write_bytes(data[: data.index(b"$EndElements")] + b"$EndElements\n")
        content = meshio.gmsh.read(file)
    if name is None:
        return content.points, _triangle_blocks(path, content.cells)
    groups = {key: tag for key, (tag, dimension) in content.field_data.items() if dimension == 2}
    tags = content.cell_data.get("gmsh:physical", [np.zeros(len(b.data)) for b in content.cells])
    numbers = {int(k) for b, t in zip(content.cells, tags, strict=True) if b.dim == 2 for k in t}
    if name not in groups and name not in map(str, numbers - {0}):
        known = [*groups, *sorted(numbers - {0})]
        raise InputError(f"{path} has no surface {name!r}. It has {listing(known, 20) or 'none'}.")
    rows = [tag == int(groups.get(name, name)) for tag in tags]
    blocks = [meshio.CellBlock(b.type, b.data[r]) for b, r in zip(content.cells, rows, strict=True)]
    return content.points, _triangle_blocks(path, blocks)


def _check_gmsh_counts(data: bytes, path: Path) -> None:
    """meshio makes arrays of the sizes that a file claims before it reads them."""
    for key, what, per_node in (b"Nodes", "nodes", 1), (b"Elements", "cells", 4):
        found = re.search(rb"\$%s\r?\n([^\n]*)" % key, data)
        if found and not ((form := gmsh.version_4(data)) and form[2] == b"1"):
            for count in found[1].split()[:2]:
                claimed(path, count, what, per_node)


def _read_vtu(data: bytes, path: Path) -> Parsed:
    import meshio

    refuse_entities(io.BytesIO(data), path)
    for count in re.findall(rb"NumberOfPoints\s*=\s*[\"']\s*(\d+)", data):
        claimed(path, count)
    with _scratch(".vtu") as file:
        file.write_bytes(data)
        content = meshio.vtu.read(file)
    return content.points, _triangle_blocks(path, content.cells)


def _triangle_blocks(path: Path, cells: list[Any]) -> list[Integers]:
    surfaces = [block for block in cells if block.dim >= 2 and len(block.data)]
    if others := {block.type for block in surfaces if "triangle" not in block.type}:
        raise not_triangles(path, others)
    return [block.data.astype(np.int64) for block in surfaces]


def is_r_mesh(item: Any) -> bool:
    """An R-INLA or fmesher mesh is any list with loc and graph$tv."""
    return isinstance(item, dict) and "loc" in item and isinstance(item.get("graph"), dict)


def _read_r(path: Path, name: str | None) -> Parsed:
    meshes = objects_in(read_r(read_bytes(path), path), is_r_mesh)
    if len(chosen := named(meshes, name)) != 1:
        raise InputError(
            f"{path} holds {f'the meshes {listing(list(meshes))}' if meshes else 'no mesh'}. Save "
            "one R-INLA or fmesher mesh, or choose one by name."
        )
    mesh = meshes[chosen[0]]
    if (triangles := np.asarray(mesh["graph"]["tv"], np.int64)).shape[1] != 3:
        raise not_triangles(path, ["tetra"])
    return np.asarray(mesh["loc"], float), [triangles - 1]


def _corners(
    path: Path, points: Floats, blocks: list[Integers], part: bool
) -> tuple[Floats, Integers]:
    """Plane coordinates and corner nodes, without the mid-side nodes of curved elements."""
    if not sum(map(len, blocks)):
        raise not_triangles(path, [])
    claimed(path, len(points))
    triangles = np.concatenate([block[:, :3] for block in blocks])
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"{path} has a triangle whose node is missing. Export the mesh again.")
    extent = np.ptp(points[np.unique(triangles)], axis=0)
    level = extent <= 1e-9 * extent.max()
    if len(extent) == 3 and not level[2]:
        if not level.any():
            raise InputError(
                f"{path} is not flat: z varies by {extent[2]:.3g}. Project it to a plane."
            )
        points = points[:, ~level]
        axes = " and ".join(np.array([*"xyz"])[~level])
        warnings.warn(f"{path} stands upright, so its {axes} become x and y.", DataWarning, 3)
    keep = np.full(len(points), not part)
    for block in blocks:
        keep[block[:, 3:]] = False
    keep[triangles] = True
    return points[keep, :2], (np.cumsum(keep) - 1)[triangles]
