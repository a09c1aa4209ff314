"""The intensity and the terms of its log, at points, for each draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.parts.part import Part
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.window import Window
from lgcp_spde.predictive.fields import carried_on

PARTS = ("intensity", "mean_term", "field_term", "history_term")
_CHUNK = 8000  # points, whose draws take some tens of megabytes


def point_table(window: Window, places: Floats, times: Floats, rows: Any) -> pd.DataFrame:
    table = pd.DataFrame(places[:, :2], rows, ["x", "y"])
    return for_user(table.assign(t=times) if window.time else table, window)


def _projector(part: Part, in_mean: bool, places: Floats, times: Floats) -> Any:
    """That of the formula's components, or of the others. None if there are none."""
    blocks = [
        each.at_sites(places, times)
        if each.in_mean == in_mean and len(times)
        else sparse.csr_matrix((len(times), each.size))
        for each in part.field.components
    ]
    wanted = any(each.in_mean == in_mean for each in part.field.components)
    return sparse.hstack(blocks, format="csr") if wanted else None


def terms_at(
    part: Part, draws: Draws, places: Floats, times: Floats
) -> Iterator[tuple[dict[str, Floats], Floats, Any]]:
    """For one chunk of points after another: each of `PARTS` and the "predictor" as (point, draw),
    the mean's design, and the hidden field's projector or None."""
    part.warn_of_doubts(places, times)
    fitted = part
    if (part := fitted.covering(places, times)) is not fitted:
        draws = carried_on(draws, fitted, part, np.random.default_rng(0))
    hidden, in_mean = (_projector(part, which, places, times) for which in (False, True))
    for start in range(0, max(len(times), 1), _CHUNK):
        rows = slice(start, start + _CHUNK)
        points = places[rows], times[rows]
        design = part.mean.design(*points)
        mean = design @ draws.coefficients.T + part.mean.offset(*points)[:, None]
        if in_mean is not None:
            mean += in_mean[rows].astype(np.float32) @ draws.field
        shares = None if hidden is None else hidden[rows]
        field = np.zeros(mean.shape) if shares is None else shares.astype(np.float32) @ draws.field
        history = np.zeros(mean.shape)
        for group in draws.groups:
            history[:, group.rows] = group.influence.drawn_term(*points, group.steps)
        eta = mean + field
        parts = part.intensity(eta, history), mean, field, history
        yield dict(zip(PARTS, parts, strict=True), predictor=eta), design, shares


def intensities(part: Part, draws: Draws, places: Floats, times: Floats) -> Floats:
    """As (point, draw)."""
    return np.vstack([parts["intensity"] for parts, *_ in terms_at(part, draws, places, times)])
