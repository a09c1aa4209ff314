"""Paying for a choice in the intervals.

A model that narrowly lost has a posterior probability w, and would have moved the estimates by Δ.
Averaged over both models, their squared error about the chosen one's gains w Δ Δᵀ.
"""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.inference.solution import ConditionalFit, Solution

_NEGLIGIBLE = 0.01  # a probability


class Rival(NamedTuple):
    """√w Δ, for the coefficients, and by name for the hyperparameters' entries in z."""

    weight: float
    coefficients: Floats
    entries: dict[str, float]

    @classmethod
    def of(cls, chosen: Trial, other: Trial, weight: float, own: Container[str]) -> "Rival":
        """The parameters of the term that differs are its `own`. They mean another thing in each
        model, and so are left alone."""
        root = np.sqrt(weight)
        here, there = chosen.plain().entries, other.plain().entries
        names = [name for name in here if name in there and name not in own]
        entries = {name: root * (there[name] - here[name]) for name in names}
        return cls(
            weight, root * (other.plain().coefficients - chosen.plain().coefficients), entries
        )


def close(rivals: Iterable[Rival]) -> tuple[Rival, ...]:
    return tuple(each for each in rivals if each.weight > _NEGLIGIBLE)


def widened(solution: Solution, rivals: Iterable[Rival], rng: np.random.Generator) -> Solution:
    """With that spread added to the draws of the hyperparameters."""

    def with_spread(fit: ConditionalFit) -> ConditionalFit:
        if not fit.posterior:
            return fit
        draws = fit.posterior.draws
        for rival in rivals:
            reach = [rival.entries.get(name, 0.0) for name in fit.coordinates.names]
            draws = draws + np.outer(rng.standard_normal(len(draws)), reach)
        return replace(fit, posterior=replace(fit.posterior, draws=draws))

    return replace(solution, conditionals=[with_spread(fit) for fit in solution.conditionals])
