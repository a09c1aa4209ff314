"""Whether the events' times and places, or the mesh, could mislead a history."""

from collections.abc import Iterator

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.check import Check
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.times import describe_grid
from lgcp_spde.diagnostics.field_checks import field_checks, typical_edge
from lgcp_spde.estimation.imputation import RESOLVED
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.allowance import DOUBT
from lgcp_spde.history.kernel import ALPHA, BETA, BRANCHING, ETA, RECOVERY, SATURATION, WIDTH
from lgcp_spde.history.sums.total import effect
from lgcp_spde.inference.solve import Blur
from lgcp_spde.posterior.summary import Posterior

#: The largest share of events that may repeat another's time, or place, under a history term.
MOST_REPEATS = 0.02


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


def repeats(posterior: Posterior) -> Iterator[Check]:
    catalogue, window = posterior.problem.catalogue, posterior.problem.spec.window
    tied = tied_share(catalogue, window)
    yield Check(
        "tied times",
        tied <= MOST_REPEATS,
        tied,
        f"{tied:.1%} of events share their time with another.",
        f"Times on a grid look like inhibition. {describe_grid(catalogue.times)}",
    )
    if window.spatial:
        repeated = repeated_share(catalogue.places)
        yield Check(
            "repeated places",
            repeated <= MOST_REPEATS,
            repeated,
            f"{repeated:.1%} of events share their exact place with another.",
            "Repeated places look like triggering, and shrink history.sigma towards zero. Scatter "
            "them by the position error, or fix history.sigma above it.",
        )


def history_checks(posterior: Posterior) -> Iterator[Check]:
    yield from repeats(posterior)
    if blur := posterior.solution.blur:
        yield _time_errors(blur)
    if posterior.problem.spec.additive:
        yield _stability(posterior)
    elif SATURATION not in posterior.problem.spec.settings:
        yield _bursts(posterior)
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
    names, edge = best.coordinates.names, typical_edge(posterior.problem.spec)
    entry, part = names.index(ALPHA), posterior.problem.spec.matern
    assert part is not None
    doubt = DOUBT * best.subgrid_shift[entry] if best.subgrid else 0
    sd = np.sqrt(best.optimum.covariance[entry, entry] + doubt**2)
    score, shift = z[entry] / sd, best.subgrid_shift[entry] / sd
    other = score + shift if best.subgrid else score - shift
    # A mesh too coarse for the field also understates the field, and so the allowance.
    blind = score > 0 and not all(
        check.passed for check in field_checks(posterior.problem, posterior.mode)
    )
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
