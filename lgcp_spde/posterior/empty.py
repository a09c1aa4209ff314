"""Parts of the window that the mean can set apart, and in which nothing happened.

The data give only an upper limit to the rate in such a part, as in a habitat with no events. Its
coefficient's posterior is then the prior, cut off above. A normal approximation to that is wide on
both sides, and its rare high draws would expect far more events than the whole catalogue has.
"""

from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde.core.points import Integrand
from lgcp_spde.parameters.priors import MEASURED_SDS
from lgcp_spde.posterior.summary import Posterior
from lgcp_spde.posterior.views import PartPosterior

_LEAST_INFORMATION = 0.3
_MOST_EXPECTED = 0.5
_TRIES = 30


@dataclass(frozen=True, eq=False)
class EmptyParts:
    """`axes` (term, axis) are the directions of the standardised coefficients that move the rate
    only there. `inside` (place, time) marks their points on its integrand."""

    posterior: PartPosterior
    axes: Floats
    inside: Booleans

    @property
    def integrand(self) -> Integrand:
        return self.posterior.integrand

    @property
    def transform(self) -> Floats:
        return _prior_of(self.posterior)[0]

    @property
    def share(self) -> float:
        """Of the window."""
        return float(self.integrand.weights[self.inside].sum() / self.integrand.weights.sum())

    def names(self) -> list[str]:
        """The categories that lie wholly there, as in "habitat = 'lake'"."""
        mean = self.posterior.part.mean
        design = self.integrand.design
        units = np.eye(design.terms)
        found = []
        for variable, column in mean.sample.select_dtypes(exclude="number").items():
            columns = {
                level: (design @ units[mean.names.index(name)]).round()
                for level in column.dropna().unique()
                for term in (variable, f"C({variable})")
                for name in (f"{term}[T.{level}]", f"{term}[{level}]")
                if name in mean.names
            }
            reference = [level for level in column.dropna().unique() if level not in columns]
            if len(reference) == 1 and columns:
                columns[reference[0]] = 1 - np.sum(list(columns.values()), axis=0)
            for level, indicator in columns.items():
                if indicator.any() and not (indicator * self.integrand.weights)[~self.inside].any():
                    found.append(f"{variable} = {level!r}")
        return found

    def confine(self, coefficients: Floats, field: Floats, rng: np.random.Generator) -> None:
        """In place, for draws (draw, term) and (unknown, draw). One that expects E events in the
        empty parts is kept with the chance exp(-E) that none came, and is otherwise drawn again
        along the `axes`."""
        transform = self.transform
        whole = self.posterior.whole
        means, covariances, mode = _standardised(self.posterior)
        centre = means.mean(axis=0) @ self.axes
        spread = self.axes.T @ covariances.mean(axis=0) @ self.axes
        for row, own in enumerate(coefficients):
            loaded = whole.problem.spec.field_of(self.posterior.part, field[:, row], whole.mode)
            log_rate = self.integrand.log_rate(own, loaded)
            log_rate = np.broadcast_to(log_rate, self.inside.shape)[self.inside]
            if self._is_allowed(log_rate, rng):
                continue
            now = np.linalg.solve(transform, own) @ self.axes
            for new in [*rng.multivariate_normal(centre, spread, _TRIES), mode @ self.axes]:
                change = transform @ self.axes @ (new - now)
                moved = np.broadcast_to(self.integrand.design @ change, self.inside.shape)
                if self._is_allowed(log_rate + moved[self.inside], rng):
                    break
            own += change

    def _is_allowed(self, log_rate: Floats, rng: np.random.Generator) -> bool:
        expected = self.integrand.weights[self.inside] @ np.exp(log_rate.clip(None, 500))
        return bool(expected < rng.standard_exponential())


def _prior_of(posterior: PartPosterior) -> tuple[Floats, Floats]:
    """Its share of the problem's transform and level."""
    columns = posterior.columns
    return posterior.whole.problem.transform[columns, columns], posterior.whole.problem.level[
        columns
    ]


def _standardised(posterior: PartPosterior) -> tuple[Floats, Floats, Floats]:
    means, covariances, mode = posterior.whole.standardised
    columns = posterior.columns
    return means[:, columns], covariances[:, columns, columns], mode[columns]


def empty_parts(posterior: Posterior) -> list[EmptyParts]:
    """Those of each model that has any."""
    views = (PartPosterior(posterior, k) for k in range(len(posterior.problem.parts)))
    return list(filter(None, map(empty_parts_of, views)))


def empty_parts_of(posterior: PartPosterior) -> EmptyParts | None:
    """Along such an axis, the information Xᵀ diag(μ) X all but vanishes at the mode. Only terms
    that are integrated over the window can have one."""
    whole = posterior.whole
    integrand = posterior.integrand
    if len(posterior.part.mean.names) < 2 or not integrand.design.gram(integrand.weights).any():
        return None
    transform, level = _prior_of(posterior)
    mode = _standardised(posterior)[2]
    field = whole.problem.spec.field_of(posterior.part, whole.best.optimum.point.mode, whole.mode)
    log_rate = integrand.log_rate(transform @ mode, field)
    expected = integrand.weights * np.exp(log_rate.clip(None, 500))
    design = integrand.design.transformed(transform)
    values, axes = np.linalg.eigh(design.gram(expected))
    scores = np.abs((mode - level) @ axes) * np.sqrt(values.clip(0))
    axes = axes[:, (values < _LEAST_INFORMATION) & (scores < MEASURED_SDS)]
    if not axes.size:
        return None
    reach = np.sqrt(sum((design @ axis) ** 2 for axis in axes.T))
    inside = (reach > 0.1) & (integrand.weights > 0) & np.isfinite(integrand.offset)
    if not inside.any() or expected[inside].sum() > _MOST_EXPECTED:
        return None
    return EmptyParts(posterior, axes, inside)
