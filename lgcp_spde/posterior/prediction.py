"""The intensity at points, and its integral over regions, from joint draws."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError, NoSuchTerm
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import listing, whole_number
from lgcp_spde.core.draws import Draws, RegionTotal
from lgcp_spde.core.parts.part import Part
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.geometry.columns import coordinates, for_user, in_plane
from lgcp_spde.geometry.window import Window, altered, as_period
from lgcp_spde.posterior.summary import LEVELS, describe
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import point_table, terms_at

ENDINGS = ("", "_sd", "_q025", "_q975")
_LATER = "To look past its end, use forecast()."


def grid_points(window: Window, across: int, time: Any) -> pd.DataFrame:
    """The centres of square pixels in the window, at each of the times. In time only, each
    sequence at those times, or else at `across` even ones."""
    across = whole_number("grid", across, 1, 5000)
    if not window.spatial:
        middles = window.period[0] + window.duration * (np.arange(across) + 0.5) / across
        times = middles if time is None else np.ravel(time)
        x = np.repeat(np.arange(len(window.spans)), len(times))
        at_most(len(x), MOST_EVENTS, "There are {} points", "Give those that you need as points.")
        return for_user(pd.DataFrame({"x": x, "y": 0, "t": np.resize(times, len(x))}), window)
    low, high = np.reshape(window.outline.bounds, (2, 2))
    side = (high - low).max() / across
    axes = (
        a + side * (np.arange(np.ceil(b - 1e-9)) + 0.5)
        for a, b in zip(low, (high - low) / side, strict=True)
    )
    x, y = (a.ravel() for a in np.meshgrid(*axes))
    table = pd.DataFrame({"x": x, "y": y})[window.contains(x, y)].reset_index(drop=True)
    if not window.time:
        return table
    times = np.mean(window.time) if time is None else time
    return pd.concat([table.assign(t=t) for t in np.ravel(times)], ignore_index=True)


def _located(part: Part, points: Any, grid: int, time: Any) -> tuple[Floats, Floats, pd.Index]:
    window = part.window
    if time is not None and not window.time:
        raise InputError("This model has no period, so leave out time.")
    time = in_unit(time, window.time_unit, "time")
    if points is None:
        points = grid_points(window, grid, time)
    elif time is not None:
        if "t" in getattr(points, "keys", tuple)():
            raise InputError("The points have a column t, so leave out time.")
        places, _, rows = coordinates(points, False, "points", window)
        table = pd.DataFrame(places, rows, ["x", "y"])
        table = table if window.spatial else for_user(table, window)
        points = pd.concat([table.assign(t=t) for t in np.ravel(time)] or [table])
    places, times, rows = coordinates(points, bool(window.time), "points", window)
    start, end = window.period
    last = np.inf if part.observation.outlasts_window else end
    if (beyond := np.abs(times - times.clip(start, last)) > 1e-9 * window.duration).any():
        raise InputError(
            f"{beyond.sum()} point(s), in row(s) {listing(rows[beyond])}, have times outside the "
            f"window's period, {start:.7g} to {end:.7g}. {_LATER}"
        )
    return places, times, rows


def prepared(
    part: Part, draws: Draws, points: Any, grid: int, time: Any
) -> tuple[Part, Draws, Floats, Floats, pd.Index]:
    """The model and the draws that suit some points, and their places, times and labels."""
    places, times, rows = _located(part, points, grid, time)
    return *part.observation.for_points(part, draws, points, places, times), times, rows


@np.errstate(invalid="ignore")
def summarise(values: Floats) -> Floats:
    """Rows of the mean, sd and outer quantiles. An offset of -inf stays so, with an sd of 0."""
    ordered = np.sort(values, axis=1)
    low, high = ordered[:, (LEVELS[[0, -1]] * values.shape[1]).astype(int)].T
    sd = np.where(ordered[:, 0] == ordered[:, -1], 0, values.std(axis=1))
    return np.column_stack([values.mean(axis=1, dtype=float), sd, low, high])


def predict(
    posterior: PartPosterior, draws: Draws, points: Any, grid: int, time: Any
) -> pd.DataFrame:
    """The sds of the two linear terms have little or no Monte Carlo error.

    The intercept trades against the field's level, so both can have tails too heavy for an sd
    from draws. The field's variance at the nodes is known, and the draws supply only what
    interpolation loses, which depends on differences between nodes and not on their level.
    """
    fitted = posterior.part
    if regions := fitted.observation.summed_rows(posterior.with_draws(draws), points):
        counts = summarise(np.exp(list(regions.predictors())).T)
        return pd.DataFrame(counts, regions.table.index, [f"count{end}" for end in ENDINGS])
    chunks = []
    usual = draws
    spec, draws, places, times, rows = prepared(fitted, draws, points, grid, time)
    for parts, design, shares in terms_at(spec, draws, places, times):
        summaries = {k: summarise(parts[k]) for k in ("intensity", *spec.observation.terms)}
        mean = summaries["mean_term"]
        field = summaries["field_term"]
        if len(spec.field.hidden) == len(spec.field):
            variance = (design @ posterior.coefficient_covariance * design).sum(axis=1)
            mean[:, 1] = np.sqrt(variance.clip(0)) * np.isfinite(mean[:, 0])
        if spec.field.kronecker and not spec.field.variables and draws is usual:
            error = posterior.field[1] ** 2 - draws.field_variance
            field[:, 1] = np.sqrt((field[:, 1] ** 2 + shares @ error).clip(0))
        chunks.append(np.hstack([*summaries.values()]))
    table = point_table(spec.window, places, times, rows)
    names = [
        part + end
        for part in (spec.observation.quantity, *spec.observation.terms)
        for end in ENDINGS
    ]
    table[names] = np.vstack(chunks)
    if spec.observation.variables:
        table["detection"] = np.exp(spec.observation.log_seen(places, times, posterior.mode))
    return table


def observed_part(window: Window, region: Any, name: str = "the region") -> Window:
    """The part of a region that lies in the window, with a warning if that is not all of it."""
    if region is None:
        return window
    if not window.spatial:
        raise InputError("The window has no outline, so leave out region.")
    outline = in_plane(region, window, name)
    shared = outline.intersection(window.outline).buffer(0)
    if not shared.area > 0:
        raise InputError(
            f"The region, which spans {outline.bounds}, lies outside the window, "
            f"{window.outline.bounds}. Check its units."
        )
    if shared.area < 0.99 * outline.area:
        warnings.warn(
            f"Only {shared.area / outline.area:.1%} of {name} is in the window, and only that "
            "part is counted.",
            DataWarning,
            stacklevel=4,
        )
    return altered(window, outline=shared)


def named_parts(window: Window, region: Any) -> Iterator[tuple[Any, Window]]:
    """The `observed_part` of an outline, or of each in a dict, with its name."""
    if not isinstance(region, Mapping):
        yield "all", observed_part(window, region)
        return
    for name, outline in region.items():
        yield name, observed_part(window, outline, f"the region {name!r}")


def period_within(window: Window, time: Any) -> tuple[float, float]:
    if time is not None and not window.time:
        raise InputError("This model has no period, so leave out time.")
    start, end = window.period if time is None else as_period(time, window.time_unit)
    if max(window.period[0] - start, end - window.period[1]) > 1e-9 * window.duration:
        raise InputError(f"time must lie within the window's period, {window.time}. {_LATER}")
    return start, end


def expected_count(posterior: PartPosterior, draws: Draws, region: Any, time: Any) -> pd.DataFrame:
    totals = region_totals(posterior, draws, region, time)
    rows = [describe(total.counts) | total.beside for total in totals.values()]
    return pd.DataFrame(rows, pd.Index(list(totals), name="region"))


def region_totals(
    posterior: PartPosterior, draws: Draws, region: Any, time: Any
) -> dict[Any, RegionTotal]:
    """By each region's name."""
    window = posterior.part.window
    period = period_within(window, time)
    regions = {name: altered(own, time=period) for name, own in named_parts(window, region)}
    totals = posterior.part.observation.region_totals(posterior.with_draws(draws), regions.values())
    return dict(zip(regions, totals, strict=True))


