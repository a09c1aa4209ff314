"""What tells a part from the others: the prefix of its names, and its loadings on their fields."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from lgcp_spde._util.arrays import Numbers, Tree, Values
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.term import Term
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation

Value = TypeVar("Value")


def with_prefix(prefix: str, values: Mapping[str, Value]) -> dict[str, Value]:
    return {prefix + name: value for name, value in values.items()}


def without_prefix(prefix: str, values: Mapping[str, Value]) -> dict[str, Value]:
    """Only those that have it."""
    return {k.removeprefix(prefix): value for k, value in values.items() if k.startswith(prefix)}


class Loadings(Term):
    """The factors by which a model multiplies fields that are another's. There is one of the
    `parameters` for each of the `fields`, which are named."""

    def __init__(self, fields: Sequence[str] = (), parameters: Sequence[Parameter] = ()) -> None:
        self.fields = tuple(fields)
        self.parameters = tuple(parameters)

    def __bool__(self) -> bool:
        return bool(self.fields)

    def factors(self, field: Field, values: Values) -> list[Numbers]:
        """One for each of the field's components."""
        own = {name: values[k.name] for name, k in zip(self.fields, self.parameters, strict=True)}
        return [own.get(each.name, 1.0) for each in field.components]

    def saved(self) -> Tree:
        return {"fields": self.fields}


def renamed(prefix: str, parameters: Sequence[Parameter]) -> list[Parameter]:
    return [replace(each, name=prefix + each.name, prefix=prefix) for each in parameters]


class PrefixedEntries(Parameterisation):
    """Those of a term whose parameters' names get a `prefix`."""

    def __init__(self, inner: Parameterisation, prefix: str) -> None:
        super().__init__(renamed(prefix, inner.parameters), with_prefix(prefix, inner.start))
        self._inner = inner
        self._prefix = prefix

    def initial(self) -> list[float]:
        return self._inner.initial()

    def values(self, entries: Values) -> dict[str, Numbers]:
        return with_prefix(self._prefix, self._inner.values(without_prefix(self._prefix, entries)))

    def working(self, values: Values) -> list[Numbers]:
        return self._inner.working(without_prefix(self._prefix, values))

    def log_prior(self, values: Values) -> Numbers:
        return self._inner.log_prior(without_prefix(self._prefix, values))

    def log_latent_prior(self, values: Values) -> Numbers:
        return self._inner.log_latent_prior(without_prefix(self._prefix, values))
