"""The posterior of a model of measurements, at the rows of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.dates import in_unit
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.core.points import Sites
from lgcp_spde.core.specification import Specification
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.likelihoods.family import Family
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.posterior.draws import Draws, carried_on
from lgcp_spde.posterior.summary import Posterior

_AT_ONCE = 5_000_000  # values of the predictor
_SCORED = 400  # draws


def measured_by(spec: Specification) -> Responses | None:
    return spec.observation if isinstance(spec.observation, Responses) else None


def columns_used(spec: Specification) -> list[str]:
    """The columns of its table that the predictor reads, other than the offset."""
    if not spec.window.rows:
        return []
    means = spec.mean, *spec.field.variables
    names = spec.window.rows.table.columns.drop(["x", "y", "t"])
    return [
        k for k in names if any(k in each.sample and k not in each.covariates for each in means)
    ]


def with_columns(spec: Specification, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the names of all that the predictor reads. An absent offset is 0."""
    names = columns_used(spec)
    if lacking := [name for name in names if name not in table]:
        raise InputError(
            f"The model uses the column(s) {listing(lacking)}. Give points that have them."
        )
    if isinstance(offset := spec.mean.given_offset, str) and offset not in names:
        return table if offset in table else table.assign(**{offset: 0.0}), [*names, offset]
    return table, names


def moved_to(spec: Specification, draws: Draws, window: Window) -> tuple[Specification, Draws]:
    """The model and its draws for a window with other rows, which may have new levels or times."""
    other = spec.over(window)
    pairs = zip(spec.field.components, other.field.components, strict=True)
    if all(a.shape == b.shape and np.array_equal(a.knots, b.knots) for a, b in pairs):
        return other, draws
    return other, carried_on(draws, spec, other, np.random.default_rng(0))


def at_table(
    posterior: Posterior, draws: Draws, given: Any, outside: str, with_responses: bool
) -> tuple[Specification, Draws]:
    """For a table like the one that was fitted. Its times may go on past the window's end."""
    spec = posterior.problem.spec
    observation = measured_by(spec)
    assert observation is not None
    window = spec.window
    if window.time:
        columns = [name for name in ("t", "t_high") if name in getattr(given, "keys", tuple)()]
        ends = [pd.Series(in_unit(given[name], window.time_unit, name)) for name in columns]
        end = np.nanmax([window.time[1], *(pd.to_numeric(k, errors="coerce").max() for k in ends)])
        window = altered(window, time=(window.time[0], float(end)))
    table, names = with_columns(spec, observation.placed(window, given, outside))
    if table.empty:
        raise InputError("The table has no rows in the window.")
    names += [observation.response.column] * with_responses
    moved = moved_to(spec, draws, observation.holding_rows(window, table, names))
    if window.period[1] > spec.window.period[1]:
        spec.mean.warn_if_extrapolated()
    return moved


def predictors(spec: Specification, sites: Sites, draws: Draws, count: int) -> Iterator[Floats]:
    """What each row's likelihood reads, in each of the first `count` draws."""
    observation = measured_by(spec)
    assert observation is not None
    spec.warn_of_doubts(sites.places, sites.times)
    projector = spec.field.projector(sites.places, sites.times)
    count = min(count, len(draws))
    for some in np.array_split(
        np.arange(count), min(count * len(sites.times) // _AT_ONCE + 1, count)
    ):
        eta = sites.design @ draws.coefficients[some].T + sites.offset[:, None]
        yield from observation.of_rows(sites, eta + projector @ draws.field[:, some]).T


def log_predictive(spec: Specification, sites: Sites, family: Family, draws: Draws) -> Floats:
    """log E p(y | η) for each row, without its weight."""
    names = [each.name for each in spec.observation.parameters]
    total = np.full(len(family.y), -np.inf)
    for number, eta in enumerate(predictors(spec, sites, draws, _SCORED)):
        values = {name: draws.values[name][number] for name in names}
        total = logsumexp([total, family.log_density(eta, values)[0]], axis=0)
    return total - np.log(min(_SCORED, len(draws)))


def score(posterior: Posterior, draws: Draws, given: Any, time: Any, outside: str) -> pd.DataFrame:
    """Each row is predicted from the fitted data alone."""
    if time is not None:
        raise InputError("Every row of the table is scored, so leave out time.")
    spec, draws = at_table(posterior, draws, given, outside, True)
    observation = measured_by(spec)
    assert observation and spec.window.rows
    catalogue = observation.read(spec, spec.window.rows.table, outside, np.random.default_rng(0))
    family = observation.family(catalogue)
    total = float(family.weights @ log_predictive(spec, observation.sites(spec), family, draws))
    row = {"rows": len(catalogue), "score": total / family.weights.sum(), "total": total}
    return pd.DataFrame([row])
