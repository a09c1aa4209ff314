"""Reasons to trust or distrust a fit, each with its remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from lgcp_spde.arrays import Floats
from lgcp_spde.geometry.triangles import edge_lengths
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.allowance import DOUBT
from lgcp_spde.inference.catalogue import Catalogue
from lgcp_spde.inference.fitting import Blur
from lgcp_spde.inference.imputation import RESOLVED
from lgcp_spde.inference.mark_fit import MarkFit
from lgcp_spde.inference.optimise import FLATTEST
from lgcp_spde.inference.parameters import stated_on
from lgcp_spde.inference.resolution import INTEGRATION_TOLERANCE
from lgcp_spde.inference.timing import describe_grid
from lgcp_spde.results.posterior import Posterior, weighted_sd
from lgcp_spde.terms.kernel import ALPHA, BETA, BRANCHING, ETA, RECOVERY, WIDTH
from lgcp_spde.terms.marks import SHAPE
from lgcp_spde.terms.priors import Prior
from lgcp_spde.terms.sums import effect

#: The largest share of events that may repeat another's time, or place, under a history term.
MOST_REPEATS = 0.02


class Check(NamedTuple):
    check: str
    passed: bool
    value: float
    finding: str
    remedy: str


def run_checks(posterior: Posterior) -> pd.DataFrame:
    spec = posterior.problem.spec
    checks = [*_numerical(posterior), _informed(posterior)]
    if spec.field:
        checks += _resolution(posterior)
    if spec.history:
        checks += _history(posterior)
    if marks := posterior.solution.marks:
        checks.append(_marks(posterior, marks))
    if (error := posterior.solution.bin_error) is not None:
        checks.append(_bins(error))
    return pd.DataFrame(checks).astype({"passed": bool, "value": float})


def repeated_share(values: Floats) -> float:
    """The share of rows that equal some other row.

    >>> repeated_share(np.array([1.0, 2.0, 2.0, 3.0]))
    0.5
    """
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return float(counts[counts > 1].sum() / len(values))


def tied_share(catalogue: Catalogue, window: Window) -> float:
    """The share of events whose time is that of another, in the same sequence if any."""
    return repeated_share(catalogue.times + 1j * catalogue.places[:, 0] * (not window.spatial))


def _marks(posterior: Posterior, marks: MarkFit) -> Check:
    shape, finding = posterior.mark_mode.get(SHAPE, 0.0), "The marks' parameters are well defined."
    if not (settled := marks.converged and marks.efficiency > 0.05):
        finding = "The marks' likelihood has no clear maximum."
    if irregular := shape < -0.5 and posterior.solution.method == "ml":
        finding = f"At a shape of {shape:.2g}, under -0.5, standard errors do not hold."
    return Check(
        "marks",
        settled and not irregular,
        marks.efficiency,
        finding,
        "Use method='bayes' or a simpler formula for the marks. Merge rare levels, or lower the "
        "threshold.",
    )


def _bins(error: float) -> Check:
    return Check(
        "bins against intensity",
        error <= 0.05,
        error,
        f"The intensity at a bin's middle differs from its average by about {error:.1%}.",
        "The intensity is read at the middles, which weakens the effects that vary within a bin. "
        "Use smaller bins, give covariates as averages over the bins, or coarsen the field.",
    )


def _numerical(posterior: Posterior) -> Iterator[Check]:
    solution, best = posterior.solution, posterior.best
    optimum = best.optimum
    stuck = [b for fit in posterior.family for b in fit.branches if not b.optimum.converged]
    where = f" Not converged at recovery {[b.recovery for b in stuck]}." if stuck else ""
    yield Check(
        "convergence",
        not stuck,
        optimum.distance,
        f"The search ended {optimum.distance:.2g} sd from a maximum, in {optimum.steps} steps."
        + where * (len(solution.branches) > 1),
        "Do not use the estimates. Fix the parameters that the data leave open, or drop a term.",
    )
    limited, least = best.coordinates.at_limits(optimum.point.z), optimum.least_curvature
    finding = "The objective falls away in every direction."
    if least <= 10 * FLATTEST:
        weakest = np.abs(np.linalg.eigh(optimum.curvature)[1][:, 0]).argmax()
        finding = f"The objective is flat or rises along {best.coordinates.names[weakest]}."
    if limited:
        finding = f"{', '.join(limited)} ran to the limit of what the window can show."
    yield Check(
        "curvature",
        least > 10 * FLATTEST and not limited,
        least,
        finding,
        "The sds are unreliable. Fix that parameter, or give it a prior and use method='bayes'.",
    )
    shift = solution.integration_shift
    if posterior.problem.at_nodes:
        yield Check(
            "integration error",
            False,
            np.nan,
            "The intensity was summed at the mesh nodes, which inflates the range.",
            "Use integration='auto', unless the aim is to match other software.",
        )
    elif shift is not None:
        finding = (
            f"Doubling every integration resolution moves the estimates by up to {shift:.2g} sd."
        )
        if (left := solution.integration_left) is not None:
            finding += f" They include that move, which may leave an error of {left:.2g} sd."
        yield Check(
            "integration error",
            (left or shift) <= INTEGRATION_TOLERANCE,
            left or shift,
            finding,
            "Refit with resolution=2 or more, and report how far the estimates move.",
        )
    if carlo := solution.monte_carlo:
        yield Check(
            "Monte Carlo error",
            carlo.excess <= 2.5,
            carlo.estimate,
            f"With {carlo.probes} probes, the iterative solver's standard error is at most "
            f"{carlo.estimate:.2g} sd in any estimate, {carlo.field_sd:.1%} in the field's sds "
            f"and {carlo.log_likelihood:.2g} in the log marginal likelihood.",
            "Use solver='direct', on a coarser mesh if need be, or compare fits with other seeds.",
        )
    if solution.method == "bayes" and len(optimum.point.z):
        # The errors of pooled fits partly cancel.
        errors = [fit.best.posterior.error for fit in posterior.family if fit.best.posterior]
        error = float(np.linalg.norm(np.array(errors, float)) / len(errors))
        several = np.mean([fit.best.several_peaks for fit in posterior.family]) > 0.25
        yield Check(
            "hyperparameter integration",
            error < 0.15 and not several,
            error,
            f"The last evaluations of the posterior moved its means and sds by {error:.2g} sd."
            + " It has more than one peak, and the intervals are for the highest." * bool(several),
            "The posterior is far from normal, so the intervals are rough. Fix the parameters "
            "that are left to their priors, or narrow those priors.",
        )


def _informed(posterior: Posterior) -> Check:
    """Compares each posterior sd with the prior's, on the scale where the prior is stated."""
    spec, ratios = posterior.problem.spec, {}
    for name in posterior.best.coordinates.hyper:
        prior = spec.settings[name]
        assert isinstance(prior, Prior)
        draws = posterior.draws[stated_on(name, prior)]
        draws = np.log(draws.clip(1e-300, 1e300)) if prior.positive else draws.clip(-1e100, 1e100)
        spread = weighted_sd(draws, posterior.weights)
        ratios[name] = spread / min(prior.spread, 1.3 if prior.positive else np.inf)
        if name == ETA:
            grid = np.linspace(-1, 1, 2001)
            ratios[name] = spread / weighted_sd(grid, softmax(prior.log_density(grid)))
    if len(grid := posterior.solution.recoveries) > 1:
        ratios[RECOVERY] = weighted_sd(grid, posterior.shares) / grid.std()
    # A coefficient is adrift if it moves the log-intensity across the window by several units.
    covariance = posterior.standardised[1].mean(axis=0)
    for name, row in zip(spec.mean.names, posterior.problem.transform, strict=True):
        ratios[name] = np.sqrt(row @ covariance @ row) / np.linalg.norm(row) / 3
    adrift = [name for name, ratio in ratios.items() if not ratio < 0.6]
    finding = "The data narrow every parameter."
    if adrift:
        finding = f"The data say little about {', '.join(adrift)}: they are left to their priors."
    elif len(posterior.problem.catalogue) < 10:
        adrift, finding = list(ratios), "With fewer than 10 events, the priors lead the fit."
    return Check(
        "informed by data",
        not adrift,
        max(ratios.values(), default=0.0),
        finding,
        "Do not report these as measured. If a term's strength is near zero, its shape has no "
        "meaning: drop the term, or fix the shape.",
    )


