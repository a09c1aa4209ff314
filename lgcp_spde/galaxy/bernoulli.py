"""The automaton's update rule, and the Bernoulli likelihood that it gives."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import xlog1py, xlogy

from lgcp_spde._util.arrays import Floats, Integers

_EDGE = 1e-12


def ramp(ages: Floats, refractory: float) -> Floats:
    return np.minimum(ages / refractory, 1) if refractory else np.ones(np.shape(ages))


def chance(
    spontaneous: float, triggered: float, ramps: Floats, supernovae: Floats | Integers
) -> Floats:
    """The probability that a cell forms a star in the next step.

    >>> chance(0.0, 0.5, np.array([1.0, 0.5]), 2)
    array([0.75  , 0.4375])
    """
    return 1 - (1 - spontaneous) * (1 - triggered * ramps) ** supernovae


def maximise(tally: pd.DataFrame, refractory: float) -> tuple[Floats, Floats, float]:
    """The two probabilities, their standard errors, and the log-likelihood."""
    supernovae, ages, trials, stars = (
        tally[name].to_numpy(float) for name in ("supernovae", "age", "trials", "stars")
    )
    ramps = ramp(ages, refractory)

    def terms(pair: Floats) -> tuple[Floats, Floats]:
        p = chance(pair[0], pair[1], ramps, supernovae).clip(_EDGE, 1 - _EDGE)
        shares = np.full(len(p), 1 / (1 - pair[0])), supernovae * ramps / (1 - pair[1] * ramps)
        return p, (1 - p) * np.array(shares)

    def loss(logits: Floats) -> tuple[float, Floats]:
        pair = 1 / (1 + np.exp(-logits))
        p, derivatives = terms(pair)
        value = xlogy(stars, p).sum() + xlog1py(trials - stars, -p).sum()
        return -value, -derivatives @ ((stars - trials * p) / (p * (1 - p))) * pair * (1 - pair)

    lone = supernovae * ramps == 0
    rates = [(stars[rows].sum() + 0.5) / (trials[rows].sum() + 1) for rows in (lone, ~lone)]
    start = np.log(rates) - np.log1p(np.negative(rates))
    found = minimize(loss, start, jac=True, bounds=[(-25, 20)] * 2, options={"ftol": 1e-14})
    pair = 1 / (1 + np.exp(-found.x))
    # Fisher's information vanishes into a spike at 0, so it is taken at half a star at least.
    floors = [0.5 / (trials[rows].sum() + 1) for rows in (lone, ~lone)]
    p, derivatives = terms(np.clip(pair, floors, 1 - np.array(floors)))
    information = derivatives * (trials / (p * (1 - p))) @ derivatives.T
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = np.diag(information)[::-1] / np.linalg.det(information)
    if not information[1, 1]:
        pair[1] = np.nan
        variances = np.array([1 / information[0, 0], np.nan])
    return pair, np.sqrt(variances), -float(found.fun)
