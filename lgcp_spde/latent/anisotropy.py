"""A field that is stretched: its range is `ratio` times as long along `angle` as across it.

The two are searched for as the vector v = log(ratio) (cos 2 angle, sin 2 angle), in which nothing
special happens at a ratio of 1 or an angle of 90°.
"""

from collections.abc import Iterator

import numpy as np

from lgcp_spde._util.arrays import Numbers, Values
from lgcp_spde.core.findings import Check, Marginals
from lgcp_spde.parameters.hyperparameters import Direction, Log, Parameter, Parameterisation
from lgcp_spde.parameters.priors import AnyDirection, Stretch

_SD = 0.75  # of each entry of v, so that P(ratio > 6) is about 0.05
_LIMITS = -3.5, 3.5


def stretch_parameters(name: str) -> list[Parameter]:
    return [
        Parameter(f"{name}.ratio", Stretch(_SD), Log(floor=1.0), _LIMITS),
        Parameter(f"{name}.angle", AnyDirection(), Direction(), _LIMITS),
    ]


def stretch_vector(ratio: Numbers, angle: Numbers) -> list[Numbers]:
    doubled = angle * np.pi / 90
    return [np.log(ratio) * np.cos(doubled), np.log(ratio) * np.sin(doubled)]


def diffusion(vector: Numbers) -> Numbers:
    """H_xx, H_xy and H_yy of H = exp [[v₁, v₂], [v₂, -v₁]], whose determinant is 1."""
    first, second = vector
    length = np.sqrt(first**2 + second**2 + 1e-24)
    slope = np.sinh(length) / length
    return np.cosh(length) * np.array([1, 0, 1]) + slope * np.array([first, second, -first])


def _angle_of(first: Numbers, second: Numbers) -> Numbers:
    """In degrees. Unlike arctan2, this takes a complex step."""
    x = np.real(first)
    y = np.real(second)
    doubled = np.arctan2(y, x) + (x * (second - y) - y * (first - x)) / (x * x + y * y + 1e-300)
    return doubled * 90 / np.pi


class Stretched(Parameterisation):
    """For parameters that end with the ratio and the angle. If either is held, the other is
    searched for on its own scale."""

    @property
    def _joint(self) -> bool:
        return all(each.prior for each in self.parameters[-2:])

    def _vector(self, values: Values) -> list[Numbers]:
        return stretch_vector(*(values[each.name] for each in self.parameters[-2:]))

    def initial(self) -> list[float]:
        entries = super().initial()
        return entries[:-2] + self._vector(self.start) if self._joint else entries

    def values(self, entries: Values) -> dict[str, Numbers]:
        values = super().values(entries)
        if self._joint:
            ratio, angle = (each.name for each in self.parameters[-2:])
            values[ratio] = np.exp(np.sqrt(entries[ratio] ** 2 + entries[angle] ** 2 + 1e-24))
            values[angle] = _angle_of(entries[ratio], entries[angle])
        return values

    def working(self, values: Values) -> list[Numbers]:
        own = [each.scale.entry(values[each.name]) for each in self.parameters[:-2]]
        return own + self._vector(values)

    def log_prior(self, values: Values) -> Numbers:
        """The two priors together make v normal."""
        if not self._joint:
            return super().log_prior(values)
        ratio = self.parameters[-2]
        assert ratio.prior is not None
        sd = ratio.prior.spread
        of_vector = -((np.log(values[ratio.name]) / sd) ** 2) / 2 - np.log(2 * np.pi * sd**2)
        return of_vector + sum(each.log_prior(values[each.name]) for each in self.estimated[:-2])


def stretch_check(
    check: str, ratio: Parameter, angle: Parameter, marginals: Marginals
) -> Iterator[Check]:
    """A ratio is always above 1, so its interval cannot say whether there is any stretch."""
    if not (ratio.prior and angle.prior):
        return
    ratios = marginals.draws[ratio.name].clip(1, 1e100)
    vectors = np.array(stretch_vector(ratios, marginals.draws[angle.name]))
    mean = vectors @ marginals.weights
    covariance = np.cov(vectors, aweights=marginals.weights, bias=True) + 1e-12 * np.eye(2)
    p_value = float(np.exp(-mean @ np.linalg.solve(covariance, mean) / 2))
    verb = "is" if p_value < 0.05 else "cannot be told to be"
    yield Check(
        check,
        p_value < 0.05,
        p_value,
        f"The field {verb} stretched (p = {p_value:.2g}).",
        "Do not report the ratio or the angle: a ratio is above 1 even by chance. Leave out "
        "anisotropy.",
    )
