from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lgcp_spde as ls

CLEAN = "x,y,t,name\n0.1,2,3.5,007\n-1e-3,4,0.30000000000000004,é\n"
MESHES = Path(__file__).parents[1] / "meshes"


def write(folder, content, name="events.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n\n"),
        CLEAN.replace("x,y,t", "X,Y,Time").replace("Time", "T"),
        "# a comment, with commas\n" + CLEAN,
    ],
)
def test_ordinary_spellings_read_alike(tmp_path, content):
    assert ls.read_events(write(tmp_path, content)).to_dict("list") == {
        "x": [0.1, -0.001],
        "y": [2, 4],
        "t": [3.5, 0.30000000000000004],
        "name": ["007", "é"],
    }


def test_dates_become_days_and_columns_can_be_named(tmp_path):
    path = write(tmp_path, "e,x,time\n1,2,2008-01-01 06:00\n3,4,2008-01-03T02:00:00+02:00\n")
    events = ls.read_events(path, x="e", y="x")
    assert events[["x", "y", "t"]].to_numpy().tolist() == [[1, 2, 0.25], [3, 4, 2]]
    assert events.attrs["time_origin"].startswith("2008-01-01T00:00")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "no columns named 'x'"),
        ("x,x,y\n1,2,3\n", "2 columns"),
        ("x,y\n1,2\n\n3,NA\n", r"'y'.*line\(s\): 4"),
        ("x,y\n1,2,3\n", "Line 2 .* 3 values"),
        ("x,y,t\n1,2\n", "Line 2 .* 2 values"),
        ('x,y,z\n1,2,"open\n3,4,5\n', "quotes"),
        ("x,y,t\n1,2,2020-01-01\n1,2,2020-13-01\n", "ISO"),
        (b"PK\3\4\0\0", "not a text file"),
    ],
)
def test_bad_tables_are_explained(tmp_path, content, words):
    with pytest.raises(ls.InputError, match=words):
        ls.read_events(write(tmp_path, content))


@pytest.mark.parametrize("name", ["mesh.msh", "mesh.node", "mesh.1.ele", "mesh.1"])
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


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.9])
@pytest.mark.parametrize("name", ["mesh.msh", "mesh.node", "mesh.ele"])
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


@pytest.mark.filterwarnings("ignore::lgcp_spde.DataWarning")
def test_meshes_made_by_gmsh_and_triangle(data):
    expected = pd.read_csv(data / "meshes" / "expected.csv")
    expected = expected[expected["format"].str.contains("gmsh|triangle", case=False)]
    assert len(expected) == 7
    for row in expected.itertuples():
        mesh = ls.read_mesh(data / "meshes" / row.file)
        assert (len(mesh.nodes), len(mesh.triangles)) == (row.vertices, row.triangles), row.file
        assert mesh.area == pytest.approx(row.area, rel=1e-5)


@pytest.mark.parametrize(("name", "area"), [("square.node", 100), ("lake.msh", 55)])
def test_example_meshes_have_their_stated_area(name, area):
    assert ls.read_mesh(MESHES / name).area == pytest.approx(area)
