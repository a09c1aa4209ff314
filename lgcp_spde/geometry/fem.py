"""Linear finite elements in space and in time."""

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, group_sums
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.triangles import opposite_edges, signed_areas


def lumped_mass(mesh: Mesh, weights: Floats | float = 1.0) -> Floats:
    """The integral of each node's basis function, with a weight on each triangle."""
    thirds = weights * signed_areas(mesh.corners) / 3
    return group_sums(mesh.triangles.ravel(), np.repeat(thirds, 3))


def gradient(mesh: Mesh) -> sparse.csr_matrix:
    """R such that Rᵀ R is the stiffness matrix: two rows of scaled slopes for each triangle."""
    slopes = opposite_edges(mesh.corners) / (2 * np.sqrt(signed_areas(mesh.corners)))[:, None, None]
    columns = np.repeat(mesh.triangles, 2, axis=0)
    return sparse.csr_matrix(
        (slopes.transpose(0, 2, 1).ravel(), columns.ravel(), 3 * np.arange(len(columns) + 1))
    )


def time_projector(knots: Floats, times: Floats) -> sparse.csr_matrix:
    """The matrix that interpolates linearly between knots. One knot means a constant.

    >>> time_projector(np.array([0.0, 1.0, 5.0]), np.array([2.0])).toarray()
    array([[0.  , 0.75, 0.25]])
    """
    if len(knots) == 1:
        return sparse.csr_matrix(np.ones((len(times), 1)))
    left = np.clip(np.searchsorted(knots, times, side="right") - 1, 0, len(knots) - 2)
    share = (times - knots[left]) / (knots[left + 1] - knots[left])
    weights = np.column_stack([1 - share, share])
    columns = np.column_stack([left, left + 1])
    return sparse.csr_matrix(
        (weights.ravel(), columns.ravel(), 2 * np.arange(len(times) + 1)),
        shape=(len(times), len(knots)),
    )
