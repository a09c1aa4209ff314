"""One part's share of a posterior."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde.core.draws import Draws, Fitted
from lgcp_spde.posterior.summary import Posterior


class PartPosterior:
    """That of the part of that `number` in the `whole`. Its fields are multiplied by their
    loadings, and its own parameters lose their prefix."""

    def __init__(self, whole: Posterior, number: int) -> None:
        self.whole = whole
        self.number = number
        self.result = whole.result
        self.part, self.catalogue, self.points, _ = whole.problem.parts[number]
        self.latent = self.part.field
        self.integrand = whole.best.integrands[number]
        self.weights = whole.weights
        self.mode = self._own(whole.mode)
        self.draws = self._own(whole.draws)
        #: Where its coefficients lie among all.
        self.columns = whole.problem.spec.columns_of(self.part)

    def _own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The whole's values as this part has them. A loading scales its field's sigma."""
        found = dict(self.part.local(values))
        loadings = self.part.loadings
        for name, each in zip(loadings.fields, loadings.parameters, strict=True):
            found[each.name] = values[each.name]
            if (sigma := f"{name}.sigma") in found:
                found[sigma] = found[sigma] * np.abs(values[each.name])
        return found

    def _loaded(self, vector: Floats, values: Values) -> Floats:
        return self.whole.problem.spec.field_of(self.part, vector, values)

    def share_of(self, draws: Draws) -> Draws:
        """The whole's draws as this part has them. In their `values`, each sigma is as the summary
        has it."""
        rows = {k: draws.values[name] for k, name in self._names.items() if name in draws.values}
        named = self._own(draws.values) | rows, self._own(draws.matched)
        field = self._drawn_field(draws)
        return Draws(*named, draws.coefficients[:, self.columns], field, draws.by_part[self.number])

    def _drawn_field(self, draws: Draws) -> Floats:
        """A loading times a field is taken to first order: L₀ u + (L - L₀) ū. The whole product
        would add noise that the data rule out, since the intercept cancels only L₀ times the
        field's level."""
        if not self.part.loadings:
            return self._loaded(draws.field, {})
        field = np.empty((self.latent.size, len(draws)), np.float32)
        for rows, design_point, mean, moved in draws.pivots:
            means = np.broadcast_to(mean[:, None], (len(mean), len(rows)))
            change = self._loaded(means, moved) - self._loaded(means, design_point)
            field[:, rows] = self._loaded(draws.field[:, rows], design_point) + change
        return field

    def with_draws(self, draws: Draws) -> Fitted:
        return Fitted(self.part, self.catalogue, self.points, self.integrand, draws)

    def whole_name(self, name: str) -> str:
        """What the `whole` calls one of its rows."""
        return self._names.get(name, name)

    @cached_property
    def _names(self) -> dict[str, str]:
        part = self.part
        shared = [each.name for each in (*self.latent.parameters, *part.loadings.parameters)]
        shared += [name for each in self.latent.components for name in each.derived(self.mode)]
        own = [*part.mean.names, *part.marks.names, *part.derived(self.mode)]
        own += [each.name for each in (*part.effect.parameters, *part.observation.parameters)]
        own += filter(None, [part.effect.grid_name])
        return {name: name for name in shared} | {name: part.prefix + name for name in own}

    def _rows(self, table: pd.DataFrame) -> pd.DataFrame:
        own = {whole: name for name, whole in self._names.items()}
        return table[table.index.isin(own)].rename(index=own)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self._rows(self.whole.summary)

    @cached_property
    def derived(self) -> pd.DataFrame:
        return self._rows(self.whole.derived)

    @property
    def coefficients(self) -> Floats:
        return self.whole.coefficients[self.columns]

    @property
    def coefficient_covariance(self) -> Floats:
        return self.whole.coefficient_covariance[self.columns, self.columns]

    @cached_property
    def field(self) -> tuple[Floats, Floats]:
        """The mean and sd of each unknown of its field."""
        whole = self.whole
        if not self.part.loadings:
            return self._loaded(whole.field[0], {}), self._loaded(whole.field[1], {})
        mean: Any = 0.0
        square: Any = 0.0
        for weight, point in zip(whole.point_weights, whole.points, strict=True):
            values = whole.best.coordinates.values(point.z)
            own, sd = (self._loaded(each, values) for each in (point.mean, np.sqrt(point.variance)))
            mean = mean + weight * own
            square = square + weight * (own**2 + sd**2)
        return mean, np.sqrt((square - mean**2).clip(0))


AnyPosterior = Posterior | PartPosterior
