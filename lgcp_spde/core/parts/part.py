"""One part of a model: a process, and how it is observed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.validation import choice
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.parts.sharing import Loadings, PrefixedEntries, renamed, without_prefix
from lgcp_spde.core.process import Process
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation


@dataclass(frozen=True, eq=False)
class Part(Process):
    """A lone model is one part, with no `name`. In a joint one, the whole knows a part's
    coefficients and its own parameters by its `prefix`. Its `field` holds the very components that
    the other parts do, and its `loadings` multiply those that it does not own.
    """

    observation: Observation
    name: str = ""
    loadings: Loadings = Loadings()

    @property
    def prefix(self) -> str:
        return f"{self.name}." if self.name else ""

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that its components and its observation read."""
        return *self.field.variables, *self.observation.variables

    @property
    def terms(self) -> tuple[Term, ...]:
        """In the order that their parameters have in every vector and table."""
        return *self.field.components, self.effect, self.observation

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """By its own names."""
        every = (each for term in self.terms for each in term.parameters)
        return {each.name: each for each in every if not each.borrowed}

    @property
    def unshared_parameters(self) -> list[Parameter]:
        """All but those of its field, by the whole's names."""
        own = renamed(self.prefix, [*self.effect.parameters, *self.observation.parameters])
        return [*own, *self.loadings.parameters]

    def parameterisations(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> list[Parameterisation]:
        """Those of its effect, its observation and its loadings, by the whole's names."""
        given = catalogue, without_prefix(self.prefix, start), bayesian
        own = [term.parameterisation(*given) for term in (self.effect, self.observation)]
        if self.prefix:
            own = [PrefixedEntries(each, self.prefix) for each in own]
        return [*own, self.loadings.parameterisation(catalogue, start, bayesian)]

    def derived(self, values: Values) -> dict[str, Numbers]:
        """That of its effect and its observation, from values by its own names."""
        return self.effect.derived(values) | self.observation.derived(values)

    def read(self, table: Any, outside: str, rng: np.random.Generator | None = None) -> Catalogue:
        """A user's table, checked. `rng` draws any uncertain times."""
        choice("outside", outside, ("error", "drop", "history"))
        return self.observation.read(self, table, outside, rng or np.random.default_rng(0))

    def holds(self, name: str) -> bool:
        return any(each.name == name for each in self.field.components)

    def local(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """The whole's values, under the names that this part has for them."""
        if not self.prefix:
            return values
        of_field = {k.name: values[k.name] for k in self.field.parameters if k.name in values}
        return without_prefix(self.prefix, values) | of_field

    def intensity(self, eta: Floats, term: Numbers) -> Floats:
        """λ, or the mean of a response, from the predictor and the effect's term."""
        return self.effect.intensity(self.observation.expected, eta, term)

    def covering(self, places: Floats, times: Floats) -> "Part":
        """Itself, or the same model with more unknowns, if these points have new levels."""
        if self.mean.rows:  # each component has the levels of the rows already
            return self
        field = self.field.covering(places, times)
        return self if field is self.field else replace(self, field=field)

    def during(self, start: float, end: float) -> "Part":
        """The same model over another period."""
        return self.over(altered(self.window, time=(start, end)))

    def over(self, window: Window) -> "Part":
        """The same model on another window."""
        components = self.field.components
        if (end := window.period[1]) > self.window.period[1]:
            components = tuple(each.reaching(end, self.mean.probes) for each in components)
        return replace(
            self,
            window=window,
            mean=self.mean.over(window),
            field=Field(tuple(each.during(window) for each in components)),
            effect=self.effect.during(window),
            marks=self.marks.over(window),
            observation=self.observation.during(window),
        )

    def at_rows(self, rows: Rows | None) -> "Part":
        """The same model for another table of measurements, which may have new levels."""
        components = [
            each.with_variables(lambda variable: variable.at_rows(rows))
            for each in self.field.components
        ]
        return replace(self, mean=self.mean.at_rows(rows), field=Field(tuple(components)))