def _typical_edge(posterior: Posterior) -> float:
    """The longest edge of the triangles in the window, averaged over it."""
    spec = posterior.problem.spec
    assert spec.mesh is not None
    corners = spec.mesh.corners[spec.cells.holders]
    return float(np.average(edge_lengths(corners).max(axis=1), weights=spec.cells.areas))


def _resolution(posterior: Posterior) -> Iterator[Check]:
    for part in posterior.problem.spec.parts:
        (_, range_, theta), knots = part.values(posterior.mode), part.knots
        which = "" if part.name == "field" else f", {part.name}"
        if part.mesh:
            edge = _typical_edge(posterior)
            yield Check(
                f"mesh against range{which}",
                range_ >= 3 * edge,
                range_ / edge,
                f"The range, {range_:.3g}, is {range_ / edge:.3g} mesh edges; it should be 3 or "
                "more.",
                f"Rebuild the mesh with max_edge={range_ / 5:.2g} and refit.",
            )
        if len(knots) > 1:
            steps = np.diff(knots)[np.searchsorted(knots[1:-1], posterior.problem.catalogue.times)]
            step, time = np.quantile(steps, 0.75), 1 / theta  # where most events are
            yield Check(
                f"knots against correlation time{which}",
                time >= 2 * step,
                time / step,
                f"The correlation time, {time:.3g}, is {time / step:.3g} knot steps; it should be "
                "2 or more.",
                f"Refit with knots={int(np.ceil(4 * step / time * (len(knots) - 1))) + 1}.",
            )


