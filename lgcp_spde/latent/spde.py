"""Q_s: the precision in space of a Matérn field with unit variance, by the SPDE approach."""

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde.geometry.fem import gradient, lumped_mass
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.latent.ar1 import Factor
from lgcp_spde.linalg.cholesky import backend
from lgcp_spde.linalg.kronecker import PairPattern

#: For each nu: the weights a, b and c of κ⁴C, κ²G and G C⁻¹ G in the precision.
SPECTRA = {1.0: (1.0, 2.0, 1.0), 0.5: (15 / 16, 15 / 8, 15 / 128)}
_POWERS = np.array([1, 0, -1])  # of κ² in those terms, once scaled to unit variance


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
    """Q_s = Σ w_k R_k R_kᵀ, for fixed `roots` R_k and weights that depend on the range.

    This base class is the precision of a single node, which is 1.
    """

    def __init__(self, roots: list[sparse.spmatrix], pattern: PairPattern) -> None:
        self.pattern = pattern
        self._roots = roots
        self._terms = np.array([pattern.values(root @ root.T) for root in roots])
        self._cholesky = backend()(pattern.rows, pattern.columns)
        self._factored: tuple[float, Factor] | None = None
        self.order = self._cholesky.order

    @staticmethod
    def of_one_node() -> "SpatialPrecision":
        one = sparse.identity(1, format="csr")
        return SpatialPrecision([one], PairPattern(one))

    def _weights(self, range_: float) -> Floats:
        return np.ones(1)

    def at(self, range_: float) -> Factor:
        """∂ log|Q_s| = tr(Q_s⁻¹ ∂Q_s), from the selected inverse."""
        if self._factored is None or self._factored[0] != range_:
            self._factored = None
            weights = self._weights(range_)
            values = weights @ self._terms
            derivative = (-2 * _POWERS[: len(weights)] * weights) @ self._terms
            self._cholesky.factor(values)
            trace = float(self._cholesky.selected_inverse() @ (self.pattern.copies * derivative))
            factor = Factor(values, self._cholesky.log_determinant, derivative, trace)
            self._factored = range_, factor
        return self._factored[1]

    def solve(self, range_: float, columns: Floats) -> Floats:
        """Q_s⁻¹ times (node, column)."""
        self.at(range_)
        return self._cholesky.solve(columns)

    def draw(self, range_: float, count: int, rng: np.random.Generator) -> Floats:
        """Independent fields, as (node, count).

        Each is Q_s⁻¹ times noise of covariance Q_s, so a seed gives one field under any ordering.
        """
        self._factored = None
        weights = self._weights(range_)
        self._cholesky.factor(weights @ self._terms)
        noise = np.zeros((self.pattern.size, count))
        for weight, root in zip(weights, self._roots, strict=True):
            noise += np.sqrt(weight) * (root @ rng.standard_normal((root.shape[1], count)))
        return self._cholesky.solve(noise)


class MaternPrecision(SpatialPrecision):
    """Q_s = (a κ⁴ C + b κ² G + c G C⁻¹ G) m / (4π κ²), with κ² = 8ν / range².

    C is the lumped mass matrix, G the stiffness matrix, and m the `spectral_mass`.
    """

    def __init__(self, mesh: Mesh, nu: float) -> None:
        self._nu = nu
        mass = lumped_mass(mesh)
        gradients = gradient(mesh)
        stiffness = gradients.T @ gradients
        roots = [sparse.diags(mass**0.5), gradients.T, stiffness @ sparse.diags(mass**-0.5)]
        # The pattern comes from the mesh, since right angles make some of G's entries zero.
        touches = gradients.copy()
        touches.data[:] = 1
        neighbours = touches.T @ touches
        super().__init__(roots, PairPattern(neighbours @ neighbours))

    def _weights(self, range_: float) -> Floats:
        weights = np.array(SPECTRA[self._nu]) * (8 * self._nu / range_**2) ** _POWERS
        return weights * spectral_mass(self._nu) / (4 * np.pi)
