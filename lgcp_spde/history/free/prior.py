"""The prior of a free kernel's heights, and the coordinates in which they are fitted.

The heights are normal, with the covariance sd² C. C is a product over distance and lag. Along
each, the correlation is Matérn (ν = 3/2) in the nodes' numbers, and the log of the sd is a concave
quadratic, so that it can fade with distance or peak after a delay, down to a floor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde.history.free.basis import Basis
from lgcp_spde.history.names import SD
from lgcp_spde.parameters.hyperparameters import LATENT_UNIT, Parameter, Parameterisation

#: For each axis: the log of the correlation length in nodes, and the log sd's slope and bend over
#: the whole axis. These centres and sds are wide, and only settle what the data leave open.
_CENTRES = np.array([np.log(2.5), 0.0, 2.0])
_SDS = np.array([0.7, 5.0, 5.0])
#: The evidence often prefers a longer correlation, or a tail with no spread at all. The intervals
#: then held a simulated Gaussian kernel only three times in four. So the length is at most 3 nodes,
#: and along each axis the sd keeps at least a share of its largest value.
_FLOORS = 0.15, 0.3
_BOUNDS = [(np.log(0.5), np.log(3.0)), (-25.0, 25.0), (0.0, 30.0)]
_FAINTEST, _STRONGEST = 0.01, 20.0  # sds of a height


class Quadratic(NamedTuple):
    """A log likelihood of the heights c: `pull`ᵀ c - ½ cᵀ `information` c."""

    pull: Floats
    information: Floats

    def in_units(self, units: Floats) -> "Quadratic":
        """That of c / `units`."""
        return Quadratic(self.pull * units, self.information * np.outer(units, units))


@dataclass(frozen=True, eq=False)
class Modes:
    """c = `vectors` a, where the amplitudes a are independent under the prior, each N(0, sd²).
    They are also independent under a quadratic log likelihood, Σ `pulls` a - ½ `precisions` a²,
    which suggests that `sd`."""

    vectors: Floats
    precisions: Floats
    pulls: Floats
    sd: float

    @classmethod
    def plain(cls, heights: Floats) -> "Modes":
        """Whose amplitudes are the heights themselves, and are expected near these."""
        return cls(np.eye(len(heights)), np.zeros(len(heights)), heights, 1.0)

    @classmethod
    def of(cls, root: Floats, sd: float, likelihood: Quadratic) -> "Modes":
        """For C = `root` `root`ᵀ."""
        precisions, turn = np.linalg.eigh(root.T @ likelihood.information @ root)
        vectors = root @ turn
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(turn))])
        return cls(vectors, precisions.clip(0), likelihood.pull @ vectors, sd)

    def posterior(self, sd: Numbers) -> tuple[Numbers, Numbers]:
        """The amplitudes' means and sds under that quadratic, as (mode, ...)."""
        variances = 1 / np.add.outer(self.precisions, 1 / sd**2)
        return (self.pulls * variances.T).T, np.sqrt(variances)

    @property
    def heights(self) -> Floats:
        return np.asarray(self.vectors @ self.posterior(self.sd)[0])

    @property
    def scores(self) -> Floats:
        """Each height over its sd."""
        return np.asarray(self.heights / np.sqrt(self.vectors**2 @ self.posterior(self.sd)[1] ** 2))

    @property
    def gain(self) -> float:
        """In log evidence, over no effect."""
        means, sds = self.posterior(self.sd)
        return float(np.sum((means / sds) ** 2 / 2 + np.log(sds / self.sd)))


def _axis_root(count: int, floor: float, log_length: float, slope: float, bend: float) -> Floats:
    numbers = np.arange(count)
    apart = np.sqrt(3) * np.abs(numbers[:, None] - numbers) / np.exp(log_length)
    log_sds = slope * numbers / count - bend * (numbers / count) ** 2
    correlation = (1 + apart) * np.exp(-apart)
    sds = np.hypot(np.exp(log_sds - log_sds.max()), floor)
    return np.asarray(sds[:, None] * np.linalg.cholesky(correlation))


def _root(basis: Basis, settings: Floats) -> Floats:
    axes = zip(basis.shape, _FLOORS, settings[1:].reshape(2, 3), strict=True)
    return np.kron(*(_axis_root(count, floor, *own) for count, floor, own in axes))


def likeliest_modes(
    basis: Basis, likelihood: Quadratic, start: Floats | None = None
) -> tuple[Modes, Floats]:
    """Under the prior with the most evidence, and its settings: log sd, and then each axis's. With
    the prior's root R, that evidence is ½ bᵀ (I + RᵀJR)⁻¹ b - ½ log|I + RᵀJR|, where b = Rᵀ
    pull."""
    centres, sds = np.tile(_CENTRES, 2), np.tile(_SDS, 2)
    values, vectors = np.linalg.eigh(likelihood.information)
    # Where the fine points' noise leaves no information, it leaves no pull either.
    values, vectors = values[values > 0], vectors[:, values > 0]
    likelihood = Quadratic(vectors @ (likelihood.pull @ vectors), vectors * values @ vectors.T)

    def loss(settings: Floats) -> float:
        root = np.exp(settings[0]) * _root(basis, settings)
        factor = cho_factor(np.eye(basis.size) + root.T @ likelihood.information @ root)
        pull = likelihood.pull @ root
        evidence = pull @ cho_solve(factor, pull) / 2 - np.log(np.diag(factor[0])).sum()
        of_sd = settings[0] - np.exp(settings[0])  # an exponential prior
        return float(np.sum(((settings[1:] - centres) / sds) ** 2) / 2 - evidence - of_sd)

    bounds = [(np.log(_FAINTEST), np.log(_STRONGEST)), *_BOUNDS, *_BOUNDS]
    first = np.append(np.log(0.5), centres) if start is None else start
    options = {"eps": 1e-5, "ftol": 1e-6, "maxiter": 40}
    best = minimize(loss, first, method="L-BFGS-B", bounds=bounds, options=options).x
    return Modes.of(_root(basis, best), float(np.exp(best[0])), likelihood), best


class ByModes(Parameterisation):
    """Each latent entry is an amplitude, standardised by its posterior under the modes' quadratic:

        a = mean(sd) + spread(sd) × entry / LATENT_UNIT

    That is exact whatever the quadratic. If it is near the truth, the entries are independent of
    the sd, whose joint maximum with them is then its marginal one.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        start: Mapping[str, float],
        modes: Modes,
        names: Sequence[str],
    ) -> None:
        super().__init__(parameters, start)
        self._modes = modes
        self._names = names

    def values(self, entries: Values) -> dict[str, Numbers]:
        values = super().values(entries)
        own = np.array([entries[name] for name in self._names]) / LATENT_UNIT
        means, spreads = self._modes.posterior(values[SD] + np.zeros(own.shape[1:]))
        return values | dict(zip(self._names, means + spreads * own, strict=True))

    def working(self, values: Values) -> list[Numbers]:
        """The heights."""
        return list(self._modes.vectors @ np.array([values[name] for name in self._names]))

    def log_latent_prior(self, values: Values) -> Numbers:
        amplitudes = np.array([values[name] for name in self._names])
        sd = values[SD] + np.zeros(amplitudes.shape[1:])
        spreads = self._modes.posterior(sd)[1]
        return np.sum(np.log(spreads / sd) - (amplitudes / sd) ** 2 / 2, axis=0)
