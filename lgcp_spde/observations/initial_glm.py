"""A Poisson regression on the mean alone, which shows how steep the mean will be.

A steep mean needs a finer rule than its terms alone suggest, and a wider prior than the default.
"""

from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.points import Integrand
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import REGRESSION, allowed_error, refine, splits_for_slopes
from lgcp_spde.parameters.priors import COEFFICIENT_SD, MEASURED_SDS

_FLAT = 1e-8  # a prior precision
_STEPS_PER_ROUND = 5
_MOST_STEPS = 200
_SPARE_POINTS = 500_000
_WIDESPREAD = 0.25  # of the steps
_STEADYING = 1e-4  # a precision, for terms that no event informs
_MOST_SHRINKAGE = 0.1  # sds


class Regression(NamedTuple):
    """The `coefficients`, their `information` Xᵀ diag(μ) X, and whether they are the maximum."""

    coefficients: Floats
    information: Floats
    converged: bool


@np.errstate(over="ignore", invalid="ignore")
def regress(
    integrand: Integrand, total: Floats, basis: Floats, start: Floats, steps: int
) -> Regression:
    """Newton's method on `total` · β - Σ w exp(X β + offset), for γ with β = `basis` γ.

    `total` is the design summed over the events. Steps are halved until they gain.
    """
    exposure = integrand.weights * np.exp(integrand.offset)
    if integrand.design.steady:
        exposure = exposure.sum(axis=1, keepdims=True)
    design = integrand.design.transformed(basis)
    log_exposure = np.log(exposure, out=np.full(exposure.shape, -np.inf), where=exposure > 0)
    total = total @ basis

    def at(gamma: Floats) -> tuple[float, Floats]:
        expected = np.exp(design @ gamma + log_exposure)
        return total @ gamma - expected.sum() - _FLAT * gamma @ gamma / 2, expected

    gamma = start
    value, expected = at(gamma)
    information: Floats = np.zeros((len(start),) * 2)
    for _ in range(steps):
        information = design.gram(expected)
        gradient = total - design.transpose(expected) - _FLAT * gamma
        if not np.isfinite(information).all():
            break
        step = np.linalg.lstsq(information + _FLAT * np.eye(len(gamma)), gradient, rcond=None)[0]
        if gradient @ step < 1e-4:
            return Regression(gamma, information, True)
        for _ in range(50):
            trial, its_expected = at(gamma + step)
            if trial > value:
                gamma = gamma + step
                value = trial
                expected = its_expected
                break
            step /= 2
    return Regression(gamma, information, False)


