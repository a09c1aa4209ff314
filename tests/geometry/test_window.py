import numpy as np
import pytest
import shapely

import lgcp_spde as ls


def test_holes_and_islands_count_towards_area_and_membership():
    ring = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 3, 3))
    window = ls.Window(ring.union(shapely.box(5, 0, 6, 1)), time=(2, 4))
    assert window.volume == pytest.approx(26)
    x, y = np.array([[0.5, 0.5], [2, 2], [5.5, 0.5], [1, 2], [0, 0], [4.001, 2]]).T
    assert window.contains(x, y).tolist() == [True, False, True, True, True, False]


def test_points_on_a_slanted_edge_are_inside_despite_rounding():
    window = ls.Window([(0, 0), (3, 1), (0, 7)])
    x = np.linspace(0, 3, 1000)
    assert window.contains(x, x / 3).all()


@pytest.mark.parametrize(
    ("outline", "time", "words"),
    [
        ([(0, 0), (2, 2), (2, 0), (0, 2)], None, r"Self-intersection\[1 1\]"),
        ([(0, 0), (1, 1), (2, 2)], None, "no area"),
        ([(0, 0), (1, np.nan), (2, 0)], None, "Vertex 1"),
        ([0, 1, 2], None, "shape"),
        ("window.csv", None, "read_window"),
        (shapely.Point(0, 0), None, "Point"),
        (shapely.box(0, 0, 1, 1), (3, 3), "forwards"),
        (shapely.box(0, 0, 1, 1), (0, np.inf), "finite"),
        (shapely.box(0, 0, 1, 1), 10, "pair"),
    ],
)
def test_bad_windows_are_explained(outline, time, words):
    with pytest.raises(ls.InputError, match=words):
        ls.Window(outline, time)
