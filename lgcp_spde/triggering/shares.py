"""The share of the events that others triggered, and the least effect that the test would find.

With the intensity λ, and λ₀ without the history, the share is the mean over the events of
(1 - λ₀ / λ)⁺. Under the additive link that is the chance that an event is another's offspring.
Under the log link it is the chance that it would not have occurred at the background's rate.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.draws import Draws
from lgcp_spde.evidence.table import LEVEL
from lgcp_spde.posterior.draws import rough_draws
from lgcp_spde.posterior.views import PartPosterior
from lgcp_spde.predictive.terms import terms_at
from lgcp_spde.triggering.kernel_scan import Scan, chance_of_any

POWER = 0.8
_MOST_EVENTS = 8000  # which give the mean to about 0.005
_CLEAR = 0.25  # a chance, which is about twice what the field below its mesh can give
_DRAWS = 400  # which give an end of the interval to about an eighth of an sd


def _chances(posterior: PartPosterior, draws: Draws) -> Floats:
    """1 - λ₀ / λ, as (event, draw)."""
    part, catalogue = posterior.part, posterior.catalogue
    rows = slice(None, None, len(catalogue) // _MOST_EVENTS + 1)
    chunks = []
    for terms, *_ in terms_at(part, draws, catalogue.places[rows], catalogue.times[rows]):
        plain = part.intensity(terms["predictor"], 0.0)
        chunks.append(1 - plain / np.maximum(terms["intensity"], 1e-300))
    return np.vstack(chunks)


def _quantile(chances: Floats, level: float, events: int, rng: np.random.Generator) -> float:
    """In each draw the chance for each event is known, and whether it was triggered is drawn."""
    spread = np.sqrt((chances * (1 - chances)).clip(0).mean(axis=0) / events)
    shares = chances.mean(axis=0) + spread * rng.standard_normal(len(spread))
    return float(np.clip(np.quantile(shares, level), 0, 1))


def most_by_fit(posterior: PartPosterior, rng: np.random.Generator) -> float:
    """A 97.5% upper limit, if none of the excess is owed to the field below its mesh."""
    chances = _chances(posterior, rough_draws(posterior, _DRAWS, rng, corrected=False))
    return _quantile(chances.clip(0), 0.975, len(posterior.catalogue), rng)


def least_by_fit(posterior: PartPosterior, rng: np.random.Generator) -> float:
    """A 97.5% lower limit. Noise in a kernel, and the field below its mesh, add to the positive
    part wherever the effect is near 0. So only the events whose mean chance is clear count, each
    with its sign."""
    chances = _chances(posterior, rough_draws(posterior, _DRAWS, rng))
    chances[chances.mean(axis=1) < _CLEAR] = 0
    return _quantile(chances, 0.025, len(posterior.catalogue), rng)


def _share_per_sd(scan: Scan, events: int) -> Floats:
    """A kernel of the small jump a adds a × `expected` events, and moves its score by a × sd."""
    return 1 / (scan.excess_sds * events)


def most_by_scan(scan: Scan, events: int) -> float:
    """The largest 97.5% upper limit among the kernels that can be told from the field."""
    limits = (scan.linear[: len(scan.kernels)] + ndtri(0.975)) * _share_per_sd(scan, events)
    return (
        float(np.clip(limits[scan.distinct].max(initial=0), 0, 1)) if scan.distinct.any() else 1.0
    )


def power_table(scan: Scan, events: int, rng: np.random.Generator) -> pd.DataFrame:
    """For each kernel, the effect of that very shape which the test finds with the chance
    `POWER`."""

    def surplus(level: float) -> float:
        return chance_of_any(level, scan.correlation, np.random.default_rng(seed)) - LEVEL

    seed = rng.integers(2**62)
    sds = brentq(surplus, 1.0, 6.0, xtol=0.01) + ndtri(POWER)
    per_sd = _share_per_sd(scan, events)
    columns = {
        "width": [each.width if each.spatial else np.nan for each in scan.kernels],
        "half_life": [each.half_life for each in scan.kernels],
        "recovery": [each.delay for each in scan.kernels],
        "statistic": scan.scores,
        "detectable_share": (sds * per_sd).clip(None, 1),
        "detectable_deficit": (sds * scan.excess_sds).clip(None, 1),
        "distinct": scan.distinct,
    }
    return pd.DataFrame(columns)