def refine_for_regression(rule: Quadrature, process: Predictor, catalogue: Catalogue) -> Quadrature:
    """Alternate a few steps of the regression with splits where its intensity is steep.

    On too coarse a rule the likelihood has no maximum: the mean can rise under events that lie
    beyond the outermost points. So the rule must keep ahead of the search.
    """
    count = len(catalogue.times)
    if not (count and process.mean.names):
        return rule
    predictor = Predictor(process.window, process.mean, Field(()))
    integrand = Integrand(predictor, rule)
    exposure = (integrand.weights * np.exp(integrand.offset)).sum()
    if not 0 < exposure < np.inf:
        return rule
    total = process.mean.design(catalogue.places, catalogue.times).sum(axis=0)
    basis, flat = _whitening(integrand)
    gamma = np.log(count / exposure) * flat
    tolerance = allowed_error(count)
    budget = 2 * rule.size + _SPARE_POINTS
    events: Floats = np.zeros(1)

    def finer(rule: Quadrature) -> Quadrature | None:
        nonlocal integrand, gamma, events
        fit = regress(integrand, total, basis, gamma, _STEPS_PER_ROUND)
        gamma = fit.coefficients
        # The rule has been refined for the offset already.
        eta = np.broadcast_to(integrand.design @ (basis @ gamma), integrand.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            mass = np.nan_to_num(integrand.weights * np.exp(eta + integrand.offset)).clip(0, count)
        splits = splits_for_slopes(rule, np.maximum(mass, events), eta, tolerance, budget, 1.0)
        if fit.converged and (not splits or _is_settled(predictor, rule, total, basis, fit)):
            return None
        if splits:
            cells, steps = splits
            # A cycle that is faster than the steps averages out only while they are all alike.
            everywhere = steps.mean() > _WIDESPREAD and 2 * rule.size <= budget
            rule = rule.split(cells, steps | everywhere)
            integrand = Integrand(predictor, rule)
            events = _events_on(rule, catalogue)
        return rule

    return refine(rule, finer, REGRESSION)


@np.errstate(over="ignore", invalid="ignore")
def _is_settled(
    predictor: Predictor, rule: Quadrature, total: Floats, basis: Floats, fit: Regression
) -> bool:
    """Whether doubling the resolution moves the regression by little, in sds: gᵀ H⁻¹ g."""
    if rule.size > _SPARE_POINTS:
        return True  # the fit itself measures what is left
    doubled = Integrand(predictor, rule.doubled())
    expected = doubled.weights * np.exp(doubled.log_rate(basis @ fit.coefficients, np.zeros(0)))
    gradient = (total - doubled.design.transpose(expected)) @ basis
    steadied = fit.information + _STEADYING * np.eye(len(gradient))
    return bool(gradient @ np.linalg.solve(steadied, gradient) < REGRESSION.tolerance**2)


def _whitening(integrand: Integrand) -> tuple[Floats, Floats]:
    """A basis of terms that are orthonormal over the points, and the γ nearest to η = 1.

    Collinear terms are refused later, and here only lose a direction.
    """
    design = integrand.design.condensed(np.ones(integrand.shape))[0]
    triangle = np.linalg.qr(design, mode="r") / np.sqrt(len(design))
    norms = np.maximum(np.linalg.norm(triangle, axis=0), 1e-300)
    _, singular, directions = np.linalg.svd(triangle / norms, full_matrices=False)
    kept = singular > 1e-11
    basis = directions[kept].T / singular[kept] / norms[:, None]
    return basis, design.mean(axis=0) @ basis


def _events_on(rule: Quadrature, catalogue: Catalogue) -> Floats:
    """The events of each cell and step, shared among its points, as (place, time).

    They mark a narrow peak that falls between the points.
    """
    counts = np.zeros((len(rule.cells), len(rule.steps) - 1))
    np.add.at(counts, (rule.cells.locate(catalogue.places), rule.step_of(catalogue.times)), 1)
    instants = len(rule.times) // counts.shape[1]
    return np.kron(counts, np.ones((rule.cells.each, instants))) / (rule.cells.each * instants)


def widened_prior(
    integrand: Integrand, total: Floats, count: int, transform: Floats, level: Floats
) -> tuple[Floats, Floats]:
    """The `transform` and `level` of a `Problem`, changed only if the prior would shrink the mean.

    Along an axis of the information, with the value λ, the prior moves an estimate that is d from
    its centre by d / (sd² √λ) sds. If that matters, the axes that are measured well are centred on
    their estimates, and scaled to have a unit sd over the events and not over the window.
    """
    if not (count and len(level)):
        return transform, level
    fit = regress(integrand, total, transform, level, _MOST_STEPS)
    if not fit.converged:
        return transform, level
    values, axes = np.linalg.eigh(fit.information)
    roots = np.sqrt(values.clip(1e-300))
    gaps = (fit.coefficients - level) @ axes
    measured = np.abs(gaps) * roots > MEASURED_SDS
    if np.linalg.norm((gaps / roots)[measured]) < _MOST_SHRINKAGE * COEFFICIENT_SD**2:
        return transform, level
    scales = np.where(measured, np.maximum(np.sqrt(count) / roots, 1), 1)
    return transform @ axes * scales, (level @ axes + gaps * measured) / scales
