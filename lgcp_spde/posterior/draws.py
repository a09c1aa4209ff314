"""Joint draws of the parameters and the field.

Each draw of the hyperparameters is paired with one of the points at which the fit evaluated them,
its design point. The latent vector is drawn from the normal there, and moved to first order to the
draw's own hyperparameters.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Integers
from lgcp_spde._util.complex_step import differentiate
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import memory_limit
from lgcp_spde.core.draws import Draws, Group, Pivot
from lgcp_spde.inference.hyper.evaluation import Evaluation
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.inference.problem import workspace_for
from lgcp_spde.inference.solution import ConditionalFit
from lgcp_spde.posterior.design_points import LatentNormal, Pairing, pair, with_maximum
from lgcp_spde.posterior.empty import empty_parts
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import AnyPosterior

_LONGEST = 3.0


class _Batch(NamedTuple):
    """The draws in `rows`, which have these `z` and one design point. It is `exact` if the design
    points alone span the posterior."""

    fit: ConditionalFit
    design_point: Evaluation
    rows: Integers
    z: Floats
    exact: bool


def _batches(
    posterior: Posterior, count: int, rng: np.random.Generator, pairing: Pairing
) -> list[list[_Batch]]:
    """Those in one list share a factor: their design points are one point, moved to nearby
    delays."""
    shares = np.array([share for _, share in posterior.mixed])
    owners = rng.choice(len(shares), count, p=shares / shares.sum())
    found: dict[int, list[_Batch]] = defaultdict(list)
    for number in np.unique(owners):
        fit = posterior.mixed[number][0]
        rows = np.flatnonzero(owners == number)
        assert fit.posterior is not None
        z = rng.choice(fit.posterior.draws, len(rows), p=fit.posterior.draw_weights)
        for design_point, some, exact in pairing(fit, z):
            found[id(design_point.variance)].append(
                _Batch(fit, design_point, rows[some], z[some], exact)
            )
    return list(found.values())


def _normals(batches: list[list[_Batch]]) -> Iterator[tuple[_Batch, LatentNormal]]:
    """They have a new workspace. The fit's own has the pattern of every rule that was ever tried
    on it, and a seed gives other draws on another pattern."""
    likelihood = None
    owner = None
    workspace = None
    for sharing in batches:
        lead = max(sharing, key=lambda batch: len(batch.rows))
        fit = lead.fit
        if likelihood is None or owner is not fit:
            problem = fit.coordinates.problem
            workspace = workspace or workspace_for(problem.spec, problem.numerics)
            options = fit.coordinates.bayesian, problem.numerics.resolution
            problem = replace(problem, workspace=workspace)
            likelihood = MarginalLikelihood(problem, fit.integrands, *options)
            if likelihood.layout.solver:
                likelihood.layout.solver.expect_draws()
            owner = fit
        normal = LatentNormal(likelihood, fit, lead.design_point)
        for batch in sharing:
            yield batch, normal


def draw(
    posterior: AnyPosterior,
    count: int,
    rng: np.random.Generator,
    joint: bool = False,
    few_points: bool = False,
) -> Draws:
    """Draw z from its posterior, and then the latent vector from its normal approximation.

    With the design point z₀, that is x ~ N(x̄(z₀) + (z - z₀) ∂x̂/∂z, H(z₀)⁻¹). In `joint` draws the
    covariance follows z too, which costs more, and hardly changes x's own distribution.
    Each design point costs a factorisation, and `few_points` are enough for means and intervals.
    """
    whole = posterior.whole
    size = whole.problem.spec.field.size
    if 4 * count * (size + 100) > memory_limit() / 3:
        raise InputError(
            f"{count:,} draws of {size:,} unknowns would not fit in memory. Ask for at most "
            f"{int(memory_limit() / 12 / (size + 100)):,} at a time."
        )
    batches = _batches(whole, count, rng, partial(pair, rng=rng, few=few_points))
    return posterior.share_of(_drawn(whole, batches, count, rng, joint))


def rough_draws(
    posterior: AnyPosterior, count: int, rng: np.random.Generator, corrected: bool = True
) -> Draws:
    """As `draw`, with the maximum as the only design point. The parameters are drawn as well as
    ever, and the field well enough for an average over many events. Unless they are `corrected`,
    any subgrid correction is undone."""
    whole = posterior.whole
    batches = _batches(whole, count, rng, with_maximum)
    for batch in itertools.chain(*batches):
        shift = batch.fit.subgrid_shift
        if batch.fit.subgrid and shift is not None and not corrected:
            batch.z[:] += shift
    return posterior.share_of(_drawn(whole, batches, count, rng, False))


def draw_at_maximum(posterior: AnyPosterior, count: int, rng: np.random.Generator) -> Draws:
    """Draws of the latent vector alone, x ~ N(x̄(ẑ), H(ẑ)⁻¹), with z held at its maximum ẑ.

    Nothing is moved to first order, so each field suits the parameters exactly.
    """
    whole = posterior.whole
    top = whole.best.optimum.point
    batch = _Batch(whole.best, top, np.arange(count), np.tile(top.z, (count, 1)), False)
    return posterior.share_of(_drawn(whole, [[batch]], count, rng, False))


def _drawn(
    posterior: Posterior,
    batches: list[list[_Batch]],
    count: int,
    rng: np.random.Generator,
    joint: bool,
) -> Draws:
    problem = posterior.problem
    solution = posterior.result
    size = problem.spec.field.size
    names = problem.spec.coefficient_names
    field = np.empty((size, count), np.float32)
    coefficients = np.empty((count, len(names)))
    values, matched = ({name: np.empty(count) for name in posterior.mode} for _ in range(2))
    groups: list[list[Group]] = [[] for _ in problem.parts]
    pivots = []
    # A stream for each draw: one that rounding sends to another design point then moves no other.
    entropy = int(rng.integers(2**63))
    for (fit, design_point, rows, z, exact), normal in _normals(batches):
        problem = fit.coordinates.problem
        design_point = fit.optimum.point if normal.at_maximum else design_point
        steps = _steps(fit, z - design_point.z, solution.method)
        followed = steps.copy()
        # The field's spread is the design point's, but its mean follows the other parameters.
        if exact:
            followed[:, fit.coordinates.coefficients :] *= fit.coordinates.beyond_field
        for target, at in (values, z), (matched, design_point.z + followed):
            for name, column in posterior.quantities(fit, at.T).items():
                target[name][rows] = column
        working = steps @ differentiate(fit.coordinates.working, design_point.z).T
        fixed = (design_point.z + steps)[:, : fit.coordinates.coefficients]
        for some in np.array_split(np.arange(len(rows)), len(rows) // 64 + 1):
            streams = (np.random.default_rng([entropy, row]) for row in rows[some])
            white = np.array([stream.standard_normal(normal.factor.width) for stream in streams])
            latent = normal.factor.colour(white)
            if joint:
                latent = normal.variance_corrected(latent, working[some])
            latent += design_point.mean + working[some] @ normal.moves
            field[:, rows[some]] = latent[:, :size].T
            standardised = np.hstack([latent[:, size:], fixed[some]])
            coefficients[rows[some]] = standardised @ problem.transform.T
        at_point = fit.coordinates.values(design_point.z)
        if any(part.loadings for part in problem.spec.parts):
            moved = posterior.quantities(fit, (design_point.z + steps).T)
            pivots.append(Pivot(rows, at_point, design_point.mean[:size], moved))
        each = groups, problem.parts, fit.coordinates.of_effects
        for found, (part, catalogue, *_), columns in zip(*each, strict=True):
            influence = part.effect.influence(part.local(at_point), catalogue.past)
            found.append(Group(rows, catalogue, influence, working[:, columns]))
    for empty in empty_parts(posterior):
        empty.confine(coefficients[:, empty.posterior.columns], field, rng)
    # A rival model would move the field to make up for its coefficients, so predictions keep these.
    shifted = sum(
        (np.outer(rng.standard_normal(count), k) for k in solution.rival_shifts * joint),
        coefficients,
    )
    by_name: dict[str, Floats] = dict(zip(names, shifted.T, strict=True))
    picks = rng.integers(len(solution.marks.draws), size=count)
    by_name |= {name: column[picks] for name, column in posterior.mark_draws.items()}
    named = by_name | posterior.unwrapped(values), by_name | matched
    return Draws(*named, coefficients, field, [], tuple(groups), tuple(pivots))


def _steps(fit: ConditionalFit, steps: Floats, method: str) -> Floats:
    """The part of each draw's offset from its design point that the latent vector follows."""
    hyper = steps[:, fit.coordinates.coefficients :]
    hyper.clip(-_LONGEST, _LONGEST, out=hyper)
    if method != "bayes":
        hyper *= fit.coordinates.beyond_field
    return steps


def centred(posterior: Posterior, rng: np.random.Generator) -> Draws:
    """Draws for summaries. Their latent mean is exact, which leaves less Monte Carlo error."""
    count = int(np.clip(1e8 / (posterior.problem.spec.field.size + 1), 200, 1000))
    draws = draw(posterior, count, rng, few_points=True)
    if len(draws.field):
        draws.field[:] += (posterior.field[0] - draws.field.mean(axis=1))[:, None]
    shift = posterior.coefficients - draws.coefficients.mean(axis=0)
    for empty in empty_parts(posterior):  # where the draws are cut off, their own mean is better
        transform = empty.transform
        own = shift[empty.posterior.columns]
        own -= transform @ empty.axes @ (np.linalg.solve(transform, own) @ empty.axes)
    draws.coefficients[:] += shift
    return draws
