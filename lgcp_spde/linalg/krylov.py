"""Conjugate gradients and the Lanczos process, for several vectors at once, held as rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal

from lgcp_spde._util.arrays import Floats
from lgcp_spde.linalg.cholesky import NotPositiveDefinite

Operator = Callable[[Floats], Floats]
MOST_ITERATIONS = 2000
_KEPT_BYTES = 1e9


def _dots(left: Floats, right: Floats) -> Floats:
    return np.array([a @ b for a, b in zip(left, right, strict=True)])


def _add(target: Floats, scales: Floats, source: Floats) -> None:
    """target += scales × source, row by row, without a temporary."""
    for row, scale, addend in zip(target, scales, source, strict=True):
        blas.daxpy(addend, row, a=scale)


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    tolerance: float,
    most: int = MOST_ITERATIONS,
    start: Floats | None = None,
) -> tuple[Floats, bool]:
    """Solutions, and whether each one's error is within `tolerance` of it, in the matrix's norm."""
    solution = np.zeros(right.shape) if start is None else np.array(start, order="C")
    residual = np.array(right, order="C") if start is None else right - multiply(solution)
    direction: Floats = np.zeros(right.shape)
    previous = np.ones(len(right))
    for iteration in range(most + 1):
        guess = np.ascontiguousarray(precondition(residual))
        size = _dots(residual, guess)
        if not np.isfinite(size).all():
            raise NotPositiveDefinite
        unsolved = size > tolerance**2 * np.abs(_dots(right, solution))
        if not unsolved.any() or iteration == most:
            break
        _add(guess, size / previous, direction)
        direction = guess
        previous = np.where(size > 0, size, 1.0)
        image = multiply(direction)
        curvature = _dots(direction, image)
        if (curvature[unsolved] <= 0).any():
            raise NotPositiveDefinite
        lengths = size / np.where(curvature > 0, curvature, np.inf)
        _add(solution, lengths, direction)
        _add(residual, -lengths, image)
    return solution, not unsolved.any()


@dataclass(frozen=True)
class Spectrum:
    """For each vector w: A^(-1/2) w, and a Gauss rule with wᵀ f(A) w ≈ Σ weights f(values)."""

    inverse_root_times: Floats
    values: Floats
    weights: Floats


def _lanczos(excess: Operator, vectors: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Each basis vector, with the diagonal and next off-diagonal entry of A = I + `excess`."""
    current: Floats = vectors / np.sqrt(_dots(vectors, vectors))[:, None]
    before = current
    link = np.zeros(len(vectors))
    while True:
        following = excess(current)
        _add(following, -link, before)
        diagonal = _dots(following, current)
        _add(following, -diagonal, current)
        link = np.sqrt(_dots(following, following))
        yield current, 1 + diagonal, link
        following /= np.maximum(link, 1e-300)[:, None]
        before = current
        current = following


def inverse_root(excess: Operator, vectors: Floats, tolerance: float) -> Spectrum:
    """Run Lanczos on A = I + `excess` until solving with A would leave a residual of `tolerance`.

    The basis is kept in single precision. If it outgrows its room, it is made a second time.
    """
    norms = np.sqrt(_dots(vectors, vectors))
    basis: list[Floats] = []
    diagonals = []
    links = []
    residual = norms
    carried = np.zeros(len(norms))
    for current, diagonal, link in _lanczos(excess, vectors):
        if len(basis) * current.size * 4 < _KEPT_BYTES:
            basis.append(current.astype(np.float32))
        diagonals.append(diagonal)
        links.append(link)
        pivot = diagonal - carried
        if not (pivot > 0).all() or len(links) > MOST_ITERATIONS:
            raise NotPositiveDefinite
        residual = residual * link / pivot
        carried = link**2 / pivot
        if residual.max() < tolerance:
            break
    rules = [
        eigh_tridiagonal(diagonal, link[:-1])
        for diagonal, link in zip(np.transpose(diagonals), np.transpose(links), strict=True)
    ]
    values = np.array([v for v, _ in rules])
    firsts = np.array([s[0] for _, s in rules])
    if not (values > 0).all():
        raise NotPositiveDefinite
    shares = np.array([s @ (s[0] / np.sqrt(v)) for v, s in rules]).T * norms
    again = (current for current, _, _ in _lanczos(excess, vectors))
    inverse_root_times = np.zeros(vectors.shape)
    for share, current in zip(shares, basis if len(basis) == len(links) else again, strict=False):
        _add(inverse_root_times, share, current)
    return Spectrum(inverse_root_times, values, (norms[:, None] * firsts) ** 2)