def repeats(posterior: Posterior) -> Iterator[Check]:
    catalogue, window = posterior.problem.catalogue, posterior.problem.spec.window
    tied, repeated = tied_share(catalogue, window), repeated_share(catalogue.places)
    yield Check(
        "tied times",
        tied <= MOST_REPEATS,
        tied,
        f"{tied:.1%} of events share their time with another.",
        f"Times on a grid look like inhibition. {describe_grid(catalogue.times)}",
    )
    if window.spatial:
        yield Check(
            "repeated places",
            repeated <= MOST_REPEATS,
            repeated,
            f"{repeated:.1%} of events share their exact place with another.",
            "Repeated places look like triggering, and shrink history.sigma towards zero. Scatter "
            "them by the position error, or fix history.sigma above it.",
        )


def _history(posterior: Posterior) -> Iterator[Check]:
    yield from repeats(posterior)
    if blur := posterior.solution.blur:
        yield _time_errors(blur)
    yield (_stability if posterior.problem.spec.additive else _bursts)(posterior)
    if posterior.problem.has_subgrid and ALPHA in posterior.best.coordinates.hyper:
        yield _alpha_against_mesh(posterior)
    grid = posterior.solution.recoveries
    if len(grid) > 1:
        best = posterior.mode[RECOVERY]
        yield Check(
            "recovery grid",
            best == 0 or grid[0] < best < grid[-1],
            best,
            f"The best recovery time is {best:g}, on a grid from {grid[0]:g} to {grid[-1]:g}.",
            "Extend the grid past the best value.",
        )


