"""A decay as a sum of exponentials, h(a) ≈ Σ_k w_k exp(-λ_k a), each of which has a recursion.

A power law is such a mixture over all rates, and rates in a geometric sequence sample it closely.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import exprel

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.history.shapes import Decay

_AGES = 200
_SPACING = 1.0  # between the logs of the rates


def rates_for(decay: Decay, longest: float, fineness: int) -> Floats:
    """The λ above the decay's own slowest, for ages up to `longest`. They serve for a decay up to
    three times as fast. An exponential needs a second one only for its derivative."""
    if not decay.power:
        return np.array([0.0, 1e-6 * decay.rate])
    fastest = max(20 * decay.rate * max(decay.power, 1), 10 / longest)
    spacing = _SPACING / (max(decay.power / 1.3, 1) ** 0.45 * fineness**0.25)
    return np.append(0, np.exp(np.arange(np.log(0.3 / longest), np.log(fastest), spacing)))


def weights_for(decay: Decay, rates: Floats, longest: float) -> Floats:
    """The w by least squares, as (term, rate): those of h, and then of its derivatives.

    Errors count relative to h, until its tail holds too little of its integral to matter.
    """
    scale = 0.05 / float(decay.steepness)
    oldest = min(longest, 15 / rates[0]) if rates[0] else longest
    ages = scale * np.expm1(np.linspace(0, np.log1p(oldest / scale), _AGES))
    values = decay.value(ages)
    slack = values + 1e-5 * (values * (ages + scale)).max() / (ages + scale)
    wanted = np.array([values, *(each.value(ages).imag / STEP for each in decay.perturbed())])
    basis = np.exp(-np.outer(ages, rates)) / slack[:, None]
    norms = np.linalg.norm(basis, axis=0)
    orthogonal, triangle = np.linalg.qr(np.vstack([basis / norms, 1e-10 * np.eye(len(rates))]))
    weights = solve_triangular(
        triangle, orthogonal[:_AGES].T @ (wanted / slack).T, check_finite=False
    )
    return np.ascontiguousarray(weights.T / norms)


def integrals_by_step(decay: Decay, onsets: Floats, masses: Floats, steps: Floats) -> Floats:
    """Σ mass ∫ h(t - onset) dt between each two `steps`, in time that is linear in both.

    An event's own step is exact. After it, the event joins each exponential's running sum.
    """
    acting = onsets < steps[-1]
    onsets = onsets[acting]
    masses = masses[acting]
    longest = float(steps[-1] - onsets.min(initial=steps[0]))
    rates = rates_for(decay, longest, 4) + decay.taper
    weights = weights_for(decay, rates, longest)[0]
    following = np.searchsorted(steps, onsets)
    ages = steps[following] - onsets
    found: Floats = np.zeros(len(steps) - 1)
    found += np.bincount(following, masses * decay.integral(0.0, ages), len(steps))[1:]
    joining = np.zeros((len(steps), len(rates)))
    np.add.at(joining, following, masses[:, None] * np.exp(-np.outer(ages, rates)))
    running = joining[0]
    for k, length in enumerate(np.diff(steps)):
        found[k] += length * (running * exprel(-rates * length)) @ weights
        running = running * np.exp(-rates * length) + joining[k + 1]
    return found
