"""What the uncertainty of times and places would take from a fit that ignored it."""

import numpy as np

from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import PlaceCells
from lgcp_spde.data.times import propose
from lgcp_spde.estimation.automatic.trials import Trial
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.kernel import Kernel
from lgcp_spde.history.sums.total import history_at
from lgcp_spde.observations.reading import blind_draw

_NEGLIGIBLE_LOSS = 0.02  # of the kernel's strength
_NEGLIGIBLE_BIAS = 0.1  # sds
_SAMPLE = 20_000


def blur_matters(trial: Trial) -> bool:
    """Whether one blind draw would be worse than pooling several guided ones.

    If the fitted predictor has the variance v within the events' intervals and cells, and V in
    all, a blind draw flattens it by the share v / V. For n events that is √(n / V) v sds.
    """
    spec = trial.problem.spec
    catalogue = trial.problem.catalogue
    rng = np.random.default_rng(0)
    kernel = spec.effect.at(trial.values)
    if kernel and surviving(catalogue, spec.window, kernel, rng) < 1 - _NEGLIGIBLE_LOSS:
        return True
    draws = [blind_draw(spec, catalogue, rng) for _ in range(2)]
    first, second = (trial.fitted(places, times) for times, places in draws)
    within = np.mean((first - second) ** 2) / 2
    if len(catalogue) * within**2 > _NEGLIGIBLE_BIAS**2 * first.var() + 1e-12:
        return True
    if spec.mark_mean is None:
        return False
    first, second = (spec.mark_mean.design(places, times) for times, places in draws)
    within = np.mean((first - second) ** 2, axis=0) / 2
    # For a term that moves the marks by one of their own sds.
    bias = np.sqrt(len(catalogue)) * within / (first.var(axis=0) + 1e-12)
    return bool(bias.max() > _NEGLIGIBLE_BIAS)


def surviving(
    catalogue: Catalogue, window: Window, kernel: Kernel, rng: np.random.Generator
) -> float:
    """The share of a weak kernel's strength that a fit to a blind draw would find.

    It is the kernel's overlap with itself. When a lag is off by e, that is exp(-β|e|), and more if
    that swaps the pair. When a displacement is off by d, it is exp(-d² / 4σ²). Events count by
    their kernel sums, since errors differ between them.
    """
    sums = history_at(kernel, catalogue.past, catalogue.places, catalogue.times)[1][:, 0]
    copies = _SAMPLE // len(sums) + 1
    overlaps = np.ones(copies * len(sums))
    if catalogue.stated is not None:
        stated = np.tile(catalogue.stated, (copies, 1))
        anywhere = (-np.inf, np.inf)
        errors = propose(stated, anywhere, rng) - propose(stated, anywhere, rng)
        errors = kernel.decay.steepness * np.abs(errors - np.roll(errors, 1))
        swaps = np.maximum(errors - 2 * kernel.decay.rate * kernel.recovery, 0)
        overlaps *= np.exp(-errors) + swaps * np.exp(-swaps)
    if catalogue.cells is not None:
        cells = PlaceCells(catalogue.cells, window)
        moves = cells.draw(rng)[0] - cells.draw(rng)[0]
        squares = ((moves - np.roll(moves, 1, axis=0)) ** 2).sum(axis=1)
        overlaps *= np.tile(np.exp(-squares / (4 * kernel.spread.core.prod())), copies)
    return float(np.average(overlaps, weights=np.tile(np.abs(sums) + 1e-9, copies)))