def _stability(posterior: Posterior) -> Check:
    ratio = posterior.derived.loc[BRANCHING, "q500"]
    return Check(
        "stability",
        ratio < 1,
        ratio,
        f"Each event triggers {ratio:.3g} others on average; it should be under 1.",
        "The fitted process would grow without bound, so distrust long forecasts. A rising trend "
        "or a changing catalogue may be taken for triggering: add it to the mean, or add a field.",
    )


def _bursts(posterior: Posterior) -> Check:
    catalogue, kernel = posterior.problem.catalogue, posterior.problem.spec.kernel(posterior.mode)
    assert kernel is not None
    peak = effect(kernel, catalogue.past, catalogue.places, catalogue.times)[0].max(initial=0)
    return Check(
        "bursts",
        peak <= 6,
        peak,
        f"At its height the history multiplies the rate by exp({peak:.3g}).",
        "The model suits these data badly. Effects multiply, so the largest bursts alone set "
        "alpha and beta, and the fitted process can run away. Treat them as descriptive, and "
        "compare with link='additive', or with a saturation.",
    )


def _time_errors(blur: Blur) -> Check:
    loss, resolved = f"{1 - blur.surviving:.0%}", blur.guided > 0.8 and blur.surviving >= RESOLVED
    finding = f"The errors in time would weaken alpha by about {loss}, and the fit allows for that."
    if not resolved:
        finding = (
            "The errors in time are too wide to resolve the fitted decay. They weaken alpha by "
            f"about {loss} at that decay, and by more if the true one is faster."
        )
    if not resolved and blur.surviving > 0.9:
        finding = f"The errors in time weaken alpha by about {loss}, which is not allowed for."
    return Check(
        "time errors against decay",
        resolved or blur.surviving > 0.95,
        1 - blur.surviving,
        finding,
        "Read alpha as a lower limit in size, and the half-life as an upper limit. A brief effect "
        "is not ruled out. To do better, fit the period in which the times are known best.",
    )


def _alpha_against_mesh(posterior: Posterior) -> Check:
    """Whether a claimed effect stands both with and without the allowance for the subgrid."""
    best, z = posterior.best, posterior.best.optimum.point.z
    names, edge = best.coordinates.names, _typical_edge(posterior)
    entry, part = names.index(ALPHA), posterior.problem.spec.matern
    assert part is not None
    doubt = DOUBT * best.subgrid_shift[entry] if best.subgrid else 0
    sd = np.sqrt(best.optimum.covariance[entry, entry] + doubt**2)
    score, shift = z[entry] / sd, best.subgrid_shift[entry] / sd
    other = score + shift if best.subgrid else score - shift
    # A mesh too coarse for the field also understates the field, and so the allowance.
    blind = score > 0 and not all(check.passed for check in _resolution(posterior))
    # A kernel on the field's own scale competes with it for what happens between the knots.
    blind |= bool(score > 0 and posterior.mode[WIDTH] > part.values(posterior.mode)[1] / 4)
    searched = sum(name in names for name in (BETA, WIDTH, ETA))
    needed = 2.0 + 0.5 * (searched + (len(posterior.solution.branches) > 1))
    row = posterior.summary.loc[ALPHA]
    claimed = row["q025"] > 0 or row["q975"] < 0
    least = np.median([score, other, 0])
    finding = (
        f"Field variation finer than the mesh and knots adds about {shift:.1f} sd to the history's "
        f"strength, which {'is' if best.subgrid else 'is not'} taken out. "
    )
    if claimed and blind:
        finding += "They are too coarse, or the kernel too like the field, to trust that figure."
    elif claimed:
        finding += (
            f"The effect is at least {abs(least):.1f} sd, and chance could give {needed:.1f}."
        )
    else:
        finding += "alpha's interval covers 0, so no effect is claimed."
    return Check(
        "alpha against mesh",
        not claimed or (abs(least) > needed and not blind),
        shift,
        finding,
        "Do not claim triggering or inhibition from alpha's interval. Use test_history(), and "
        f"refit with max_edge={edge / 2:.2g} and twice the knots to see if alpha stays put.",
    )
