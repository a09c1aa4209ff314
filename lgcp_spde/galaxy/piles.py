"""The ages at which a catalogue's rate jumps.

Fitted ages pile up at a few values, where a cluster's colours change slowly. A smooth trend cannot
follow that. The field's average over the disc then tries to, with a huge sd and range, and the
intercept grows to cancel it. So the trend gets a step wherever the ages need one.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax, xlogy

from lgcp_spde._util.arrays import Floats

_MOST_EDGES = 400
_MOST_STEPS = 16
_PENALTY = 5.0  # in log likelihood, for each step


def step_ages(ages: Floats, grid: Floats, design: Floats) -> Floats:
    """The best ages for steps, beside a smooth trend whose `design` (age, term) is on a `grid`.

    Between steps the rate is the fitted trend times a constant. A stretch with n clusters, where
    the trend expects E, gains n log(n / E). Dynamic programming finds the best partition, as in
    Scargle's Bayesian blocks.
    """
    distinct = np.unique(ages)
    between = (distinct[1:] + distinct[:-1]) / 2
    picks = np.unique(np.linspace(0, len(between) - 1, _MOST_EDGES).astype(int))
    inner = between[picks]
    inner = inner[(inner > grid[0]) & (inner < grid[-1])]
    seen = np.concatenate([[0], np.searchsorted(np.sort(ages), inner), [len(ages)]])
    shares = np.interp(inner, grid, _smooth_shares(ages, grid, design))
    expected = len(ages) * np.concatenate([[0], shares, [1]])
    penalty = _PENALTY
    while len(cuts := _partition(seen, expected, penalty)) > _MOST_STEPS:
        penalty *= 1.3
    return inner[np.array(cuts, int) - 1]


def _smooth_shares(ages: Floats, grid: Floats, design: Floats) -> Floats:
    """The share of the clusters up to each age of the grid, by Poisson regression on the trend."""
    middles = (design[1:] + design[:-1]) / 2
    log_widths = np.log(np.diff(grid))
    average = middles[np.searchsorted(grid[1:-1], ages)].mean(axis=0)

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        log_rates = middles @ coefficients + log_widths
        return logsumexp(log_rates) - average @ coefficients, softmax(log_rates) @ middles - average

    best = minimize(loss, np.zeros(design.shape[1]), jac=True).x
    return np.append(0, softmax(middles @ best + log_widths).cumsum())


def _partition(seen: Floats, expected: Floats, penalty: float) -> list[int]:
    """The inner edges to cut at, from the clusters `seen` and `expected` up to each edge."""
    best = np.zeros(len(seen))
    previous = np.zeros(len(seen), int)
    for end in range(1, len(seen)):
        counts = seen[end] - seen[:end]
        means = np.maximum(expected[end] - expected[:end], 1e-9)
        totals = best[:end] + xlogy(counts, counts / means) - penalty
        previous[end] = totals.argmax()
        best[end] = totals.max()
    cuts = [int(previous[-1])]
    while cuts[0]:
        cuts.insert(0, int(previous[cuts[0]]))
    return cuts[1:]
