"""Integration over the hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logsumexp, ndtri, softmax, stdtrit

from lgcp_spde._util.arrays import Floats, systematic_resample
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.hyper.marginalised import Marginalised
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.hyper.optimise import Optimum
from lgcp_spde.inference.hyper.ridge import RidgeSurrogate
from lgcp_spde.parameters.hyperparameters import LATENT_UNIT

_DRAWS = 2**15
_WITH_LATENT = 2**13  # draws that are kept, if each has a hundred latent entries too
_TAILS = 5  # degrees of freedom of the importance proposal
_MOST_ROUNDS = 12
_SETTLED = 0.03  # sds
_LEAP = 0.1  # sds
_SPARE_ROUNDS = 3
_PREDICTED = 0.12  # an error in the log density at new points, with which one quiet round is enough
_NEARLY_PREDICTED = 0.35  # the same, for two quiet rounds, if no parameter is vague
_SKEWED = 0.15  # sds by which the points on the axes move the normal's moments
_TEMPER = 0.6
_LONGEST_STEP = 4.0
_CLIFF = 200.0
_SHARP = 0.05  # an sd of z
#: Past this many parameters, no affordable number of points fills their space. The rounds then keep
#: to the axes that are far from normal, and to at least the few that are vaguest.
_MANY = 10
_FEWEST_FILLED = 4
_NARROW = 0.25  # an sd of z, over which no parameter's scale bends much
_NEARLY_NORMAL = 0.12  # the most that a scale of the split normal may differ from 1


@dataclass(frozen=True)
class Hyperposterior:
    """Weighted `draws` of z, and a few weighted `points` over which the latent fit is mixed.

    `error` is how many sds the last points moved any mean or sd of z, or twice the sampling
    error of the draws if that is more. `errors` has that move for each entry.
    """

    draws: Floats
    draw_weights: Floats
    points: list[Evaluation]
    point_weights: Floats
    log_evidence: float
    error: float | None = None
    errors: Floats | None = None


def _uniforms(size: int, rng: np.random.Generator) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=rng).random(_DRAWS).clip(1e-12, 1 - 1e-12)


def _axes(optimum: Optimum) -> Floats:
    values, vectors = np.linalg.eigh(optimum.covariance)
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs * np.sqrt(values)


def _simplex(size: int) -> Floats:
    """The corners of a regular simplex: `size` + 1 unit vectors with mean 0 and even spread."""
    return helmert(size + 1).T * np.sqrt(1 + 1 / size)


def log_evidence(optimum: Optimum, latent: int = 0) -> float:
    """The Laplace approximation to the integral of the posterior density. The objective already
    holds the usual volume of that many `latent` entries."""
    volume = np.linalg.slogdet(2 * np.pi * optimum.covariance)[1] / 2
    return float(optimum.point.value + volume - latent * np.log(2 * np.pi * LATENT_UNIT**2) / 2)


def gaussian(optimum: Optimum, rng: np.random.Generator, latent: int = 0) -> Hyperposterior:
    """A normal distribution at the mode, with the latent fit at the mode alone."""
    draws = optimum.point.z[None]
    if draws.size:
        uniforms = _uniforms(draws.size, rng)[: _WITH_LATENT if latent else None]
        draws = draws + ndtri(uniforms) @ _axes(optimum).T
    weights = np.full(len(draws), 1 / len(draws))
    return Hyperposterior(
        draws, weights, [optimum.point], np.ones(1), log_evidence(optimum, latent)
    )


class _Design:
    """The points visited so far, in coordinates y where the Laplace approximation is standard."""

    def __init__(self, objective: Objective | Marginalised, optimum: Optimum) -> None:
        self.objective = objective
        self.top = optimum.point
        self.axes = _axes(optimum)
        size = len(self.top.z)
        self.places: list[Floats] = [np.zeros(size)]
        self.energies = [0.0]
        self.gradients = [-self.top.gradient @ self.axes]
        self.points: list[Evaluation | None] = [self.top]
        #: The axes whose space the rounds fill, and how the last interpolant places the others.
        self.filled = np.ones(size, bool)
        self.onto_ridge: Callable[[Floats], Floats] = np.copy
        radius = max(2.0, 1.05 * np.sqrt(size))
        if not objective.exact and np.linalg.norm(self.axes, axis=1).max() < _SHARP:
            # Each point is dear, and so narrow a posterior is nearly normal. These are the fewest
            # that span it. If they find it otherwise, rounds follow as they would the axes' ends.
            self.visit(list(radius * _simplex(size)))
            self._scales = np.ones((2, size))
            return
        ends = radius * np.vstack([-np.eye(size), np.eye(size)])
        self.visit([y * min(1.0, _LONGEST_STEP / np.abs(self.axes @ y).max()) for y in ends])
        reaches = np.linalg.norm(self.places[1:], axis=1)
        scales = reaches / np.sqrt(2 * np.maximum(self.energies[1:], 1e-3))
        self._scales = scales.clip(0.3, 2.5).reshape(2, size)
        if size > _MANY:
            bent = np.abs(self._scales - 1).max(axis=0) > _NEARLY_NORMAL
            self.filled = bent | (np.linalg.norm(self.axes, axis=0) > _NARROW)
            self.filled[-_FEWEST_FILLED:] = True

    def visit(self, places: list[Floats]) -> None:
        points = self.objective.far_from([self.top.z + self.axes @ y for y in places], self.top)
        for y, point in zip(places, points, strict=True):
            if point and self.top.value - point.value < _CLIFF:
                energy = self.top.value - point.value
                gradient = -point.gradient @ self.axes
            else:
                point = None
                energy = _CLIFF
                gradient = 2 * _CLIFF * y / (y @ y)
            self.places.append(y)
            self.points.append(point)
            self.energies.append(energy)
            self.gradients.append(gradient)

    def interpolant(self) -> Callable[[Floats], Floats]:
        """The energy, or log density below the mode. It cannot invent a peak: nowhere is the
        likelihood much above the best seen, so in the far tails the prior rules."""
        places = np.array(self.places)
        energies = np.array(self.energies)
        gradients = np.array(self.gradients)
        surrogate = RidgeSurrogate(places, energies, gradients, self._scales, self.filled)
        self.onto_ridge = surrogate.onto_ridge

        def log_prior(y: Floats) -> Floats:
            with np.errstate(all="ignore"):
                values = self.objective.log_prior((self.top.z + y @ self.axes.T).T)
            return np.nan_to_num(values, nan=-np.inf)

        least = (energies + log_prior(places)).min() - 0.3
        return lambda y: np.maximum(
            surrogate(y), np.maximum(least - log_prior(y), energies.min() - 0.3)
        )


def integrate(
    objective: Objective,
    optimum: Optimum,
    rng: np.random.Generator,
    rise: float = np.inf,
    pooled: bool = False,
) -> Hyperposterior:
    """The design spans all but the latent entries, which follow it."""
    if not (latent := len(objective.coordinates.latent)):
        return _integrate(objective, optimum, rng, rise, pooled)
    outer = Marginalised(objective, optimum)
    found = _integrate(outer, outer.optimum, rng, rise, pooled)
    picks = systematic_resample(found.draw_weights, _WITH_LATENT)
    return replace(
        found,
        draws=outer.completed(found.draws[picks], rng),
        draw_weights=np.full(_WITH_LATENT, 1 / _WITH_LATENT),
        points=[outer.whole(point) for point in found.points],
        log_evidence=found.log_evidence + outer.log_volume,
        errors=None if found.errors is None else np.append(found.errors, np.zeros(latent)),
    )


def _integrate(
    objective: Objective | Marginalised,
    optimum: Optimum,
    rng: np.random.Generator,
    rise: float,
    pooled: bool,
) -> Hyperposterior:
    """Interpolate the log posterior, and integrate the interpolant by importance sampling.

    The first points lie on the principal axes, or on a simplex. Each round adds points from a
    broadened copy of the interpolated posterior, until its means and sds stop moving, or a point
    is found that is more than `rise` above the mode. One that will be `pooled` with others gets
    fewer rounds.
    """
    size = len(optimum.point.z)
    if not size:
        return gaussian(optimum, rng)
    design = _Design(objective, optimum)
    noise = student_noise(size, rng)
    # The normal at the mode is the first interpolant, and with many events it may be enough.
    moments = [np.array([design.top.z, np.linalg.norm(design.axes, axis=1)])]
    errors: Floats = np.full(size, np.inf)
    surprises = [np.std(np.square(design.places).sum(axis=1) / 2 - design.energies)]
    most, window, leap = (3, 2, 5 * _LEAP) if pooled else (_MOST_ROUNDS, 5, _LEAP)
    for round_ in range(most + _SPARE_ROUNDS + 1):
        energy = design.interpolant()
        draws, energies, log_proposal = importance_sample(energy, noise)
        weights = softmax(-energies - log_proposal)
        z = design.top.z + draws @ design.axes.T
        mean = weights @ z
        moments.append(np.array([mean, np.sqrt(weights @ (z - mean) ** 2) + 1e-12]))
        # One quiet round may be luck, unless the interpolant also foresaw that round's values.
        # The first round lies amid the mass, so it cannot vouch for a skewed posterior's tails.
        early = round_ == 1 and _moved(moments[:2], 1).max() > _SKEWED and not pooled
        rounds = window
        if surprises[-1] < _PREDICTED and not early:
            rounds = 1
        elif surprises[-1] < _NEARLY_PREDICTED and round_ > 1 and not optimum.is_vague:
            rounds = 2
        if round_ >= rounds - 1:
            errors = _moved(moments, rounds)
        # A sudden move may be a hole in the interpolant, which the next round's points would fill.
        sudden = _moved(moments, 1).max() > leap and round_ < most + _SPARE_ROUNDS
        if (
            (round_ >= most and not sudden)
            or errors.max() < _SETTLED
            or min(design.energies) < -rise
        ):
            break
        # Sampling by Gumbel keys, unlike by cumulative weight, is stable under rounding.
        keys = rng.gumbel(size=_DRAWS) - _TEMPER * energies - log_proposal
        broad = design.onto_ridge(draws[np.argsort(-keys)[:400]])
        batch = _spread_out(broad, design.places, max(4, design.filled.sum() + 1))
        design.visit(batch)
        misses = energy(np.array(batch)) - design.energies[-len(batch) :]
        surprises.append(np.sqrt(np.mean(misses**2)))
    usable = [k for k, point in enumerate(design.points) if point]
    places = np.array(design.places)[usable]
    evidence = design.top.value + logsumexp(-energies - log_proposal) - np.log(_DRAWS)
    return Hyperposterior(
        draws=z,
        draw_weights=weights,
        points=[point for point in design.points if point],
        point_weights=_mixture_weights(places, draws, weights),
        log_evidence=float(evidence + np.linalg.slogdet(design.axes)[1]),
        error=max(float(errors.max()), 2 * float(np.linalg.norm(weights))),
        errors=errors,
    )


def _moved(moments: list[Floats], rounds: int) -> Floats:
    """How many sds each entry's mean or sd has moved over that many rounds. If these begin at a
    leap that was since undone, they are counted from the round before."""
    earlier = moments[-2 - rounds : -rounds]
    gaps = [(np.abs(moments[-1] - old) / moments[-1][1]).max(axis=0) for old in earlier]
    return min(gaps, key=np.max) if gaps[-1].max() > _LEAP and rounds > 1 else gaps[-1]


def _spread_out(candidates: Floats, visited: list[Floats], count: int) -> list[Floats]:
    """The candidates that most reduce the squared distance from all of them to a known point."""
    gaps = cdist(candidates, np.array(visited), "sqeuclidean").min(axis=1)
    between = cdist(candidates, candidates, "sqeuclidean")
    chosen = []
    for _ in range(count):
        best = np.minimum(gaps, between).sum(axis=1).argmin()
        gaps = np.minimum(gaps, between[best])
        chosen.append(candidates[best])
    return chosen


def _moments(draws: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean, and the Cholesky factor of the covariance."""
    mean = weights @ draws
    covariance = (draws - mean).T * weights @ (draws - mean)
    return mean, np.linalg.cholesky(covariance + 1e-4 * np.eye(len(mean)))


