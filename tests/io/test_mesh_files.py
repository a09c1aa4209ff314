"""Mesh files of every format, sound and damaged."""

from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls

FORMATS = ["msh", "mesh", "off", "obj", "ply", "vtk", "vtu", "node"]
MESHES = Path(__file__).parents[2] / "meshes"


def write(folder, content, name="events.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", [*(f"mesh.{k}" for k in FORMATS), "mesh.1.ele", "mesh.1"])
def test_meshes_survive_a_round_trip(tmp_path, coarse, name):
    ls.write_mesh(coarse, tmp_path / name)
    again = ls.read_mesh(tmp_path / name)
    np.testing.assert_array_equal(again.nodes, coarse.nodes)
    np.testing.assert_array_equal(again.triangles, coarse.triangles)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_gmsh_file_saved_by_an_editor_is_read(tmp_path, coarse, encoding):
    ls.write_mesh(coarse, tmp_path / "mesh.msh")
    content = (tmp_path / "mesh.msh").read_text().replace("\n", "\r\n").encode(encoding)
    assert ls.read_mesh(write(tmp_path, content, "mesh.msh")).area == pytest.approx(coarse.area)


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.8])
@pytest.mark.parametrize("name", [f"mesh.{k}" for k in [*FORMATS, "ele"] if k != "obj"])
def test_truncated_meshes_are_refused(tmp_path, coarse, name, share):
    ls.write_mesh(coarse, tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(ls.InputError, match=name):
        ls.read_mesh(write(tmp_path, content[: int(share * len(content))], name))


@pytest.mark.parametrize(
    ("elements", "words"), [(["4 0 1 2 3 4"], "tetra"), (["2 0 1 2 3", "2 0 1 2 4"], "not flat")]
)
def test_solids_and_curved_surfaces_are_refused(tmp_path, elements, words):
    rows = "".join(f"{k} {row}\n" for k, row in enumerate(elements, 1))
    content = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n"
        f"$EndNodes\n$Elements\n{len(elements)}\n{rows}$EndElements\n"
    )
    with pytest.raises(ls.InputError, match=words):
        ls.read_mesh(write(tmp_path, content, "mesh.msh"))


@given(
    st.lists(st.floats(1, 3), min_size=3, max_size=9),
    st.floats(-1e7, 1e7),
    st.sampled_from(FORMATS),
)
def test_random_meshes_and_their_outlines_survive(tmp_path_factory, radii, origin, suffix):
    points = radii * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii)) + origin
    window = ls.Window(np.column_stack([points.real, points.imag]), crs="plane")
    mesh, path = ls.build_mesh(window, 1.0, margin=0), tmp_path_factory.mktemp("m") / f"a.{suffix}"
    ls.write_mesh(mesh, path)
    np.testing.assert_allclose(ls.read_mesh(path).corners, mesh.corners, rtol=1e-15, atol=1e-15)
    assert ls.read_window(path, crs="plane").area == pytest.approx(window.area, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ply", {"binary": False}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"file_format": "vtk42", "binary": False}),
        ("a.vtk", {"file_format": "vtk42", "binary": True}),
        ("a.msh", {"file_format": "gmsh", "binary": True}),
        ("a.vtu", {"binary": False}),
    ],
)
def test_other_dialects_are_read(tmp_path, coarse, name, options):
    cells = [("triangle", coarse.triangles.astype(np.int32))]
    meshio.write_points_cells(
        tmp_path / name, np.pad(coarse.nodes, ((0, 0), (0, 1))), cells, **options
    )
    np.testing.assert_allclose(ls.read_mesh(tmp_path / name).corners, coarse.corners, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.vtk",
            "# vtk\nt\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n"
            "0 0 0 2 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2",
        ),
        ("a.obj", "v 0 0 0\nv 2 0 0\nv 0 1 0\nvn 0 0 1\nf -3//1 -2//1 -1//1 # a face"),
        ("a.off", "COFF 3 1 0\n0 0 5 1 1 1 1\n2 0 5 1 1 1 1\n0 1 5 1 1 1 1\n3 0 1 2 9 9 9"),
        ("a.msh", "3 1 0\n0 0 1\n2 0 1\n0 1 1\n1 2 3 0"),
    ],
)
def test_files_as_other_tools_write_them(tmp_path, name, content):
    assert ls.read_mesh(write(tmp_path, content, name)).area == 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{}\n1 0 0 0\n"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {0} 1 {0}\n"),
        ("a.msh", "{} 1 0\n0 0 0"),
        ("a.node", "{} 2 0 0\n1 0 0"),
        ("a.mesh", "Dimension 2 Vertices {}"),
        ("a.off", "OFF\n{} 1 0"),
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex {}\nend_header\n"),
        ("a.vtk", "#\nt\nASCII\nDATASET POLYDATA\nPOINTS {} float\n"),
        ("a.vtu", '<Piece NumberOfPoints="{}">'),
    ],
)
def test_a_billion_nodes_are_refused_at_once(tmp_path, name, content):
    with pytest.raises(ls.InputError, match="claims 1,000,000,000 .* limit"):
        ls.read_mesh(write(tmp_path, content.format(10**9), name))


@pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")
@pytest.mark.parametrize("number", range(11))
def test_meshes_made_by_other_tools_load_and_fit(data, number):
    row = pd.read_csv(data / "meshes" / "expected.csv").iloc[number]
    name = "mesh" if row.file.endswith(".rda") else None
    mesh, window = ls.read_mesh(path := data / "meshes" / row.file), ls.read_window(path, name=name)
    assert (len(mesh.nodes), len(mesh.triangles)) == (row.vertices, row.triangles)
    assert [mesh.area, window.area] == pytest.approx([row.area] * 2, rel=1e-5)
    events = ls.Model(window).simulate({"Intercept": np.log(150 / window.area)}, 0)
    fit = ls.Model(window, field=ls.Matern(mesh)).fit(events, "eb")
    assert fit.converged
    assert fit.expected_count()["mean"].iloc[0] == pytest.approx(len(events), rel=0.05)


def test_a_poly_file_is_an_outline_with_its_hole(data):
    for name in ("A.poly", "A.1.poly"):
        assert ls.read_window(data / "meshes" / name).area == pytest.approx(0.08412736)


@pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")
def test_physical_groups_share_out_the_mesh(data):
    path = data / "meshes" / "insulated-2.2.msh"
    wire, insulation = (ls.read_window(path, name=name) for name in ("wire", "insulation"))
    assert wire.area + insulation.area == pytest.approx(27.8543639818)
    assert shapely.get_num_interior_rings(insulation.outline) == 1
    with pytest.raises(ls.InputError, match="wire, insulation"):
        ls.read_window(path, name="copper")
    assert ls.read_window(data / "meshes" / "annulus.msh", name="all").area == pytest.approx(
        0.7352671
    )


@pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")
def test_r_meshes_are_found_wherever_they_are_kept(data, tmp_path, coarse):
    rdata = pytest.importorskip("rdata", "1.0")  # to write the files
    ours, theirs = (ls.read_mesh(data / "gorillas" / k) for k in ("mesh.node", "gorillas_sf.rda"))
    np.testing.assert_allclose(ours.corners, theirs.corners)
    mesh = {"loc": np.array(coarse.nodes), "graph": {"tv": coarse.triangles.astype(np.int32) + 1}}
    rdata.write_rds(tmp_path / "a.rds", mesh)
    rdata.write_rda(tmp_path / "a.rda", {"one": mesh, "two": mesh})
    assert (
        ls.read_mesh(tmp_path / "a.rds").area == ls.read_mesh(tmp_path / "a.rda", name="two").area
    )
    with pytest.raises(ls.InputError, match="one, two"):
        ls.read_mesh(tmp_path / "a.rda")


@pytest.mark.parametrize(("name", "area"), [("square.node", 100), ("lake.msh", 55)])
def test_example_meshes_have_their_stated_area(name, area):
    assert ls.read_mesh(MESHES / name).area == pytest.approx(area)
