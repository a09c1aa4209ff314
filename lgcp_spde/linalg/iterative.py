"""The iterative solver, which factors in two dimensions only.

Everything is exact for a preconditioner P, with P⁻¹ = W Wᵀ. Only the step from P to H is iterative
or random, through C = Wᵀ H W, which is near the identity.
"""

from collections.abc import Callable

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde.linalg.cholesky import NotPositiveDefinite
from lgcp_spde.linalg.krylov import Spectrum, conjugate_gradients, inverse_root
from lgcp_spde.linalg.pattern import Pattern
from lgcp_spde.linalg.preconditioner import Border, DiagonalBlock, Modes
from lgcp_spde.linalg.solver import Solver, System

#: The probes in one batch.
BATCH = 8
_RESIDUAL = 0.05  # for a probe whose entries are ±1


class Iterative(Solver):
    """`order` is a fill-reducing order of the lead's nodes. With `seed`, it fixes the probes.

    Any unknowns that are `held` stay at 0, so the matrix is H without their rows and columns.
    """

    exact = False
    patience = 25

    def __init__(
        self,
        whole: Pattern,
        near: Pattern,
        order: Integers,
        seed: int,
        held: Integers | None = None,
    ) -> None:
        super().__init__(whole, near)
        self._seed = seed
        self._parts: list[DiagonalBlock] = [Modes(whole, near, order)]
        left = np.ones(whole.size, bool)
        left[whole.rows] = False
        if held is not None:
            left[held] = False
        if left.any():
            self._parts.append(Border(whole, near, np.flatnonzero(left)))

    def _factor(self, system: System) -> None:
        #: H - P.
        self._remainder = system.values.copy()
        self._log_determinant = sum(part.factor(system, self._remainder) for part in self._parts)
        self.flops += sum(part.flops for part in self._parts)

    def _placed(self, pieces: list[Floats]) -> Floats:
        """Whole vectors, from those on each part's unknowns."""
        if self.whole.rest is None:
            return pieces[0]
        vectors = np.zeros((len(pieces[0]), self.whole.size))
        for part, piece in zip(self._parts, pieces, strict=True):
            vectors[:, part.unknowns] = piece
        return vectors

    def _to_white(self, how: Callable[[DiagonalBlock, Floats], Floats], vectors: Floats) -> Floats:
        pieces = [how(part, vectors[:, part.unknowns]) for part in self._parts]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def precondition(self, right: Floats) -> Floats:
        return self._placed([part.solve(right[:, part.unknowns]) for part in self._parts])

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        assert self.system is not None
        solution, solved = conjugate_gradients(
            self.system, self.precondition, right, tolerance, start=start
        )
        if not solved:
            raise NotPositiveDefinite
        return solution

    def _colour(self, white: Floats) -> Floats:
        """W times each row."""
        pieces = np.hsplit(white, [self._parts[0].width])
        return self._placed([part.colour(pieces[k]) for k, part in enumerate(self._parts)])

    def _probes(self, noise: Floats) -> Floats:
        return self._to_white(lambda part, piece: part.probes(piece), noise)

    def _spectrum(self, white: Floats) -> Spectrum:
        multiply = self.near.operator(self._remainder)

        def excess(vectors: Floats) -> Floats:
            image = multiply(self._colour(vectors))
            return self._to_white(lambda part, piece: part.whiten(piece), image)

        return inverse_root(excess, np.ascontiguousarray(white), _RESIDUAL)

    def invert(self, batch: int) -> tuple[float, Floats]:
        """Stochastic Lanczos quadrature, with P as a control variate.

        A probe w of random signs gives a = W C^(-1/2) w, with covariance H⁻¹, and b = W w, with
        covariance P⁻¹. The two are nearly equal, so the known error of b corrects a:

            H⁻¹    ≈ P⁻¹ + mean(a aᵀ - b bᵀ)
            log|H| ≈ log|P| + mean(wᵀ log C w) - slope × (mean(wᵀ (C - I) w) - tr(C - I))

        The slope is that of log C on C - I, over the same probes.
        """
        packed = self.whole.zeros()
        for part in self._parts:
            part.fold_inverse(packed)
        known_trace = packed[self.inner] @ self._remainder
        rng = np.random.default_rng([self._seed, batch])
        white = self._probes(2.0 * rng.integers(0, 2, (BATCH, self.whole.size), np.int8) - 1)
        spectrum = self._spectrum(white)
        plain = self._colour(white)
        draws = self._colour(spectrum.inverse_root_times)
        self.whole.add_products(packed, draws - plain, draws + plain, 1 / BATCH)
        if len(self._parts) > 1:
            packed += self._coupling_noise(plain)
        logs = np.log(spectrum.values)
        gaps = spectrum.values - 1
        log_trace, trace, joint, spread = (
            np.vdot(spectrum.weights, f) / BATCH for f in (logs, gaps, logs * gaps, gaps * gaps)
        )
        log_trace -= joint / max(spread, 1e-300) * (trace - known_trace)
        return self._log_determinant + log_trace, packed

    def _coupling_noise(self, plain: Floats) -> Floats:
        """A second control variate, for the block X of H that joins the lead to the border.

        To first order X moves each probe b by d = -½ P⁻¹ X b. Within the lead, and within the
        border, d bᵀ + b dᵀ has mean zero, and is most of a weak border's noise. This is minus it.
        """
        rest = self.whole.rest
        assert rest is not None
        in_lead = np.zeros(self.whole.size, bool)
        in_lead[self.whole.rows] = True
        joins = in_lead[rest.rows] != in_lead[rest.columns]
        coupling = self.near.split(self._remainder)[1] * joins
        moves = self.precondition(Pattern(None, rest).operator(coupling)(plain))
        noise = self.whole.zeros()
        self.whole.add_products(noise, moves, plain, 1 / BATCH)
        self.whole.split(noise)[1][joins] = 0
        return noise

    def colour(self, white: Floats) -> Floats:
        draws = np.empty(white.shape)
        for start in range(0, len(white), BATCH):
            rows = slice(start, start + BATCH)
            draws[rows] = self._colour(self._spectrum(self._probes(white[rows])).inverse_root_times)
        return draws
