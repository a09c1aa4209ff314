"""One event's effect over distance and lag, with pointwise and simultaneous intervals."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, systematic_resample
from lgcp_spde._util.errors import InputError, NoSuchTerm
from lgcp_spde._util.limits import at_most
from lgcp_spde._util.validation import non_negative
from lgcp_spde.posterior.summary import LEVELS
from lgcp_spde.posterior.views import PartPosterior

_DRAWS = 4000
_POINTS = 49  # along each axis, by default
_MOST_PAIRS = 20_000


def kernel_draws(posterior: PartPosterior) -> dict[str, Floats]:
    """Equally likely draws of the parameters."""
    if not posterior.part.effect:
        raise NoSuchTerm("This model has no history. Add one with history=Hawkes().")
    picks = systematic_resample(posterior.weights, _DRAWS)
    return {name: column[picks] for name, column in posterior.draws.items()}


def _axis(name: str, given: Any, default: Floats) -> Floats:
    if given is None:
        return default
    values = np.array([non_negative(f"Each {name}", each) for each in np.ravel(given).tolist()])
    if not len(values):
        raise InputError(f"{name} is empty. Give one value or more, or leave it out.")
    return values


def kernel_table(posterior: PartPosterior, distance: Any = None, lag: Any = None) -> pd.DataFrame:
    part = posterior.part
    draws = kernel_draws(posterior)
    distances, lags = part.effect.kernel_axes(draws, _POINTS)
    if distance is not None and not part.window.spatial:
        raise InputError("The window has no outline, so leave out distance.")
    distances = _axis("distance", distance if part.window.spatial else 0.0, distances)
    lags = _axis("lag", lag, lags)
    pairs = pd.MultiIndex.from_product([distances, lags], names=["distance", "lag"])
    at_most(len(pairs), _MOST_PAIRS, "There are {} pairs of distance and lag", "Ask for fewer.")
    tables = []
    for source, kernel in part.effect.kernels(draws, distances, lags).items():
        table = pairs.to_frame(index=False).assign(**_described(kernel.reshape(_DRAWS, -1)))
        if source:
            table.insert(0, "source", source)
        tables.append(table if part.window.spatial else table.drop(columns="distance"))
    return pd.concat(tables, ignore_index=True)


def _described(draws: Floats) -> dict[str, Floats]:
    """The band is the pointwise interval, widened on each side of the median by the one factor
    with which it holds 95% of the draws whole."""
    low, middle, high = np.quantile(draws, LEVELS, axis=0)
    spans = np.where(draws < middle, middle - low, high - middle)
    # Where nearly all draws are 0, as before a delay, no factor would reach the others.
    factors = np.divide(np.abs(draws - middle), spans, np.zeros(draws.shape), where=spans > 0)
    factor = max(np.quantile(factors.max(axis=1), 0.95), 1.0)
    return {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "q025": low,
        "q500": middle,
        "q975": high,
        "band_low": np.clip(middle - factor * (middle - low), draws.min(axis=0), low),
        "band_high": np.clip(middle + factor * (high - middle), high, draws.max(axis=0)),
    }
