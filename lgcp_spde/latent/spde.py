"""Q_s: the precision in space of a Matérn field with unit variance, by the SPDE approach."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde.geometry.fem import gradient, lumped_mass
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.latent.anisotropy import diffusion
from lgcp_spde.latent.dynamics import KroneckerFactor
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.kronecker import PairPattern
from lgcp_spde.linalg.ordering import portable_order

#: For each nu: the weights a, b and c of κ⁴C, κ²G and G C⁻¹ G in the precision.
SPECTRA = {1.0: (1.0, 2.0, 1.0), 0.5: (15 / 16, 15 / 8, 15 / 128)}
_POWERS = np.array([1, 0, -1])  # of κ² in those terms, once scaled to unit variance
#: What a spatial precision depends on: nothing, or the log of the range and any stretch's vector.
Shape = Sequence[float]


def spectral_mass(nu: float) -> float:
    """The integral of 1 / (a + b s + c s²) over s > 0, where s = (wavenumber / κ)².

    It is 4π κ² times the variance of the unscaled field.

    >>> spectral_mass(1), round(spectral_mass(0.5) / 2, 3)
    (1.0, 0.969)
    """
    a, b, c = SPECTRA[nu]
    root = np.sqrt(b * b - 4 * a * c)
    return float(2 / b if root == 0 else 2 * np.arctanh(root / b) / root)


class SpatialPrecision:
    """Q_s = Σ w_k T_k, for fixed `terms` T_k and weights that depend on the shape.

    This base class is the precision of a single node, which is 1.
    """

    def __init__(self, terms: list[sparse.spmatrix], pattern: PairPattern) -> None:
        self.pattern = pattern
        self._terms = np.array([pattern.values(term) for term in terms])
        self._cholesky = backend()(pattern.rows, pattern.columns)
        self._factored: tuple[Shape, KroneckerFactor] | None = None

    @cached_property
    def order(self) -> Integers:
        """For the iterative solver, whose probes and draws follow it."""
        return portable_order(self.pattern.rows, self.pattern.columns, self.pattern.size)

    @staticmethod
    def of_one_node() -> "SpatialPrecision":
        one = sparse.identity(1, format="csr")
        return SpatialPrecision([one], PairPattern(one))

    def _weights(self, shape: Numbers) -> Numbers:
        return np.ones(1)

    def _roots(self, shape: Shape) -> list[sparse.spmatrix]:
        """Matrices R with Q_s = Σ R Rᵀ."""
        return [sparse.identity(1)]

    def at(self, shape: Shape) -> KroneckerFactor:
        """∂ log|Q_s| = tr(Q_s⁻¹ ∂Q_s), from the selected inverse."""
        if self._factored is None or self._factored[0] != shape:
            self._factored = None
            values = self._weights(shape) @ self._terms
            changes = differentiate(self._weights, np.array(shape)).T @ self._terms
            self._cholesky.factor(values)
            traces = changes @ (self._cholesky.selected_inverse() * self.pattern.copies)
            derivatives = list(zip(changes, traces.tolist(), strict=True))
            self._factored = (
                shape,
                KroneckerFactor(values, self._cholesky.log_determinant, derivatives),
            )
        return self._factored[1]

    def solve(self, shape: Shape, columns: Floats) -> Floats:
        """Q_s⁻¹ times (node, column)."""
        self.at(shape)
        return self._cholesky.solve(columns)

    def draw(self, shape: Shape, count: int, rng: np.random.Generator) -> Floats:
        """Independent fields, as (node, count).

        Each is Q_s⁻¹ times noise of covariance Q_s, so a seed gives one field under any ordering.
        """
        self._factored = None
        self._cholesky.factor(self._weights(shape) @ self._terms)
        noise = np.zeros((self.pattern.size, count))
        for root in self._roots(shape):
            noise += root @ rng.standard_normal((root.shape[1], count))
        return self._cholesky.solve(noise)


class MaternPrecision(SpatialPrecision):
    """Q_s = (a κ⁴ C + b κ² G + c G C⁻¹ G) m / (4π κ²), with κ² = 8ν / range².

    C is the lumped mass matrix, G the stiffness matrix, and m the `spectral_mass`. If the field is
    `stretched`, G = ∫ ∇φᵀ H ∇φ, with the `diffusion` H.

    `shares` gives each triangle's range as a share f of the field's, for ν = 1. Then G, and the
    noise's mass matrix C̃, are weighted by f², and Q_s = (κ² C + G) C̃⁻¹ (κ² C + G) / (4π κ²).
    """

    def __init__(
        self, mesh: Mesh, nu: float, stretched: bool = False, shares: Floats | None = None
    ) -> None:
        self._nu = nu
        self._mass = lumped_mass(mesh)
        self._gradients = gradient(mesh)
        # The pattern comes from the mesh, since right angles make some of G's entries zero.
        touches = self._gradients.copy()
        touches.data[:] = 1
        neighbours = touches.T @ touches
        self._noise_mass = self._mass
        if shares is not None:
            self._gradients = sparse.diags(np.repeat(shares, 2)) @ self._gradients
            self._noise_mass = lumped_mass(mesh, shares**2)
        pieces = [self._gradients.T @ self._gradients]
        if stretched:
            by_x, by_y = self._slopes()
            pieces = [by_x.T @ by_x, by_x.T @ by_y + by_y.T @ by_x, by_y.T @ by_y]
        mass = sparse.diags(self._mass)
        sides = [(mass, mass), *((mass, piece) for piece in pieces)]
        sides += combinations_with_replacement(pieces, 2)
        products = [left @ sparse.diags(1 / self._noise_mass) @ right for left, right in sides]
        terms = [(product + product.T) / 2 for product in products]
        super().__init__(terms, PairPattern(neighbours @ neighbours))

    def _slopes(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """In x and in y. The rows of `gradient` are turned by a right angle from those."""
        return -self._gradients[1::2], self._gradients[::2]

    def _spectrum(self, shape: Numbers) -> Numbers:
        weights = np.array(SPECTRA[self._nu]) * (8 * self._nu * np.exp(-2 * shape[0])) ** _POWERS
        return weights * spectral_mass(self._nu) / (4 * np.pi)

    def _weights(self, shape: Numbers) -> Numbers:
        a, b, c = self._spectrum(shape)
        h = diffusion(shape[1:]) if len(shape) > 1 else np.ones(1)
        i, j = np.triu_indices(len(h))
        return np.concatenate([[a], b * h, c * h[i] * h[j] * (2 - (i == j))])

    def _roots(self, shape: Shape) -> list[sparse.spmatrix]:
        a, b, c = np.sqrt(self._spectrum(shape))
        gradients = self._gradients
        if len(shape) > 1:
            xx, xy, yy = diffusion(np.array(shape[1:]) / 2)  # the root of H
            by_x, by_y = self._slopes()
            gradients = sparse.vstack([xx * by_x + xy * by_y, xy * by_x + yy * by_y])
        stiffness = gradients.T @ gradients
        scaling = sparse.diags(self._noise_mass**-0.5)
        mass = sparse.diags(self._mass)
        if self._noise_mass is self._mass:
            return [a * mass @ scaling, b * gradients.T, c * stiffness @ scaling]
        return [(a * mass + c * stiffness) @ scaling]