def student_noise(size: int, rng: np.random.Generator) -> Floats:
    return stdtrit(_TAILS, _uniforms(size, rng))


def importance_sample(
    energy: Callable[[Floats], Floats], noise: Floats
) -> tuple[Floats, Floats, Floats]:
    """Student's t `noise` moved to the target's moments: draws, energies and log densities."""
    constant = gammaln((_TAILS + 1) / 2) - gammaln(_TAILS / 2) - np.log(_TAILS * np.pi) / 2
    log_density = (constant - (_TAILS + 1) / 2 * np.log1p(noise**2 / _TAILS)).sum(axis=1)
    mean: Floats = np.zeros(noise.shape[1])
    root: Floats = 1.2 * np.eye(noise.shape[1])
    for count in (len(noise) // 8, len(noise) // 8, len(noise)):
        draws = mean + noise[:count] @ root.T
        energies = energy(draws)
        log_proposal = log_density[:count] - np.log(np.diag(root)).sum()
        mean, root = _moments(draws, softmax(-energies - log_proposal))
    return draws, energies, log_proposal


def _mixture_weights(places: Floats, draws: Floats, weights: Floats) -> Floats:
    """Non-negative weights that give the points the posterior's mean and covariance."""
    mean, root = _moments(draws, weights)
    white = np.linalg.solve(root, (places - mean).T)
    a, b = np.triu_indices(len(mean))
    # Among equally good weights, prefer each point's share of the mass that is nearest to it.
    nearest = np.bincount(cdist(draws, places).argmin(axis=1), weights, len(places))
    penalty = 0.03 / np.sqrt(nearest + 1e-4)
    rows = np.vstack(
        [np.full(len(places), 100.0), 10 * white, white[a] * white[b], np.diag(penalty)]
    )
    wanted = np.concatenate([[100.0], np.zeros(len(mean)), a == b, penalty * nearest])
    solution = nnls(rows, wanted, maxiter=100 * len(places))[0]
    return solution / solution.sum()
