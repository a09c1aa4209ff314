"""Whether each term of a mean is known to depend on the place alone, or on the time alone."""

from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans
from lgcp_spde.mean.covariates import arity
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.maps.layers import Layer, TimeSeries

PLACE = frozenset(["place"])
TIME = frozenset(["time"])


def needs(covariate: Any) -> frozenset[str]:
    """In a window with an outline. A function that takes t is taken to use it."""
    if isinstance(covariate, TimeSeries):
        return TIME
    if isinstance(covariate, Layer):
        return PLACE if covariate.times is None else PLACE | TIME
    if callable(covariate):
        return PLACE if arity(covariate) < 3 else PLACE | TIME
    return frozenset()


def timed_terms(mean: Mean) -> Booleans | None:
    """The columns that are in time alone, if all the others are in space alone."""
    if not mean.window.spatial or mean.rows:
        return None
    known = {"x": PLACE, "y": PLACE, "t": TIME}
    known |= {name: needs(covariate) for name, covariate in mean.covariates.items()}
    timed = np.zeros(len(mean.names), bool)
    for term in mean.terms():
        own = frozenset().union(*(known[name] for name in term.variables))
        if own == PLACE | TIME:
            return None
        timed[term.columns] = own == TIME
    return timed
