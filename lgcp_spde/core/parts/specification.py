"""A whole model: its parts, the one field that they read, and the one table of their names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import non_negative, number
from lgcp_spde.core.effect import Effect, NoEffect
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.neighbours import Change
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.sharing import with_prefix
from lgcp_spde.data.marks import SD
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.parameters.hyperparameters import Parameter
from lgcp_spde.parameters.priors import Prior


@dataclass(frozen=True, eq=False)
class Specification:
    """The latent vector is the `field`, and then each part's coefficients in turn."""

    parts: tuple[Part, ...]

    @property
    def leader(self) -> Part:
        """The first part. It alone has its delay and link found, its uncertain events pooled, and
        its history tested, since each of those multiplies the number of fits."""
        return self.parts[0]

    @cached_property
    def field(self) -> Field:
        """Every component once, in the order in which the parts hold them."""
        return Field(tuple(dict.fromkeys(k for part in self.parts for k in part.field.components)))

    def rows_of(self, part: Part) -> list[slice]:
        """Where each of its components lies in the field's vector."""
        rows = {each.name: own for each, own in self.field}
        return [rows[each.name] for each in part.field.components]

    def columns_of(self, part: Part) -> slice:
        """Where its coefficients lie among all."""
        first = sum(len(each.mean.names) for each in self.parts[: self.parts.index(part)])
        return slice(first, first + len(part.mean.names))

    def field_of(self, part: Part, vector: Floats, values: Values) -> Floats:
        """Its own field, times its loadings. Any further axis of `vector` is that of the values."""
        rows = self.rows_of(part)
        if not part.loadings:  # it owns them all, so they lie side by side, and need no copy
            return vector[rows[0].start : rows[-1].stop] if rows else vector[:0]
        pairs = zip(rows, part.loadings.factors(part.field, values), strict=True)
        return np.concatenate([vector[own] * factor for own, factor in pairs], dtype=vector.dtype)

    def holder_of(self, name: str) -> int:
        """The number of the first part that has the component of that name."""
        return next(k for k, part in enumerate(self.parts) if part.holds(name))

    def extent_of(self, name: str) -> Window:
        """What that component must cover."""
        windows = [part.window for part in self.parts if part.holds(name)]
        outlines = [window.outline for window in windows]
        if all(outline is outlines[0] for outline in outlines):
            return windows[0]
        return altered(windows[0], outline=shapely.union_all(outlines))

    @property
    def coefficient_names(self) -> list[str]:
        return [part.prefix + name for part in self.parts for name in part.mean.names]

    @property
    def mark_names(self) -> list[str]:
        return [part.prefix + name for part in self.parts for name in part.marks.names]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The hyperparameters, in the order that they have in every vector and table."""
        unshared = (each for part in self.parts for each in part.unshared_parameters)
        return {
            each.name: each for each in (*self.field.parameters, *unshared) if not each.borrowed
        }

    @property
    def settings(self) -> dict[str, float | Prior]:
        """Each hyperparameter's fixed value or prior, with defaults filled in."""
        return {name: each.setting for name, each in self.parameters.items()}

    @property
    def estimated(self) -> list[str]:
        return [name for name, each in self.parameters.items() if each.prior]

    @property
    def latent(self) -> list[str]:
        """The names of the effects' latent coefficients."""
        return [part.prefix + name for part in self.parts for name in part.effect.latent]

    @property
    def grid(self) -> Sequence[float]:
        """The values at which the parameter `grid_name` is held in turn."""
        return self.leader.effect.grid

    @property
    def grid_name(self) -> str | None:
        name = self.leader.effect.grid_name
        return name and self.leader.prefix + name

    @property
    def strength(self) -> str | None:
        """The parameter whose entry in z is 0 when the leader's effect is."""
        name = self.leader.effect.strength
        return name and self.leader.prefix + name

    @property
    def summed(self) -> bool:
        return any(part.observation.summed for part in self.parts)

    @property
    def lead(self) -> int | None:
        """The component whose block of H is a product over space and time, if there is one."""
        return None if self.summed else self.field.lead

    @property
    def suits_iterative_solver(self) -> bool:
        """With one node or one knot, there is nothing for it to split."""
        return self.lead is not None and min(self.field.components[self.lead].shape) > 1

    def derived(self, values: Values) -> dict[str, Numbers]:
        found = {k: v for each in self.field.components for k, v in each.derived(values).items()}
        for part in self.parts:
            found |= with_prefix(part.prefix, part.derived(part.local(values)))
        return found

    def with_components(self, components: Iterable[Component]) -> "Specification":
        """Each takes the place of the one of its name, in every part."""
        changed = {each.name: each for each in components}

        def updated(part: Part) -> Part:
            held = tuple(changed.get(each.name, each) for each in part.field.components)
            return part if held == part.field.components else replace(part, field=Field(held))

        return Specification(tuple(map(updated, self.parts)))

    def after(self, change: Change) -> "Specification":
        """A neighbouring model. Only the leader gains and loses components."""
        leader = self.with_components(change.components).leader
        known = {each.name for each in self.field.components}
        added = [each for each in change.components if each.name not in known]
        kept = [each for each in leader.field.components if each.name not in change.dropped]
        if added or change.dropped:
            leader = replace(
                leader, field=Field(tuple(sorted(kept + added, key=lambda each: each.in_mean)))
            )
        if change.effect:
            leader = replace(leader, effect=change.effect)
        return self.with_components(change.components).with_part(0, leader)

    def with_part(self, number: int, part: Part) -> "Specification":
        parts = *self.parts[:number], part, *self.parts[number + 1 :]
        return Specification(parts).with_components(part.field.components)

    def with_effect(self, effect: Effect) -> "Specification":
        """With that as the leader's."""
        return self.with_part(0, replace(self.leader, effect=effect))

    def on_grid(self, grid: Sequence[float]) -> "Specification":
        return self.with_effect(self.leader.effect.on_grid(grid))

    def without_effects(self) -> "Specification":
        return Specification(tuple(replace(part, effect=NoEffect()) for part in self.parts))

    def holding(self, name: str, value: float | Prior) -> "Specification":
        """The same model with one parameter fixed, or under another prior."""

        def held(part: Part) -> Part:
            own = name.removeprefix(part.prefix)
            return replace(
                part,
                effect=part.effect.holding(own, value),
                observation=part.observation.holding(own, value),
                loadings=part.loadings.holding(name, value),
            )

        components = [each.holding(name, value) for each in self.field.components]
        return Specification(tuple(map(held, self.parts))).with_components(components)

    def stated_by(self, parameters: Any) -> tuple["Specification", dict[str, float]]:
        """The model that a user's parameters state, and their values."""
        if not hasattr(parameters, "items"):
            raise InputError("parameters must be a dict from the summary's row names to numbers.")
        prefix = self.leader.prefix
        given = dict(parameters.items())
        own = {
            k.removeprefix(prefix): given.pop(k)
            for k in list(given)
            if f"{k}".startswith(prefix + "history.")
        }
        effect, numbers = self.leader.effect.stated_by(own)
        spec = self if effect is self.leader.effect else self.with_effect(effect)
        return spec, spec.complete(given | with_prefix(prefix, numbers))

    def complete(self, parameters: Mapping[str, Any]) -> dict[str, float]:
        """Check a user's parameter values, and add those that the model fixes."""
        grids = {
            part.prefix + part.effect.grid_name: part.effect.grid
            for part in self.parts
            if part.effect.grid_name
        }
        names = [*self.coefficient_names, *self.parameters, *grids, *self.mark_names]
        values = {name: each.centre for name, each in self.parameters.items() if not each.prior}
        values |= {held: grid[0] for held, grid in grids.items() if len(grid) == 1}
        values |= parameters
        _refuse_other_names(list(values), names)
        for held in grids:
            non_negative(held, values[held])
        values = {name: self.in_range(name, values[name]) for name in names}
        for part in self.parts:
            part.effect.validate(part.local(values))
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
