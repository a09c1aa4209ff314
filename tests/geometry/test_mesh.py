import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import lgcp_spde as ls
from lgcp_spde.geometry import fem
from lgcp_spde.geometry.cells import clip_mesh
from lgcp_spde.geometry.triangles import edge_lengths, signed_areas, smallest_angles

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
ANGLES = np.linspace(0, 2 * np.pi, 50_000, endpoint=False)
AWKWARD = {
    "repeated and closing vertices": [(0, 0), (4, 0), (4, 0), (4, 4), (0, 4), (0, 0)],
    "vertices 1e-15 apart": [(0, 0), (4, 0), (4 + 1e-15, 1e-15), (4, 4), (0, 4)],
    "one degree corner": [(0, 0), (20, 0), (20, 20 * np.tan(np.radians(1)))],
    "hole with an island in it": shapely.box(0, 0, 6, 6)
    .difference(shapely.box(1, 1, 5, 5))
    .union(shapely.box(2, 2, 3, 3)),
    "far islands": shapely.box(0, 0, 2, 2).union(shapely.box(500, 500, 502, 502)),
    "parts that touch": shapely.box(0, 0, 2, 2).union(shapely.box(2, 2, 4, 4)),
    "smaller than an edge": np.array(SQUARE) * 0.01,
}


def assert_good_mesh(window, max_edge, margin):
    mesh = ls.build_mesh(window, max_edge, margin=margin)
    cells = clip_mesh(mesh, window)
    assert (signed_areas(mesh.corners) > 0).all()
    assert edge_lengths(mesh.corners[cells.holders]).max() <= max_edge * (1 + 1e-6)
    assert cells.areas.sum() == pytest.approx(window.area, rel=1e-7)
    assert window.contains(*cells.points.T).all()
    if margin == 0:
        assert mesh.area == pytest.approx(window.area, rel=1e-7)
    else:
        assert smallest_angles(mesh.corners).min() > 20


@pytest.mark.parametrize("margin", [None, 0])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_outlines_are_meshed(name, margin):
    assert_good_mesh(ls.Window(AWKWARD[name]), 0.7, margin)


def test_an_intricate_outline_needs_no_more_nodes_than_a_plain_one():
    radii = 5 + 0.02 * np.sin(300 * ANGLES)
    window = ls.Window(np.column_stack([radii * np.cos(ANGLES), radii * np.sin(ANGLES)]))
    assert_good_mesh(window, 1.0, None)
    assert len(ls.build_mesh(window, 1.0).nodes) < 300


@given(
    st.lists(st.floats(0.5, 5), min_size=3, max_size=30),
    st.floats(0.4, 3),
    st.sampled_from([None, 0, 0.3]),
)
def test_star_shaped_outlines_are_meshed(radii, max_edge, margin):
    turns = np.array(radii) * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii))
    assert_good_mesh(ls.Window(np.column_stack([turns.real, turns.imag])), max_edge, margin)


def test_the_outer_band_is_coarser(square):
    mesh = ls.build_mesh(square, 0.1, margin=2)
    assert mesh.nodes.min() < -1.7
    assert len(mesh.nodes) < 1.5 * square.contains(*mesh.nodes.T).sum()


def test_an_absurd_edge_is_refused_with_the_node_count(square):
    with pytest.raises(ls.InputError, match=r"2\.28e\+13 nodes"):
        ls.build_mesh(square, 1e-6)


def test_defects_are_repaired_and_reported():
    nodes = [(9, 9), *SQUARE, (1, 1)]
    with pytest.warns(ls.DataWarning, match="1 repeated node.*1 unused.*1 flat.*1 clockwise"):
        mesh = ls.Mesh(nodes, [(1, 2, 3), (1, 4, 5), (1, 1, 2)])
    np.testing.assert_array_equal(mesh.nodes, SQUARE)
    assert mesh.area == 1


@pytest.mark.parametrize(
    ("triangles", "words"),
    [
        ([(1, 2, 4)], "subtract 1"),
        ([(0, 1, 2, 3)], r"\(m, 3\)"),
        ([(0, 1, 2.5)], "whole"),
        ([(0, 1, 2), (0, 1, 3)], "overlap"),
    ],
)
def test_bad_triangles_are_explained(triangles, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Mesh(SQUARE, triangles)


def test_a_mesh_must_cover_the_window(square):
    with pytest.raises(ls.InputError, match="93.8% of its area"):
        ls.Model(square, field=ls.Matern(ls.Mesh(SQUARE, [(0, 1, 2), (0, 2, 3)])))


@given(st.integers(0, 1000))
def test_interpolation_is_convex_and_exact_for_linear_functions(coarse, seed):
    points = np.vstack([np.random.default_rng(seed).random((200, 2)) * 4, coarse.nodes])
    projector = coarse.projector(points)
    assert projector.data.min() > -1e-9
    np.testing.assert_allclose(projector @ coarse.nodes, points, atol=1e-12)


def test_points_off_the_mesh_are_counted(coarse):
    with pytest.raises(ls.InputError, match="2 of 3 points"):
        coarse.projector(np.array([[1.0, 1], [1000, 1], [-1e300, 2]]))


def test_finite_elements_converge_at_second_order(square):
    errors = []
    for edge in (0.4, 0.1):
        mesh = ls.build_mesh(square, edge, margin=0)
        mode = np.cos(np.pi * mesh.nodes[:, 0] / 4)
        quotient = ((fem.gradient(mesh) @ mode) ** 2).sum() / (fem.lumped_mass(mesh) @ mode**2)
        errors.append(abs(quotient - (np.pi / 4) ** 2))
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.7
