"""The fit of the marks' distribution.

It shares no parameter with the intensity, so the likelihood and the posterior both factorise, and
its part is found apart without approximation.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.findings import Check
from lgcp_spde.core.marking import Marking
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.marks import SD, SHAPE, Marks
from lgcp_spde.inference.hyper.integration import importance_sample, student_noise
from lgcp_spde.inference.hyper.optimise import definite
from lgcp_spde.likelihoods.continuous import sd_prior
from lgcp_spde.mean.design import Mean
from lgcp_spde.parameters.priors import COEFFICIENT_SD, Normal

_SHAPE_PRIOR = Normal(0.0, 0.5)  # a Pareto tail has no mean from a shape of 1, nor a mode under -1
_DRAWS = 8192
_NORMAL_FROM = 5000


@dataclass(frozen=True)
class MarkFit:
    """`draws` has equally likely rows. `efficiency` is the share of them that count as distinct."""

    mode: Floats
    draws: Floats
    log_evidence: float
    converged: bool
    efficiency: float

    def checks(self, shape: float, method: str) -> Iterator[Check]:
        """`shape` is that of a Pareto tail, or 0."""
        if not len(self.mode):
            return
        settled = self.converged and self.efficiency > 0.05
        irregular = shape < -0.5 and method == "ml"
        finding = "The marks' parameters are well defined."
        if irregular:
            finding = f"At a shape of {shape:.2g}, under -0.5, standard errors do not hold."
        elif not settled:
            finding = "The marks' likelihood has no clear maximum."
        yield Check(
            "marks",
            settled and not irregular,
            self.efficiency,
            finding,
            "Use method='bayes' or a simpler formula for the marks. Merge rare levels, or lower "
            "the threshold.",
        )


#: The fit of no marks has no parameters.
NO_MARKS = MarkFit(np.zeros(0), np.zeros((1, 0)), 0.0, True, 1.0)


class _Density:
    """The log posterior of z: each predictor's coefficients on terms that are orthonormal over
    the events, and then the shape or the log of the sd. z = 0 is a fit by moments.

    The priors are those of a response of the same family, so a model has one evidence whether its
    covariate is a map or a column of the events.
    """

    def __init__(self, marks: Marks, mean: Mean, catalogue: Catalogue, bayesian: bool) -> None:
        assert catalogue.marks is not None
        self.marks = marks
        self.values = catalogue.marks
        design = mean.design(catalogue.places, catalogue.times)
        count, terms = design.shape
        self.predictors = len(self.marks.prefixes)
        norms = np.linalg.norm(design, axis=0) + 1e-300
        if not terms or count <= terms or np.linalg.matrix_rank(design / norms, 1e-10) < terms:
            raise InputError(
                f"The {count} events cannot tell apart the terms of the marks' formula, "
                f"{mean.names}. Use a simpler one."
            )
        transform = solve_triangular(np.linalg.qr(design, mode="r"), np.eye(terms)) * count**0.5
        self.design = design @ transform
        self.unit = 1.0
        centre: Floats = np.zeros(count)
        if self.marks.family != "categorical":
            if not np.ptp(self.values):
                raise InputError(f"Every {self.marks.column!r} is the same. Leave out the marks.")
            if self.marks.excess:
                centre += np.log(self.values.mean() - self.marks.threshold)
            else:
                centre = self.values
                self.unit = float(self.values.std())
        self.centre = centre @ self.design / count
        self.transform = transform
        flat = np.outer(self._levels(), self.design.mean(axis=0))
        self.prior_means = ((flat - self.centre) / self.unit).ravel()
        self.size = len(self.prior_means) + bool(self.marks.extra)
        self.bayesian = bayesian

    def _levels(self) -> Floats:
        """For each predictor, the constant that expects the marks that were seen."""
        if self.marks.family == "categorical":
            counts = np.bincount(self.values.astype(int), minlength=self.predictors + 1) + 0.5
            return np.log(counts[1:] / counts[0])
        mean = self.values.mean(keepdims=True)
        return np.log(mean - self.marks.threshold) if self.marks.excess else mean

    def log_prior(self, z: Numbers) -> Numbers:
        """As a density of z, which may have a complex step."""
        count = len(self.prior_means)
        total = Normal(0.0, COEFFICIENT_SD).log_density(z[..., :count] - self.prior_means).sum(-1)
        if self.marks.extra == SD:
            sd = self.unit * np.exp(z[..., -1])
            total = total + sd_prior(self.unit).log_density(sd) + np.log(sd)
        elif self.marks.extra == SHAPE:
            total = total + _SHAPE_PRIOR.log_density(z[..., -1])
        return total

    def parts(self, z: Floats) -> tuple[Floats, Floats]:
        """The standardised coefficients, as (..., predictor, term), and the sd or shape."""
        count = self.predictors * len(self.centre)
        own = self.centre + self.unit * z[..., :count].reshape(*z.shape[:-1], self.predictors, -1)
        extra = z[..., count:]
        return own, self.unit * np.exp(extra) if self.marks.extra == SD else extra

    def natural(self, z: Floats) -> Floats:
        own, extra = self.parts(z)
        return np.concatenate([(own @ self.transform.T).reshape(*z.shape[:-1], -1), extra], -1)

    def __call__(self, z: Floats) -> Floats:
        own, extra = self.parts(z)
        total = self.marks.log_density(self.values, own @ self.design.T, extra).sum(axis=-1)
        if self.bayesian:
            total += self.log_prior(z)
        # Below a shape of -1 the likelihood has no bound.
        return np.where((extra > -1).all(axis=-1) & ~np.isnan(total), total, -np.inf)

    def gradient(self, z: Floats) -> Floats:
        own, extra = self.parts(z)
        linear = own @ self.design.T
        step = 1e-30j
        gradients = []
        for unit in np.eye(self.predictors):
            moved = self.marks.log_density(self.values, linear + step * unit[:, None], extra)
            gradients += [*self.unit * moved.imag @ self.design]
        if self.marks.extra:
            extra = self.parts(z + step * np.eye(len(z))[-1])[1]
            gradients.append(self.marks.log_density(self.values, linear, extra).imag.sum())
        return np.array(gradients) / step.imag + self.bayesian * differentiate(self.log_prior, z)

    def curvature(self, z: Floats) -> Floats:
        steps = 1e-6 * np.eye(len(z))
        rows = np.array([self.gradient(z - h) - self.gradient(z + h) for h in steps]) / 2e-6
        return np.nan_to_num(rows + rows.T) / 2


@np.errstate(all="ignore")
def fit_marks(
    marks: Marking, catalogue: Catalogue, method: str, rng: np.random.Generator
) -> MarkFit:
    """Under "ml", or with many events, the draws are normal about the maximum."""
    if marks.term is None:
        return NO_MARKS
    density = _Density(marks.term, marks.means[0], catalogue, method != "ml")
    top = minimize(
        lambda z: -density(z),
        np.zeros(density.size),
        method="trust-exact",
        jac=lambda z: -np.nan_to_num(density.gradient(z)),
        hess=density.curvature,
        options={"gtol": 1e-7, "maxiter": 200},
    ).x
    curvature = density.curvature(top)
    gradient = density.gradient(top)
    value = float(density(top))
    covariance = np.linalg.inv(definite(curvature))
    converged = gradient @ covariance @ gradient < 1e-4 and np.linalg.eigvalsh(curvature)[0] > 1e-3
    axes = np.linalg.cholesky(covariance)
    log_volume = np.log(np.diag(axes)).sum()
    efficiency = 1.0
    if method == "ml" or len(catalogue) > _NORMAL_FROM:
        half = rng.standard_normal((_DRAWS // 2, len(top)))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        draws: Floats = np.vstack([half, -half])
        value += density.bayesian * (log_volume + len(top) / 2 * np.log(2 * np.pi))
    else:

        def energy(y: Floats) -> Floats:
            pieces = np.array_split(top + y @ axes.T, len(y) * len(catalogue) // 200_000 + 1)
            return -np.concatenate([density(piece) for piece in pieces])

        noise = student_noise(len(top), rng)[:_DRAWS]
        draws, energies, log_proposal = importance_sample(energy, noise)
        weights = softmax(-energies - log_proposal)
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
        value = float(logsumexp(-energies - log_proposal) - np.log(_DRAWS) + log_volume)
        # Sobol points come in a regular order, with which even levels would fall into step.
        order = np.argsort(draws[:, 0])
        draws = draws[rng.permutation(order[np.searchsorted(weights[order].cumsum(), levels)])]
        efficiency = float(1 / (weights @ weights) / _DRAWS)
    draws = density.natural(top + draws @ axes.T)
    return MarkFit(density.natural(top), draws, float(value), bool(converged), efficiency)
