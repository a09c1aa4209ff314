"""What the uncertainty of times and places would take from a fit that ignored it."""

import numpy as np

from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.observations.reading import blind_draw

_NEGLIGIBLE_LOSS = 0.02  # of the kernel's strength
_NEGLIGIBLE_BIAS = 0.1  # sds


def blur_matters(trial: Trial) -> bool:
    """Whether one blind draw would be worse than pooling several guided ones.

    If the fitted predictor has the variance v within the events' intervals and cells, and V in
    all, a blind draw flattens it by the share v / V. For n events that is √(n / V) v sds.
    """
    part, catalogue, *_ = trial.problem.parts[0]
    rng = np.random.default_rng(0)
    if part.effect.surviving(trial.local, catalogue, rng) < 1 - _NEGLIGIBLE_LOSS:
        return True
    draws = [blind_draw(part, catalogue, rng) for _ in range(2)]
    first, second = (trial.fitted(places, times) for times, places in draws)
    within = np.mean((first - second) ** 2) / 2
    if len(catalogue) * within**2 > _NEGLIGIBLE_BIAS**2 * first.var() + 1e-12:
        return True
    first, second = (part.marks.design(places, times) for times, places in draws)
    within = np.mean((first - second) ** 2, axis=0) / 2
    # For a term that moves the marks by one of their own sds.
    bias = np.sqrt(len(catalogue)) * within / (first.var(axis=0) + 1e-12)
    return bool(bias.max(initial=0) > _NEGLIGIBLE_BIAS)
