"""The iterative solver, which factors in two dimensions only.

Here H = A ⊗ B + D: the prior precisions in space and in time, and the data's part. D is
approximated by the product of its margins, M ⊗ N. With Vᵀ B V = I and Vᵀ N V = diag(c),
P = A ⊗ B + M ⊗ N splits into the independent matrices A + c_k M = L_k L_kᵀ, and P⁻¹ = W Wᵀ for
W = (I ⊗ V) diag(L_k⁻ᵀ). Everything is exact for P. Only the step from P to H is iterative or
random, through C = Wᵀ H W, which is near the identity.
"""

import numpy as np
from scipy.linalg import LinAlgError, eigh

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.threads import matmul
from lgcp_spde.linalg.batch import BatchCholesky
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.kronecker import KroneckerPattern
from lgcp_spde.linalg.krylov import Spectrum, conjugate_gradients, inverse_root
from lgcp_spde.linalg.solver import Solver, System

#: The probes in one batch.
BATCH = 8
_RESIDUAL = 0.05  # for a probe whose entries are ±1


class Iterative(Solver):
    """`order` is a fill-reducing order in space, and `seed` fixes the probes."""

    exact = False
    patience = 25

    def __init__(
        self, whole: KroneckerPattern, near: KroneckerPattern, order: Integers, seed: int
    ) -> None:
        super().__init__(whole, near)
        self._factors = BatchCholesky(whole.space, order, whole.time.size)
        self._seed = seed

    def _factor(self, system: System) -> None:
        """Factor the blocks A + c_k M of P. Then log|P| = Σ_k log|A + c_k M| + nodes × log|B|.

        M is first scaled on both sides by sᵢ = Σₜ Nₜₜ √(Dᵢₜ / Mᵢᵢ Nₜₜ) / Σₜ Nₜₜ, which is 1 if D is
        a product.
        """
        space = self.near.space
        time = self.near.time
        blocks = system.guide
        in_space = blocks @ time.copies
        in_time = space.copies @ blocks
        if not np.isfinite(in_time).all():
            raise NotPositiveDefinite
        in_time /= max(float(in_time @ time.copies), 1e-300)
        # Where a place's share moves about in time, a mean of square roots suits it better.
        plain = np.outer(in_space[space.diagonal], in_time[time.diagonal]) + 1e-300
        ratios = blocks[np.ix_(space.diagonal, time.diagonal)] / plain
        scales = np.sqrt(ratios) @ in_time[time.diagonal] / (in_time[time.diagonal].sum() + 1e-300)
        in_space *= scales[space.rows] * scales[space.columns]
        try:
            multiples, modes = eigh(time.matrix(in_time).toarray(), system.base.in_time)
            root = np.linalg.cholesky(system.base.in_time)
        except (LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        added = np.zeros(len(self.whole.space))
        added[self.inner] = in_space
        self._log_determinant = self._factors.factor(system.base.space, added, multiples.clip(0))
        self._log_determinant += 2 * space.size * np.log(np.diag(root)).sum()
        self.flops += self._factors.flops
        self._modes = np.pad(modes, ((0, 0), (0, self._factors.width - time.size)))
        # Probes turned by this do not depend on the signs or the order of the modes.
        self._turn = root.T @ self._modes
        self._margins = in_space, in_time
        self._inverse: Floats | None = None

    def _to_modes(self, vectors: Floats, basis: Floats) -> Floats:
        product = matmul(vectors.reshape(-1, len(basis)), basis)
        return product.reshape(len(vectors), self.whole.space.size, -1)

    def _from_modes(self, vectors: Floats, out: Floats | None = None) -> Floats:
        product = matmul(vectors.reshape(-1, self._factors.width), self._modes.T, out)
        return product.reshape(len(vectors), -1)

    def precondition(self, right: Floats) -> Floats:
        vectors = self._to_modes(right, self._modes)
        self._factors.substitute(vectors, forward=True, backward=True)
        return self._from_modes(vectors)

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        assert self.system is not None
        solution, solved = conjugate_gradients(
            self.system, self.precondition, right, tolerance, start=start
        )
        if not solved:
            raise NotPositiveDefinite
        return solution

    def _colour(
        self, white: Floats, scratch: Floats | None = None, out: Floats | None = None
    ) -> Floats:
        """W times each row."""
        vectors = np.positive(white, out=scratch).reshape(len(white), self.whole.space.size, -1)
        self._factors.substitute(vectors, forward=False, backward=True)
        return self._from_modes(vectors, out)

    def _spectrum(self, white: Floats, remainder: Floats) -> Spectrum:
        multiply = self.near.operator(remainder)
        # At this size, fresh memory costs as much as the arithmetic.
        scratch = np.empty(white.shape)
        coloured, pushed = np.empty((2, len(white), self.whole.size))

        def excess(vectors: Floats) -> Floats:
            multiply(self._colour(vectors, scratch, coloured), pushed)
            image = self._to_modes(pushed, self._modes)
            self._factors.substitute(image, forward=True, backward=False)
            return image.reshape(len(image), -1)

        return inverse_root(excess, white, _RESIDUAL)

    def _white(self, noise: Floats) -> Floats:
        return self._to_modes(noise, self._turn).reshape(len(noise), -1)

    def _remainder(self) -> Floats:
        """H - P."""
        assert self.system is not None
        return self.system.blocks - np.outer(*self._margins)

    def invert(self, batch: int) -> tuple[float, Floats]:
        """Stochastic Lanczos quadrature, with P as a control variate.

        A probe w of random signs gives a = W C^(-1/2) w, with covariance H⁻¹, and b = W w, with
        covariance P⁻¹. The two are nearly equal, so the known error of b corrects a:

            H⁻¹    ≈ P⁻¹ + mean(a aᵀ - b bᵀ)
            log|H| ≈ log|P| + mean(wᵀ log C w) - slope × (mean(wᵀ (C - I) w) - tr(C - I))

        The slope is that of log C on C - I, over the same probes.
        """
        space = self.whole.space
        time = self.whole.time
        remainder = self._remainder()
        if self._inverse is None:
            self._inverse = self._factors.selected_inverse() * space.copies[:, None]
        products = self._modes[time.rows] * self._modes[time.columns] * time.copies[:, None]
        folded = matmul(self._inverse, products.T)
        known_trace = np.vdot(folded[self.inner], remainder)
        rng = np.random.default_rng([self._seed, batch])
        white = self._white(2.0 * rng.integers(0, 2, (BATCH, self.whole.size), np.int8) - 1)
        spectrum = self._spectrum(white, remainder)
        plain = self._colour(white)
        draws = self._colour(spectrum.inverse_root_times)
        self.whole.add_products(folded, draws - plain, draws + plain, 1 / BATCH)
        logs = np.log(spectrum.values)
        gaps = spectrum.values - 1
        log_trace, trace, joint, spread = (
            np.vdot(spectrum.weights, f) / BATCH for f in (logs, gaps, logs * gaps, gaps * gaps)
        )
        log_trace -= joint / max(spread, 1e-300) * (trace - known_trace)
        return self._log_determinant + log_trace, folded

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        draws = np.empty((count, self.whole.size))
        remainder = self._remainder()
        for start in range(0, count, BATCH):
            batch = draws[start : start + BATCH]
            white = self._white(rng.standard_normal(batch.shape))
            batch[:] = self._colour(self._spectrum(white, remainder).inverse_root_times)
        return draws
