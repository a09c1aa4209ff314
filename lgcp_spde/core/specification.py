"""A whole model: a process, and how it is observed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import non_negative, number
from lgcp_spde.core.effect import NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.process import Process
from lgcp_spde.core.sharing import Loadings, without_prefix
from lgcp_spde.core.term import Term
from lgcp_spde.data.marks import SD
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.hyperparameters import Parameter
from lgcp_spde.parameters.priors import Prior


@dataclass(frozen=True, eq=False)
class Part:
    """One model of those that are fitted together, or the only one.

    prefix: what begins the names of its coefficients, and of its own parameters.
    rows: where each of its components lies in the whole field's vector.
    terms: where its coefficients lie among all.
    """

    name: str
    prefix: str
    spec: "Specification"
    rows: list[slice]
    terms: slice
    loadings: Loadings

    def holds(self, name: str) -> bool:
        return any(each.name == name for each in self.spec.field.components)

    def local(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """The whole's values, under the names that this model has for them."""
        if not self.prefix:
            return values
        of_field = {k.name: values[k.name] for k in self.spec.field.parameters if k.name in values}
        return without_prefix(self.prefix, values) | of_field

    def field_from(self, vector: Floats, values: Values) -> Floats:
        """Its own field, times its loadings. Any further axis of `vector` is that of the values."""
        factors = self.loadings.factors(self.spec.field, values)
        pieces = [vector[rows] * factor for rows, factor in zip(self.rows, factors, strict=True)]
        return np.concatenate([vector[:0], *pieces], dtype=vector.dtype)


@dataclass(frozen=True, eq=False)
class Specification(Process):
    observation: Observation

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        rows = [rows for _, rows in self.field]
        return (Part("", "", self, rows, slice(0, len(self.mean.names)), Loadings()),)

    @property
    def coefficient_names(self) -> list[str]:
        return [part.prefix + name for part in self.parts for name in part.spec.mean.names]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that its components and its observation read."""
        return *self.field.variables, *self.observation.variables

    @property
    def summed(self) -> bool:
        return any(part.spec.observation.summed for part in self.parts)

    def holder_of(self, name: str) -> int:
        """The number of the first part that has the component of that name."""
        return next(k for k, part in enumerate(self.parts) if part.holds(name))

    def extent_of(self, name: str) -> Window:
        """What that component must cover."""
        return self.window

    def with_part(self, number: int, spec: "Specification") -> "Specification":
        return spec

    def without_effects(self) -> "Specification":
        return replace(self, effect=NoEffect())

    @property
    def terms(self) -> tuple[Term, ...]:
        """In the order that their parameters have in every vector and table."""
        return *self.field.components, self.effect, self.observation

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        every = (each for term in self.terms for each in term.parameters)
        return {each.name: each for each in every if not each.borrowed}

    def covering(self, places: Floats, times: Floats) -> "Specification":
        """Itself, or the same model with more unknowns, if these points have new levels."""
        if self.window.rows:  # the window has given each component the levels of its rows
            return self
        field = self.field.covering(places, times)
        return self if field is self.field else replace(self, field=field)

    @property
    def settings(self) -> dict[str, float | Prior]:
        """Each hyperparameter's fixed value or prior, with defaults filled in."""
        return {name: each.setting for name, each in self.parameters.items()}

    @property
    def estimated(self) -> list[str]:
        return [name for name, each in self.parameters.items() if each.prior]

    @property
    def lead(self) -> int | None:
        """The component whose block of H is a product over space and time, if there is one."""
        return None if self.summed else self.field.lead

    @property
    def suits_iterative_solver(self) -> bool:
        """With one node or one knot, there is nothing for it to split."""
        return self.lead is not None and min(self.field.components[self.lead].shape) > 1

    def intensity(self, eta: Floats, term: Numbers) -> Floats:
        """λ, or the mean of a response, from the predictor and the effect's term."""
        return self.effect.intensity(self.observation.expected, eta, term)

    def derived(self, values: Values) -> dict[str, Numbers]:
        return {name: value for term in self.terms for name, value in term.derived(values).items()}

    def holding(self, name: str, value: float) -> "Specification":
        """The same model with one parameter fixed."""
        return replace(
            self,
            field=Field(tuple(each.holding(name, value) for each in self.field.components)),
            effect=self.effect.holding(name, value),
            observation=self.observation.holding(name, value),
        )

    def during(self, start: float, end: float) -> "Specification":
        """The same model over another period."""
        return self.over(altered(self.window, time=(start, end)))

    def over(self, window: Window) -> "Specification":
        """The same model on another window, or for other rows."""
        components = self.field.components
        if (end := window.period[1]) > self.window.period[1]:
            components = tuple(each.reaching(end, self.mean.probes) for each in components)
        return replace(
            self,
            window=window,
            mean=self.mean.over(window),
            field=Field(tuple(each.during(window) for each in components)),
            effect=self.effect.during(window),
            mark_mean=self.mark_mean.over(window) if self.mark_mean else None,
            observation=self.observation.during(window),
        )

    def complete(self, parameters: Any) -> dict[str, float]:
        """Check a user's parameter values, and add those that the model fixes."""
        if not hasattr(parameters, "items"):
            raise InputError("parameters must be a dict from the summary's row names to numbers.")
        names = [*self.coefficient_names, *self.parameters]
        values = {name: each.centre for name, each in self.parameters.items() if not each.prior}
        grids = {
            part.prefix + name: part.spec.effect.grid
            for part in self.parts
            if (name := part.spec.effect.grid_name)
        }
        names += grids
        values |= {held: grid[0] for held, grid in grids.items() if len(grid) == 1}
        names += self.mark_names
        values |= parameters
        _refuse_other_names(list(values), names)
        for held in grids:
            non_negative(held, values[held])
        values = {name: self.in_range(name, values[name]) for name in names}
        for part in self.parts:
            part.spec.effect.validate(part.local(values))
        return values

    def in_range(self, name: str, value: Any) -> float:
        """A user's value for one parameter, checked."""
        if name == SD:
            return number(name, value, low=0)
        parameter = self.parameters.get(name)
        if parameter is None or (parameter.may_be_zero and number(name, value) == 0):
            return number(name, value)
        return number(name, value, *parameter.scale.support)


def _refuse_other_names(given: list[str], names: list[str]) -> None:
    faults = []
    if missing := [name for name in names if name not in given]:
        faults.append(f"lacks {missing}")
    if unknown := [name for name in given if name not in names]:
        faults.append(f"has {unknown}")
    if faults:
        raise InputError(f"parameters {' and '.join(faults)}. This model's are {names}.")
