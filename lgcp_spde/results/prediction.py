"""The intensity at points, and its integral over regions, from joint draws."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde.arrays import Floats
from lgcp_spde.dates import in_unit
from lgcp_spde.errors import DataWarning, InputError
from lgcp_spde.geometry.columns import coordinates, refuse_degrees, with_degrees
from lgcp_spde.geometry.projection import convert_shape
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.window import Window, altered, as_period, as_polygon
from lgcp_spde.inference.problem import Integrand
from lgcp_spde.results.draws import Draws
from lgcp_spde.results.posterior import LEVELS, Posterior
from lgcp_spde.terms.sums import kernel_sums
from lgcp_spde.terms.weights import weights_under
from lgcp_spde.validation import choice, listing, number, whole

PARTS = ("intensity", "mean_term", "field_term", "history_term")
_CHUNK = 8000
_LATER = "To look past its end, use forecast()."


def grid_points(window: Window, across: int, time: Any) -> pd.DataFrame:
    """The centres of square pixels in the window, at each of the times."""
    low, high = np.reshape(window.outline.bounds, (2, 2))
    side = (high - low).max() / whole("grid", across, 1, 5000)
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


def _located(window: Window, points: Any, grid: int, time: Any) -> pd.DataFrame:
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
        points = pd.concat([table.assign(t=t) for t in np.ravel(time)] or [table])
    places, times, rows = coordinates(points, bool(window.time), "points", window)
    table, (start, end) = pd.DataFrame(places, rows, ["x", "y"]), window.period
    if (beyond := np.abs(times - times.clip(start, end)) > 1e-9 * window.duration).any():
        raise InputError(
            f"{beyond.sum()} point(s), in row(s) {listing(rows[beyond])}, have times outside the "
            f"window's period, {start:.7g} to {end:.7g}. {_LATER}"
        )
    return with_degrees(table.assign(t=times) if window.time else table, window)


def _parts(
    posterior: Posterior, draws: Draws, table: pd.DataFrame
) -> Iterator[tuple[dict[str, Floats], Floats, Any]]:
    """For one chunk of points after another: each of `PARTS` as (point, draw), the mean's design,
    and the field's projector or None."""
    spec = posterior.problem.spec
    all_places, all_times, _ = coordinates(table, "t" in table)
    projector = spec.projector(all_places, all_times) if spec.field else None
    for start in range(0, max(len(table), 1), _CHUNK):
        rows = slice(start, start + _CHUNK)
        points = all_places[rows], all_times[rows]
        design = spec.mean.design(*points)
        mean = design @ draws.coefficients.T + spec.mean.offset(*points)[:, None]
        shares = None if projector is None else projector[rows]
        field = np.zeros(mean.shape) if shares is None else shares.astype(np.float32) @ draws.field
        history = np.zeros(mean.shape)
        for group in draws.groups:
            if kernel := group.kernel:
                loads = group.steps * [1, kernel.jump, kernel.jump, kernel.jump]
                loads[:, 0] += kernel.jump
                sums = kernel_sums(kernel, *group.catalogue.past, *points)
                history[:, group.rows] = sums @ loads.T
        parts = np.exp(mean + field + history), mean, field, history
        yield dict(zip(PARTS, parts, strict=True)), design, shares


@np.errstate(invalid="ignore")
def _summarise(values: Floats) -> Floats:
    """Rows of the mean, sd and outer quantiles. An offset of -inf stays so, with an sd of 0."""
    ordered = np.sort(values, axis=1)
    low, high = ordered[:, (LEVELS[[0, -1]] * values.shape[1]).astype(int)].T
    sd = np.where(ordered[:, 0] == ordered[:, -1], 0, values.std(axis=1))
    return np.column_stack([values.mean(axis=1, dtype=float), sd, low, high])


def predict(posterior: Posterior, draws: Draws, points: Any, grid: int, time: Any) -> pd.DataFrame:
    """The sds of the two linear terms have little or no Monte Carlo error.

    The intercept trades against the field's level, so both can have tails too heavy for an sd
    from draws. The field's variance at the nodes is known, and the draws supply only what
    interpolation loses, which depends on differences between nodes and not on their level.
    """
    table, chunks = _located(posterior.problem.spec.window, points, grid, time), []
    for parts, design, shares in _parts(posterior, draws, table):
        summaries = {name: _summarise(values) for name, values in parts.items()}
        mean, field = summaries["mean_term"], summaries["field_term"]
        variance = (design @ posterior.coefficient_covariance * design).sum(axis=1)
        mean[:, 1] = np.sqrt(variance.clip(0)) * np.isfinite(mean[:, 0])
        if shares is not None:
            error = posterior.field[1].ravel() ** 2 - draws.field_variance
            field[:, 1] = np.sqrt((field[:, 1] ** 2 + shares @ error).clip(0))
        chunks.append(np.hstack([*summaries.values()]))
    columns = [part + end for part in PARTS for end in ("", "_sd", "_q025", "_q975")]
    table[columns] = np.vstack(chunks)
    return table


