"""One model of a joint fit, seen as if it had been fitted alone."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.draws import Draws
from lgcp_spde.posterior.summary import Posterior


class View(Posterior):
    """The model of that `number` in the `whole` posterior. Its fields are multiplied by their
    loadings, and its own parameters lose their prefix."""

    def __init__(self, whole: Posterior, number: int) -> None:
        shared = "result", "family", "shares", "parts", "weights", "mark_mode", "mark_draws"
        vars(self).update({name: getattr(whole, name) for name in shared})
        self._points = whole._points
        self._point_weights = whole._point_weights
        self._whole = whole
        self.number = number
        self.part = whole.problem.spec.parts[number]
        self.problem = whole.problem.parts[number]
        self.best = replace(whole.best, integrand=whole.best.integrand.parts[number])
        self.mode = self.own(whole.mode)
        self.draws = self.own(whole.draws)

    @property
    def whole(self) -> Posterior:
        return self._whole

    def own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The whole's values as this model has them. A loading scales its field's sigma."""
        found = dict(self.part.local(values))
        loadings = self.part.loadings
        for name, each in zip(loadings.fields, loadings.parameters, strict=True):
            found[each.name] = values[each.name]
            if (sigma := f"{name}.sigma") in found:
                found[sigma] = found[sigma] * np.abs(values[each.name])
        return found

    def rows_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The whole's values under this model's names, with each sigma as the summary has it."""
        return self.own(values) | {
            k: values[name] for k, name in self.names.items() if name in values
        }

    def share_of(self, draws: Draws) -> Draws:
        """A loading times a field is taken to first order: L₀ u + (L - L₀) ū. The whole product
        would add noise that the data rule out, since the intercept cancels only L₀ times the
        field's level.
        """
        named = self.rows_of(draws.values), self.own(draws.anchored)
        loaded = self.part.field_from
        field = np.empty((self.part.spec.field.size, len(draws)), np.float32)
        for rows, anchor, mean, moved in draws.pivots:
            means = np.broadcast_to(mean[:, None], (len(mean), len(rows)))
            change = loaded(means, moved) - loaded(means, anchor)
            field[:, rows] = loaded(draws.field[:, rows], anchor) + change
        groups = (draws.groups, *draws.others)[self.number]
        return Draws(*named, draws.coefficients[:, self.part.terms], field, groups)

    def whole_name(self, name: str) -> str:
        return self.names.get(name, name)

    @cached_property
    def own_names(self) -> list[str]:
        """Those of its coefficients, its effect and its observation."""
        spec = self.part.spec
        terms = spec.effect, spec.observation
        names = [*spec.mean.names, *(each.name for term in terms for each in term.parameters)]
        names += filter(None, [spec.effect.grid_name])
        return names + [name for term in terms for name in term.derived(self.mode)]

    @cached_property
    def names(self) -> dict[str, str]:
        """The whole's name for each of its rows."""
        components = self.part.spec.field.components
        shared = [
            each.name for term in (*components, self.part.loadings) for each in term.parameters
        ]
        shared += [name for each in components for name in each.derived(self.mode)]
        return {k: k for k in shared} | {k: self.part.prefix + k for k in self.own_names}

    def _rows(self, table: pd.DataFrame) -> pd.DataFrame:
        own = {whole: name for name, whole in self.names.items()}
        return table[table.index.isin(own)].rename(index=own)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self._rows(self.whole.summary)

    @cached_property
    def derived(self) -> pd.DataFrame:
        return self._rows(self.whole.derived)

    @cached_property
    def standardised(self) -> tuple[Floats, Floats, Floats]:
        means, covariances, mode = self.whole.standardised
        terms = self.part.terms
        return means[:, terms], covariances[:, terms, terms], mode[terms]

    @cached_property
    def field(self) -> tuple[Floats, Floats]:
        mean: Any = 0.0
        square: Any = 0.0
        for weight, point in zip(self._point_weights, self._points, strict=True):
            values = self.whole.best.coordinates.values(point.z)
            own = self.part.field_from(point.mean, values)
            sd = self.part.field_from(np.sqrt(point.variance), values)
            mean = mean + weight * own
            square = square + weight * (own**2 + sd**2)
        return mean, np.sqrt((square - mean**2).clip(0))


def views_of(posterior: Posterior) -> list[Posterior]:
    """One for each model. That of a lone model is the posterior itself."""
    count = len(posterior.problem.parts)
    return [View(posterior, number) for number in range(count)] if count > 1 else [posterior]


def shown_names(posterior: Posterior) -> dict[str, str]:
    """In a joint fit's tables, the leader's own rows begin with its name, as the others' do."""
    if len(posterior.problem.parts) == 1:
        return {}
    leader = View(posterior, 0)
    return {name: f"{leader.part.name}.{name}" for name in leader.own_names}
