"""Checks that try a neighbouring model, for what the fit itself cannot show.

A coarse mesh inflates the range, and so passes any check that compares the two. Here the
likelihood is evaluated once on a finer one, and a Newton step says where its maximum would be.
These checks need the covariates, which a saved fit may lack, so their outcomes are saved.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.rounding import chance
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.diagnostics.checks import named_for
from lgcp_spde.diagnostics.residuals import Residuals, uniformity
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.delay import delay_check
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.geometry.units import time_in_words
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.hyper.objective import Objective
from lgcp_spde.inference.laplace.marginal import MarginalLikelihood
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior

_MOST_UNKNOWNS = 500_000
_MOVE = 1.0  # sds
_LINEAR = 3.0  # sds, beyond which one Newton step is no guide
_GAIN = 2.0  # in log likelihood
_EVALUATIONS = 100  # as if for so many, the quicker solver is chosen
_FEWEST = 10  # events, for residuals
_TREND_LEVEL = 0.001
_TREND_GAP = 0.05  # of the rate
_RESIDUAL_LEVEL = 0.01


def try_neighbours(
    posterior: Posterior,
    views: list[PartPosterior],
    residuals: Callable[[PartPosterior], Residuals],
) -> Tried:
    checks = []
    unmade = []
    wanted: list[tuple[str, Any, Callable[[], Check | None]]] = [
        (f"finer {axis}", None, partial(_finer, posterior, axis))
        for axis in ("mesh", "knots")
        if not posterior.problem.numerics.at_nodes
    ]
    of_models = [
        (name, view.part, make)
        for view in views
        for name, make in _of_model(view, partial(residuals, view))
    ]
    for name, part, make in (*wanted, *of_models):
        try:
            if check := make():
                checks.append(named_for(part, check) if part else check)
        except InputError as error:
            unmade.append(f"Not checked, {name}: {error}")
    return Tried(checks, unmade)


def _of_model(
    posterior: PartPosterior, residuals: Callable[[], Residuals]
) -> Iterator[tuple[str, Callable[[], Check | None]]]:
    window = posterior.part.window
    if posterior.number or not posterior.result.found_delay:
        yield "delay", partial(delay_check, posterior.part, posterior.catalogue)
    if len(posterior.catalogue) >= _FEWEST:
        # A search that could weigh a trend has added one if it was needed.
        weighed = any(
            k.choice == "trend" and np.isfinite(k.gain) for k in posterior.result.attempts
        )
        if window.time and not weighed:
            yield "freer trend", lambda: _freer_trend(residuals(), window)
        yield "residuals", lambda: _of_residuals(residuals())


def _halved(field: Field, axis: str, vector: Floats) -> tuple[Field, Floats]:
    """The field with each component that can be made finer so, and `vector` on it."""
    pairs = [each.halved(axis, vector[rows]) or (each, vector[rows]) for each, rows in field]
    return Field(tuple(each for each, _ in pairs)), np.concatenate([[], *(u for _, u in pairs)])


def _finer(posterior: Posterior, axis: str) -> Check | None:
    """The history is left to "alpha against mesh", since the fit allows for the mesh there."""
    best = posterior.best
    old = best.coordinates.problem
    top = best.optimum.point
    size = old.spec.field.size
    is_its_mesh = old.spec.field.mesh and not old.spec.field.has_subgrid  # by the user's word
    if is_its_mesh or not best.optimum.converged:
        return None
    field, start = _halved(old.spec.field, axis, top.mode[:size])
    changed = [each for each in old.spec.field.components if each not in field.components]
    if not changed:
        return None
    if field.size > _MOST_UNKNOWNS:
        raise InputError(f"It would have {field.size:,} unknowns, which is too many to try.")
    spec = old.spec.with_components(field.components)
    numerics = old.numerics
    problem = pipeline.pose(
        spec, old.catalogues, "auto", numerics.resolution, "auto", _EVALUATIONS, numerics.probe_seed
    )
    # The same prior, which would otherwise follow the rule.
    problem = replace(problem, transform=old.transform, level=old.level)
    before = Trial(best.held, best.coordinates, best.optimum)
    coordinates, z = before.guess.on(problem, best.coordinates.bayesian)
    likelihood = MarginalLikelihood(
        problem, problem.integrands, coordinates.bayesian, numerics.resolution
    )
    likelihood.start = np.append(start, top.mode[size:])
    objective = Objective(likelihood, coordinates, subgrid=best.subgrid)
    if (point := objective(z)) is None:
        raise InputError("The likelihood could not be computed there.")
    point = objective.adapt(point)
    predicted = replace(best.optimum, point=point).predicted()
    after = Trial(best.held, coordinates, predicted)

    names = [*spec.coefficient_names, *coordinates.hyper, *coordinates.latent]
    moves = np.abs(after.moves_from(before))
    moves[len(spec.coefficient_names) :] *= ~coordinates.beyond_field
    move = float(moves.max(initial=0))
    gain = predicted.point.value - top.value - best.correction
    name = names[moves.argmax()] if move else "nothing"
    moved = next((each for each in changed if name.startswith(f"{each.name}.")), changed[0])
    return _finer_check(posterior, moved, axis, name, move, gain)


def _finer_check(
    posterior: Posterior, field: Component, axis: str, name: str, move: float, gain: float
) -> Check:
    problem = posterior.problem
    holder, catalogue, *_ = problem.parts[problem.spec.holder_of(field.name)]
    change = {"mesh": "half the mesh's edges", "knots": "twice the knots"}[axis]
    distance = f"about {move:.2g}" if move < _LINEAR else f"over {_LINEAR:g}"
    return Check(
        f"finer {axis}",
        move <= _MOVE or gain <= _GAIN,
        move,
        f"With {change}, {name} would move by {distance} sd, and the log likelihood by about "
        f"{np.round(gain) + 0.0:+.0f}.",
        field.refinement_advice(axis, holder.cells, catalogue),
    )


def _freer_trend(residuals: Residuals, window: Window) -> Check | None:
    """The neighbour has a level of its own in each period. Its gain is half the deviance."""
    from scipy.stats import chi2

    periods = residuals.periods
    if periods is None or len(periods) < 2:
        return None
    observed = periods["observed"].to_numpy()
    expected = periods["expected"].to_numpy().clip(1e-300)
    deviances = 2 * (xlogy(observed, observed / expected) - observed + expected)
    p_value = float(chi2.sf(deviances.sum(), len(periods)))
    gap = np.sqrt(max(deviances.sum() - len(periods), 0) / observed.sum())
    worst = periods.iloc[deviances.argmax()]
    passed = p_value >= _TREND_LEVEL or gap < _TREND_GAP
    finding = f"The fit follows the number of events in each of {len(periods)} periods."
    if not passed:
        start, end = (time_in_words(window, worst[each]) for each in ("start", "end"))
        finding = (
            f"The fit does not follow the events through time ({chance(p_value)}). From "
            f"{start} to {end} there are {worst['observed']:.0f}, and it "
            f"expects {worst['expected']:.3g}."
        )
    remedy = (
        "The field and the history will stand in for the missing trend. Add it to the mean, as in "
        "bs(t, df=10), or add AR1('auto') to the field."
    )
    return Check("freer trend", bool(passed), p_value, finding, remedy)


def _of_residuals(residuals: Residuals) -> Check:
    p_value = float(uniformity(residuals)["p_value"].iloc[0])
    passed = p_value >= _RESIDUAL_LEVEL
    what = "intensity"
    advice = ""
    if residuals.cells is None:
        what = "distribution"
        advice = (
            " If they vary more than it allows, the intervals are too narrow: try another family."
        )
    finding = f"No departure from the fitted {what} was found"
    if not passed:
        finding = f"The data do not follow the fitted {what}"
    return Check(
        "residuals",
        passed,
        p_value,
        f"{finding} ({chance(p_value)}).",
        "Look at the residual plots for what the model lacks." + advice,
    )
