"""The wait for the next event: its hazard, cumulative hazard, survival and density."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.points import Integrand
from lgcp_spde.geometry.cells import Cells, PointCells, plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.sequences import as_sequences, numbers_of
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.mean.rule import refine_for_mean
from lgcp_spde.posterior.prediction import ENDINGS, observed_part, summarise
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.fields import carried_on
from lgcp_spde.predictive.totals import on_rule

_QUANTITIES = "hazard", "cumulative_hazard", "survival", "density"
_MOST_VALUES = 20_000_000


def hazard(
    posterior: PartPosterior,
    draws: Draws,
    times: Any,
    after: Any,
    region: Any,
    sequences: Any,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The hazard at t is the intensity's integral over an instant there. All steps lie on a grid
    of instants, so that none is lost to rounding."""
    fitted = posterior.part
    cells = fitted.observation.cells_for_totals(fitted, posterior.integrand.rule)
    times, after = _times(fitted.window, times, after)
    first, last = fitted.window.period
    influence = fitted.effect.influence(posterior.mode, posterior.catalogue.past)
    instant = 1e4 * np.spacing(max(abs(first), abs(last), times.max()))
    instant = max(instant, influence.shortest_step(last - first))
    half = influence.stretches(times - after) / 2
    end = max((times + half).max(), after + 1e-6 * fitted.window.duration) + 2 * instant
    end = min(end, last) if times.max() <= last and after + 2 * instant < last else end
    spec, cells, known = _subjects(fitted.during(after, end), cells, region, sequences)
    if end > last:
        fitted.warn_if_extrapolated(spec)
    whole = _rule(posterior, spec, cells)
    final = np.floor((end - after) / instant)

    def ticks(at: Floats) -> Floats:
        return ((at - after) / instant).round().clip(0, final)

    begins = np.minimum(ticks(times), final - 1)
    marked = [ticks(times), begins, np.minimum(ticks(times - half), begins)]
    marked.append(np.maximum(ticks(times + half), begins + 1))
    grid = np.unique(np.concatenate([ticks(whole.steps), begins + 1, *marked]))
    steps = after + instant * grid
    upto, now, low, high = np.searchsorted(grid, marked)
    draws = carried_on(draws, fitted, spec, rng).until(after if known else -np.inf)
    tables = []
    cells = whole.cells
    size = len(cells) if spec.window.spatial else _MOST_VALUES // (len(draws) * len(steps)) + 1
    for start in range(0, len(cells), size):
        rule = Quadrature(cells.take(slice(start, start + size)), steps)
        found = _by_step(spec, draws, rule)
        passed = _running(found)
        brief = found[:, now]
        if half.any():
            calm = _by_step(spec, draws.without_history(), rule)
            full, bare = (sums[:, high] - sums[:, low] for sums in (passed, _running(calm)))
            brief = calm[:, now] * full / np.maximum(bare, 1e-300)
        rate = brief / np.diff(steps)[now, None]
        total = passed[:, upto] + rate * (times - steps[upto])[:, None]
        values = rate, total, np.exp(-total), rate * np.exp(-total)
        tables.append(np.hstack([summarise(v.reshape(-1, len(draws))) for v in values]))
    table = pd.DataFrame(
        np.vstack(tables), columns=[k + end for k in _QUANTITIES for end in ENDINGS]
    )
    table.insert(0, "t", np.resize(times, len(table)))
    if spec.window.sequences is not None:
        labels = spec.window.sequences.index[cells.points[:, 0].astype(int)]
        table.insert(0, "sequence", labels.repeat(len(times)))
    return table.assign(after=after)


def _running(by_step: Floats) -> Floats:
    return np.pad(by_step.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def _rule(posterior: PartPosterior, part: Part, cells: Cells) -> Quadrature:
    """The fit's steps, more for the history's fall after the wait begins, and more for the mean,
    which may do in the future or in a new sequence what it did not in the fit."""
    start, end = part.window.period
    own = posterior.integrand.rule.steps
    halvings = start + (end - start) * 0.5 ** np.arange(16 if part.window.spatial else 30)
    rule = Quadrature(
        cells, np.unique(np.concatenate([part.steps, own, halvings]).clip(start, end))
    )
    rule = part.rule_for_components(rule)
    if part.mean.constant:
        return rule
    if part.window.spatial:
        return refine_for_mean(rule, part.mean, part.mean.probes)
    count = int(np.clip(256 * len(cells), 2**14, 2**20))
    times = start + (end - start) * (np.arange(count) + 0.5) / count
    return refine_for_mean(rule, part.mean, (np.resize(cells.points, (count, 2)), times))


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


def _subjects(part: Part, cells: Cells, region: Any, sequences: Any) -> tuple[Part, Cells, bool]:
    """The model over the wait, the cells that wait, and whether their past events are known."""
    window = altered(observed_part(part.window, region), gaps=())
    if sequences is not None and window.sequences is None:
        raise InputError("This model has no sequences, so leave them out.")
    if new := isinstance(sequences, pd.DataFrame | dict):
        window = altered(window, sequences=as_sequences(sequences, window.time_unit))
        read = (part.mean, *part.field.variables)
        needed = {name for mean in read for name in mean.sample} & set(part.window.sequences)
        if lacking := sorted(needed - set(window.sequences)):
            raise InputError(f"The new sequences lack the covariate(s) {lacking}. Add them.")
    if window.spatial:
        cells = cells if region is None else cells.within(window)
    else:
        cells = plain_cells(window)
        if sequences is not None and not new:
            labels = list(sequences) if np.ndim(sequences) else [sequences]
            cells = cells.take(
                np.unique(numbers_of(window.sequences, labels, "sequences")).astype(int)
            )
        cells = PointCells.at(cells.points, np.tile(window.period, (len(cells), 1)))
    if not len(cells):
        raise InputError("sequences is empty. Give their labels, or a table of new ones.")
    field = (
        Field(tuple(each.during(window) for each in part.field.components)) if new else part.field
    )
    return replace(part, window=window, mean=part.mean.over(window), field=field), cells, not new


def _by_step(part: Part, draws: Draws, rule: Quadrature) -> Floats:
    """The events expected, as (sequence, step, draw). A region counts as one sequence."""
    count = 1 if part.window.spatial else len(rule.cells)
    steps = rule.steps
    found = np.empty((count, len(steps) - 1, len(draws)))
    fineness = draws.groups[0].influence.fineness_for_waits
    for row, expected in on_rule(draws, Integrand(part, rule, False), fineness):
        found[..., row] = expected.reshape(count, -1, len(steps) - 1, 2).sum(axis=(1, 3))
    for group in draws.groups:
        found[..., group.rows] += group.influence.drawn_added_in_steps(
            rule, part.window, group.steps
        )
    return found
