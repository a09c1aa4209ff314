"""The wait for the next event: its hazard, cumulative hazard, survival and density."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.dates import in_unit
from lgcp_spde.errors import InputError
from lgcp_spde.geometry.cells import Cells, Spots, plain_cells
from lgcp_spde.geometry.quadrature import Quadrature
from lgcp_spde.geometry.sequences import as_sequences, numbers_of
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.inference.problem import Integrand
from lgcp_spde.results.draws import Draws, carried_on
from lgcp_spde.results.posterior import Posterior
from lgcp_spde.results.prediction import ENDINGS, observed_part, summarise
from lgcp_spde.results.totals import on_rule, triggered
from lgcp_spde.terms.additive import triggered_by_step
from lgcp_spde.terms.specification import Specification
from lgcp_spde.validation import number

_QUANTITIES = "hazard", "cumulative_hazard", "survival", "density"
_MOST_VALUES = 20_000_000


def hazard(
    posterior: Posterior,
    draws: Draws,
    times: Any,
    after: Any,
    region: Any,
    sequences: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The hazard at t is the intensity's integral over an instant there."""
    fitted = posterior.problem.spec
    times, after = _times(fitted.window, times, after)
    last, kernel = fitted.window.period[1], fitted.kernel(posterior.mode)
    instant = np.full(len(times), 1e-6 * max(times.max() - after, 1e-3 * fitted.window.duration))
    if kernel and kernel.spatial and not (kernel.plain or kernel.additive):
        instant += 0.05 * (times - after + 1 / kernel.beta)  # room for some of its fine points
    begins = np.where(times <= last, np.minimum(times, last - instant), times)
    begins = np.where(begins < after, times, begins)
    spec, cells, known = _subjects(posterior, after, (begins + instant).max(), region, sequences)
    if spec.window.period[1] > last:
        fitted.mean.warn_if_extrapolated()
    own = posterior.best.integrand.rule.steps
    halvings = after + spec.window.duration * 0.5 ** np.arange(16)
    steps = np.concatenate([spec.steps, own, halvings, times, begins, begins + instant])
    steps = np.unique(steps.clip(*spec.window.period))
    draws = carried_on(draws, fitted, spec, rng)
    groups = [group.until(after if known else -np.inf) for group in draws.groups]
    draws, tables = replace(draws, groups=groups), []
    size = len(cells) if spec.window.spatial else _MOST_VALUES // (len(draws) * len(steps)) + 1
    for first in range(0, len(cells), size):
        rule = Quadrature(cells.take(slice(first, first + size)), steps)
        passed = np.pad(_by_step(spec, draws, rule).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        upto, early, late = (
            passed[:, np.searchsorted(steps, t).clip(None, len(steps) - 1)]
            for t in (times, begins, begins + instant)
        )
        rate = (late - early) / instant[:, None]
        values = rate, upto, np.exp(-upto), rate * np.exp(-upto)
        tables.append(np.hstack([summarise(v.reshape(-1, len(draws))) for v in values]))
    table = pd.DataFrame(
        np.vstack(tables), columns=[k + end for k in _QUANTITIES for end in ENDINGS]
    )
    table.insert(0, "t", np.resize(times, len(table)))
    if spec.window.sequences is not None:
        labels = spec.window.sequences.index[cells.points[:, 0].astype(int)]
        table.insert(0, "sequence", labels.repeat(len(times)))
    return table.assign(after=after)


def _times(window: Window, times: Any, after: Any) -> tuple[Floats, float]:
    if not window.time:
        raise InputError("A hazard needs a model with a period: Window(..., time=(start, end)).")
    start, end = window.time
    given = np.ravel(in_unit(times, window.time_unit, "times")).tolist()
    times = np.array([number("Each of times", value) for value in given])
    if not 0 < len(times) <= 2000:
        raise InputError(f"Give 1 to 2,000 times, not {len(times)}.")
    if after is None:
        after = end if times.min() >= end and not window.first_event else start
    after = number("after", in_unit(after, window.time_unit, "after"))
    if not (start <= after <= end and after <= times.min()):
        raise InputError(
            f"The wait begins at after, {after:.7g}. That must lie in the window's period, "
            f"{start:.7g} to {end:.7g}, and the times must not come before it."
        )
    return times, after


def _subjects(
    posterior: Posterior, start: float, end: float, region: Any, sequences: Any
) -> tuple[Specification, Cells, bool]:
    """The model over the wait, the cells that wait, and whether their past events are known."""
    spec = posterior.problem.spec.during(start, end)
    window = altered(observed_part(spec.window, region), gaps=())
    if sequences is not None and window.sequences is None:
        raise InputError("This model has no sequences, so leave them out.")
    if new := isinstance(sequences, pd.DataFrame | dict):
        window = altered(window, sequences=as_sequences(sequences, window.time_unit))
        needed = set(spec.mean.sample) & set(spec.window.sequences)
        if lacking := sorted(needed - set(window.sequences)):
            raise InputError(f"The new sequences lack the covariate(s) {lacking}. Add them.")
    cells = spec.cells if spec.counts else posterior.best.integrand.rule.cells
    if window.spatial:
        cells = cells if region is None else cells.within(window)
    else:
        cells = plain_cells(window)
        if sequences is not None and not new:
            labels = list(sequences) if np.ndim(sequences) else [sequences]
            cells = cells.take(
                np.unique(numbers_of(window.sequences, labels, "sequences")).astype(int)
            )
        cells = Spots.at(cells.points, np.tile(window.period, (len(cells), 1)))
    if not len(cells):
        raise InputError("sequences is empty. Give their labels, or a table of new ones.")
    return replace(spec, window=window, mean=spec.mean.over(window)), cells, not new


def _by_step(spec: Specification, draws: Draws, rule: Quadrature) -> Floats:
    """The events expected, as (sequence, step, draw). A region counts as one sequence."""
    count, steps = 1 if spec.window.spatial else len(rule.cells), rule.steps
    found = np.empty((count, len(steps) - 1, len(draws)))
    for row, expected in on_rule(draws, Integrand(spec, rule, False), 3):
        found[..., row] = expected.reshape(count, -1, len(steps) - 1, 2).sum(axis=(1, 3))
    for group in draws.groups:
        if group.kernel and group.kernel.additive:
            places, multiples = group.past[0], triggered(group, spec.window)[1]
            owners = (
                np.zeros(len(places), int) if spec.window.spatial else rule.cells.locate(places)
            )
            for owner in np.unique(owners[owners >= 0]):
                past = tuple(part[owners == owner] for part in group.past)
                added = triggered_by_step(group.kernel, past, spec.window.outline, steps)
                found[owner][:, group.rows] += np.outer(added, multiples)
    return found
