"""Whether the events' times and places, or the mesh, could mislead a history."""

from collections.abc import Iterator, Sequence

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.rounding import significant
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.findings import Check, Estimates
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.ties import MOST_REPEATS, broken_time_share, repeated_share, rounding_of_places
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.geometry.cells import edge_at
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.names import ALPHA, BETA, ETA, RECOVERY, WIDTH


def tied_share(catalogue: Catalogue, window: Window) -> float:
    """The share of events whose time is that of another, in the same sequence if any."""
    return repeated_share(catalogue.times + 1j * catalogue.places[:, 0] * (not window.spatial))


def repeats(catalogue: Catalogue, window: Window) -> Iterator[Check]:
    tied = tied_share(catalogue, window)
    finding = f"{tied:.1%} of events share their time with another."
    remedy = (
        "Tied events do not act on each other, and times on a grid look like inhibition. If they "
        "are rounded, give the step: Recording(time_step=), or --time-bins."
    )
    if (moved := broken_time_share(catalogue, window)) > tied:
        finding = f"{moved:.1%} of events follow another at once, as if ties had been moved apart."
        remedy = "Moved ties look like triggering. Restore the times as they were recorded."
    yield Check("tied times", max(tied, moved) <= MOST_REPEATS, max(tied, moved), finding, remedy)
    if not window.spatial:
        return
    rounding = rounding_of_places(catalogue, window)
    yield Check(
        "repeated places",
        rounding.share <= MOST_REPEATS,
        rounding.share,
        str(rounding),
        "These places were taken as exact, and repeats then look like triggering. They are about "
        f"{rounding.spacing:.2g} apart. If they stand for cells, give the side of those: "
        "Recording(cell=), or --cell.",
    )


def recovery_grid(grid: Sequence[float], best: float) -> Check:
    return Check(
        "recovery grid",
        best == 0 or grid[0] < best < grid[-1],
        best,
        f"The best recovery time is {best:g}, on a grid from {grid[0]:g} to {grid[-1]:g}.",
        "Extend the grid past the best value.",
    )


def stability(ratio: float) -> Check:
    return Check(
        "stability",
        ratio < 1,
        ratio,
        f"Each event triggers {ratio:.3g} others on average; it should be under 1.",
        "Unless many of those fall outside the window, the fitted process would grow without "
        "bound, so distrust long forecasts. A rising trend, a daily cycle or a changing catalogue "
        "may be taken for triggering: add it to the mean, or add a field.",
    )


def bursts(terms: Floats) -> Check:
    """From D at the events."""
    peak = terms.max(initial=0)
    factor = significant(np.exp(peak), 2) if peak < 10 else f"exp({peak:.3g})"
    return Check(
        "bursts",
        peak <= 6,
        peak,
        f"At its height the history multiplies the rate by {factor}."
        if peak > 0
        else "The history never raises the rate.",
        "The model suits these data badly. Effects multiply, so the largest bursts alone set "
        "the kernel, and the fitted process can run away. Treat it as descriptive, and "
        "compare with link='additive', or with a saturation.",
    )


def time_errors(errors: TimeErrors) -> Check:
    loss = f"{1 - errors.surviving:.0%}"
    resolved = errors.guided > 0.8
    finding = f"Errors in time or place would weaken alpha by about {loss}, and are allowed for."
    if not resolved:
        finding = (
            "The errors in time or place are too wide to resolve the kernel. They weaken alpha by "
            f"about {loss} as it was fitted, and by more if the true one is faster or narrower."
        )
    if not resolved and errors.surviving > 0.9:
        finding = f"Errors in time or place weaken alpha by about {loss}, uncorrected."
    return Check(
        "time errors against decay",
        resolved or errors.surviving > 0.95,
        1 - errors.surviving,
        finding,
        "Read alpha as a lower limit in size, and the half-life and the width as upper limits. A "
        "brief effect is not ruled out. To do better, fit the events that were recorded best.",
    )


def blurred_kernel(errors: TimeErrors) -> Check:
    """For a free kernel, which guides no draws."""
    return Check(
        "time errors against decay",
        errors.surviving > 0.9,
        1 - errors.surviving,
        f"Errors in time or place weaken the kernel by {1 - errors.surviving:.0%} or more.",
        "Read its heights as lower limits in size, and its widths as upper limits. To do better, "
        "fit the events that were recorded best.",
    )


def _resolves(field: Field, estimates: Estimates) -> bool:
    found = field.checks(estimates.mode, estimates.catalogue, estimates.cells)
    return all(check.passed for check in found)


def uncorrected(estimates: Estimates, field: Field) -> Check:
    """For a history that takes the mesh's field to be the whole of the real one."""
    resolved = _resolves(field, estimates)
    return Check(
        "allowance for the mesh",
        resolved,
        np.nan,
        "With this kind of history, field variation finer than the mesh and knots is not "
        "allowed for, and counts as triggering. "
        + ("They resolve the field, which limits that." if resolved else "They are too coarse."),
        "Refine the mesh and knots until their checks pass and the effect stays put.",
    )


def alpha_against_mesh(estimates: Estimates, field: Field) -> Check:
    """Whether a claimed effect stands both with and without the subgrid correction."""
    assert estimates.subgrid_shift and field.mesh
    score, shift, applied = estimates.subgrid_shift
    mode = estimates.mode
    edge = edge_at(field.mesh, estimates.cells, estimates.catalogue.places)
    other = score + shift if applied else score - shift
    # A mesh too coarse for the field also understates the field, and so the correction. A kernel
    # on the field's own scale competes with it for what happens between the knots.
    ranges = [mode[each.name] for each in field.parameters if each.short_name == "range"]
    like_the_field = mode[WIDTH] > min(ranges) / 4
    blind = score > 0 and (like_the_field or not _resolves(field, estimates))
    searched = sum(name in estimates.summary.index for name in (BETA, WIDTH, ETA, RECOVERY))
    needed = 2.0 + 0.5 * searched
    row = estimates.summary.loc[ALPHA]
    claimed = row["q025"] > 0 or row["q975"] < 0
    least = np.median([score, other, 0])
    finding = (
        f"Field variation finer than the mesh and knots adds about {shift:.1f} sd to the history's "
        f"strength, which {'is' if applied else 'is not'} taken out. "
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
