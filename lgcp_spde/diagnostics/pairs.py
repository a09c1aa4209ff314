"""Pairs of events by distance and lag, against catalogues simulated from the fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.posterior.forecasting.forecast import replicates
from lgcp_spde.posterior.views import PartPosterior

_MOST_ANCHORS = 20_000


def pair_rates(events: Floats, distances: Floats, lags: Floats | None, volume: float) -> Floats:
    """Pairs in each bin, over the number that a flat Poisson process has in endless space.

    >>> events = np.array([[0, 0, 0], [0.5, 0, 0.5], [9, 9, 9.0]])
    >>> pair_rates(events, np.array([0, 1.0]), np.array([0, 1.0]), 6 * np.pi)
    array([[1.]])
    """
    edges = np.array([-1.0, 1.0]) if lags is None else lags
    scaled = events / [distances[-1], distances[-1], edges[-1]]
    tree = KDTree(scaled)
    anchors = np.arange(0, len(events), len(events) // _MOST_ANCHORS + 1)
    counts = np.zeros((len(distances) - 1, len(edges) - 1))
    for some in np.array_split(anchors, len(anchors) // 500 + 1):
        found = KDTree(scaled[some]).sparse_distance_matrix(tree, 1, np.inf, output_type="ndarray")
        i = some[found["i"]]
        j = found["j"]
        apart = events[j[j > i]] - events[i[j > i]]
        apart = np.hypot(*apart[:, :2].T), apart[:, 2] * (lags is not None)
        counts += np.histogram2d(*apart, [distances, edges])[0]
    bins = np.outer(np.pi * np.diff(distances**2), 0.5 if lags is None else np.diff(lags))
    return counts * volume / bins / max(len(anchors) * (len(events) - 1), 1)


def _edges(name: str, given: Any, usual: Floats) -> Floats:
    try:
        edges = usual if given is None else np.array(given, dtype=float)
        if (
            edges.ndim == 1
            and len(edges) > 1
            and edges[0] >= 0
            and np.diff(edges).min() > 0
            and edges[-1] < np.inf
        ):
            return edges
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be the edges of bins, rising from 0 or more; not {given!r}.")


def pair_statistic(
    posterior: PartPosterior, distances: Any, lags: Any, runs: int, rng: np.random.Generator
) -> pd.DataFrame:
    part = posterior.part
    catalogue = posterior.catalogue
    window = part.window
    if not part.observation.single_events or not window.spatial:
        raise InputError("Pairs need single events in space. Use test_residuals() instead.")
    if lags is not None and not window.time:
        raise InputError("This model has no period, so leave out lags.")
    # The widest bins hold some tens of neighbours of each event.
    scale = min((10 / len(catalogue)) ** (1 / 3 if window.time else 1 / 2), 0.25)
    distances = _edges(
        "distances", distances, window.size * scale * np.append(0, 0.5 ** np.arange(7)[::-1])
    )
    if window.time:
        lags = _edges("lags", lags, window.duration * scale * np.array([0, 1 / 16, 1 / 4, 1]))
    simulated = [
        pair_rates(events[:, :3], distances, lags, window.volume).T.ravel()
        for events in replicates(posterior, part, catalogue.others, runs, rng)
        if events is not None
    ]
    events = np.column_stack([catalogue.places, catalogue.times])
    observed = pair_rates(events, distances, lags, window.volume).T.ravel()
    lag, distance = np.divmod(np.arange(len(observed)), len(distances) - 1)
    table = pd.DataFrame(
        {"distance_low": distances[distance], "distance_high": distances[distance + 1]}
    )
    if window.time:
        table["lag_low"] = lags[lag]
        table["lag_high"] = lags[lag + 1]
    table["observed"] = observed
    ordered = np.sort(simulated or [observed * np.nan], axis=0)
    rank = max((len(ordered) + 1) // 40 - 1, 0)
    table["simulated"] = ordered.mean(0)
    table["low"] = ordered[rank]
    table["high"] = ordered[~rank]
    outside = (observed < table["low"]) | (observed > table["high"])
    return table.assign(outside=outside, runaway_share=1 - len(simulated) / runs)
