"""A whole model: a process, and how it is observed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import non_negative, number
from lgcp_spde.core.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.process import Process
from lgcp_spde.core.term import Term
from lgcp_spde.data.marks import SD
from lgcp_spde.geometry.window import altered
from lgcp_spde.parameters.hyperparameters import Parameter
from lgcp_spde.parameters.priors import Prior


@dataclass(frozen=True, eq=False)
class Specification(Process):
    observation: Observation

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
        return None if self.observation.summed else self.field.lead

    @property
    def suits_iterative_solver(self) -> bool:
        """With one node or one knot, there is nothing for it to split."""
        return self.lead is not None and min(self.field.components[self.lead].shape) > 1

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
        window = altered(self.window, time=(start, end))
        return replace(
            self,
            window=window,
            mean=self.mean.over(window),
            field=Field(tuple(each.during(window) for each in self.field.components)),
            effect=self.effect.during(window),
            mark_mean=self.mark_mean.over(window) if self.mark_mean else None,
            observation=self.observation.during(window),
        )

    def complete(self, parameters: Any) -> dict[str, float]:
        """Check a user's parameter values, and add those that the model fixes."""
        if not hasattr(parameters, "items"):
            raise InputError("parameters must be a dict from the summary's row names to numbers.")
        names = [*self.mean.names, *self.parameters]
        values = {name: each.centre for name, each in self.parameters.items() if not each.prior}
        held = self.effect.grid_name
        if held:
            names.append(held)
            if len(self.effect.grid) == 1:
                values[held] = self.effect.grid[0]
        names += self.mark_names
        constants = self.field.main.constants if self.field.main else {}
        for name, value in parameters.items():
            if name not in constants or value != constants[name]:
                values[name] = value
        _refuse_other_names(list(values), names)
        if held:
            non_negative(held, values[held])
        values = {name: self.in_range(name, values[name]) for name in names}
        self.effect.validate(values)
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