def exceedance(
    posterior: Posterior, draws: Draws, level: float, of: str, points: Any, grid: int, time: Any
) -> pd.DataFrame:
    choice("of", of, PARTS)
    level = number("threshold", level)
    table = _located(posterior.problem.spec.window, points, grid, time)
    chunks = [(parts[of] > level).mean(axis=1) for parts, *_ in _parts(posterior, draws, table)]
    return table.assign(probability=np.concatenate(chunks))


def observed_part(window: Window, region: Any) -> Window:
    """The part of a region that lies in the window, with a warning if that is not all of it."""
    if region is None:
        return window
    if hasattr(region, "geometry"):
        region = Window(region, crs=region.crs or "plane")
    outline = region.outline if isinstance(region, Window) else as_polygon(region)
    if isinstance(region, Window) and region.crs:
        outline = convert_shape(outline, region.crs, window._known_crs())
    else:
        refuse_degrees(shapely.get_coordinates(outline), window, "the region")
    shared = outline.intersection(window.outline).buffer(0)
    if not shared.area > 0:
        raise InputError(
            f"The region, which spans {outline.bounds}, lies outside the window, "
            f"{window.outline.bounds}. Check its units."
        )
    if shared.area < 0.99 * outline.area:
        warnings.warn(
            f"Only {shared.area / outline.area:.1%} of the region is in the window, and only that "
            "part is counted.",
            DataWarning,
            stacklevel=4,
        )
    return altered(window, outline=shared)


def expected_count(posterior: Posterior, draws: Draws, region: Any, time: Any) -> pd.DataFrame:
    window, catalogue = posterior.problem.spec.window, posterior.problem.catalogue
    if time is not None and not window.time:
        raise InputError("This model has no period, so leave out time.")
    start, end = window.period if time is None else as_period(time, window.time_unit)
    if max(window.period[0] - start, end - window.period[1]) > 1e-9 * window.duration:
        raise InputError(f"time must lie within the window's period, {window.time}. {_LATER}")
    rule, rows = posterior.best.integrand.rule, {}
    steps = np.concatenate([[start], rule.steps[(rule.steps > start) & (rule.steps < end)], [end]])
    places, times = catalogue.recorded[:, :2], catalogue.recorded[:, 2].clip(*window.period)
    places = places[(times >= start) & ((times < end) | (end >= window.period[1]))]
    for name, outline in (region if isinstance(region, Mapping) else {"all": region}).items():
        part = observed_part(window, outline)
        cells = rule.cells if outline is None else rule.cells.within(part)
        problem, integrand = posterior.problem, posterior.best.integrand
        if outline is not None or time is not None:
            # The fit's own scheme is used, so that the parts add up to the whole.
            integrand = Integrand(
                problem.spec, Quadrature(cells, steps, rule.timeless), problem.at_nodes
            )
        counts = _integrate(draws, integrand)
        summary = counts.mean(), counts.std(), *np.quantile(counts, LEVELS)
        rows[name] = *summary, int(part.contains(*places.T).sum())
    columns = ["mean", "sd", "q025", "q500", "q975", "observed"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="region"), columns)


def _integrate(draws: Draws, integrand: Integrand) -> Floats:
    rule, totals = integrand.rule, np.empty(len(draws))
    for group in draws.groups:
        weights, slopes = integrand.weights, None
        if group.kernel:
            found = weights_under(rule, group.kernel, group.catalogue.past)
            weights, *parts = (integrand.collect(part) for part in found)
            slopes = np.stack(parts, axis=-1) / np.maximum(weights, 1e-300)[..., None]
        for row, step in zip(group.rows, group.steps, strict=True):
            log_rate = integrand.log_rate(draws.coefficients[row], draws.field[:, row])
            if slopes is not None:
                log_rate = log_rate + (slopes @ step).clip(-3, 3)
            totals[row] = (weights * np.exp(log_rate)).sum()
    return totals
