"""Several models that share fields, as one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.effect import NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.sharing import Loadings, Prefixed
from lgcp_spde.core.specification import Part, Specification
from lgcp_spde.core.term import Term
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window, altered


@dataclass(frozen=True, eq=False)
class Companion:
    """A further model. Its components only give their names: the joint field has them."""

    name: str
    spec: Specification
    loadings: Loadings


@dataclass(frozen=True, eq=False)
class JointSpecification(Specification):
    """The window, mean, effect and observation are those of the *leader*, which is called `name`.

    `field` has every component. The first `own` of them are the leader's, and its coefficients come
    first too. Its parameters keep their names, and a companion's begin with that companion's.
    """

    name: str
    own: int
    companions: tuple[Companion, ...]

    @classmethod
    def of(
        cls, name: str, leader: Specification, field: Field, companions: tuple[Companion, ...]
    ) -> "JointSpecification":
        return cls(
            **_terms_of(leader, field), name=name, own=len(leader.field), companions=companions
        )

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        own = Field(self.field.components[: self.own])
        leader = Companion(self.name, Specification(**_terms_of(self, own)), Loadings())
        named = {each.name: (each, rows) for each, rows in self.field}
        parts: list[Part] = []
        for member in (leader, *self.companions):
            held = [named[each.name] for each in member.spec.field.components]
            spec = replace(member.spec, field=Field(tuple(each for each, _ in held)))
            first = parts[-1].terms.stop if parts else 0
            terms = slice(first, first + len(spec.mean.names))
            prefix = f"{member.name}." if parts else ""
            rows = [rows for _, rows in held]
            parts.append(Part(member.name, prefix, spec, rows, terms, member.loadings))
        return tuple(parts)

    @cached_property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        terms: list[Term] = [*self.field.components, self.effect, self.observation]
        for number, part in enumerate(self.parts[1:], 1):
            own = part.spec.effect, part.spec.observation
            terms += [*(Prefixed(each, part.prefix, number) for each in own), part.loadings]
        return tuple(terms)

    @cached_property
    def cells(self) -> Cells:
        return self.parts[0].spec.cells

    @cached_property
    def knots(self) -> Floats:
        return self.parts[0].spec.knots

    @cached_property
    def steps(self) -> Floats:
        return self.parts[0].spec.steps

    @property
    def has_allowance(self) -> bool:
        return self.parts[0].spec.has_allowance

    def log_background(
        self, coefficients: Floats, field: Floats, places: Floats, times: Floats
    ) -> Floats:
        """The leader's."""
        part = self.parts[0]
        own = coefficients[part.terms], field[: part.spec.field.size]
        return part.spec.log_background(*own, places, times)

    def extent_of(self, name: str) -> Window:
        windows = [part.spec.window for part in self.parts if part.holds(name)]
        outlines = [window.outline for window in windows]
        if all(outline is outlines[0] for outline in outlines):
            return windows[0]
        return altered(windows[0], outline=shapely.union_all(outlines))

    def with_part(self, number: int, spec: Specification) -> "JointSpecification":
        """With another model in that one's place. Its components replace those of their names."""
        changed = {each.name: each for each in spec.field.components}
        field = Field(tuple(changed.get(each.name, each) for each in self.field.components))
        if not number:
            return self.of(self.name, spec, field, self.companions)
        companions = list(self.companions)
        companions[number - 1] = replace(companions[number - 1], spec=spec)
        return replace(self, field=field, companions=tuple(companions))

    def covering(self, places: Floats, times: Floats) -> "JointSpecification":
        """Each part has been given its levels already."""
        return self

    def without_effects(self) -> "JointSpecification":
        plain = [replace(k, spec=replace(k.spec, effect=NoEffect())) for k in self.companions]
        return replace(self, effect=NoEffect(), companions=tuple(plain))

    def holding(self, name: str, value: float) -> "JointSpecification":
        companions = []
        for each in self.companions:
            short = name.removeprefix(f"{each.name}.")
            spec = each.spec.holding(short, value) if short != name else each.spec
            companions.append(Companion(each.name, spec, each.loadings.holding(name, value)))
        held: Any = super().holding(name, value)
        return replace(held, companions=tuple(companions))


def _terms_of(spec: Specification, field: Field) -> dict[str, Any]:
    terms = {name: getattr(spec, name) for name in Specification.__dataclass_fields__}
    terms["field"] = field
    return terms