def triggering(posterior: PartPosterior, draws: Draws) -> pd.DataFrame:
    part = posterior.part
    catalogue = posterior.catalogue
    if not part.effect.additive:
        raise NoSuchTerm(
            "Only under Hawkes(link='additive') is each event either triggered or not. For the log "
            "link, see history_term in predict()."
        )
    if catalogue.uncertain:
        return _triggering_over_draws(posterior)
    chunks = terms_at(part, draws, catalogue.places, catalogue.times)
    chances = [(parts["history_term"] / parts["intensity"]).mean(axis=1) for parts, *_ in chunks]
    table = point_table(part.window, catalogue.places, catalogue.times, catalogue.rows)
    return table.assign(probability=np.concatenate(chances))


def _triggering_over_draws(posterior: PartPosterior) -> pd.DataFrame:
    """Σ g / λ at the estimates, averaged over the draws of uncertain times and places."""
    chances = []
    for member in posterior.whole.family:
        part, catalogue, *_ = member.problem.parts[posterior.number]
        fitted = Trial(member.best.held, member.best.coordinates, member.best.optimum)
        events = catalogue.places, catalogue.times
        triggered = part.effect.influence(fitted.local, catalogue.past).added(*events)
        places = catalogue.places if catalogue.cells is None else catalogue.cells[:, :2]
        times = catalogue.times if catalogue.stated is None else catalogue.stated[:, 0]
        order = np.lexsort((pd.factorize(catalogue.rows, sort=True)[0], *places.T, times))
        chances.append((triggered / (triggered + np.exp(fitted.fitted(*events))))[order])
    table = point_table(part.window, places[order], times[order], catalogue.rows[order])
    return table.assign(probability=np.mean(chances, axis=0))
