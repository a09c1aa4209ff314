"""The component of `s(x)`: a penalised cubic spline, whose smoothness is estimated."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import in_unit
from lgcp_spde._util.validation import number
from lgcp_spde.core.fields.component import Shown
from lgcp_spde.core.findings import Check, Marginals
from lgcp_spde.core.neighbours import Change, Neighbour, Standing
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import SPLINES, refine
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.formula.base import Basis, FormulaComponent, indicators
from lgcp_spde.latent.formula.splines import Splines
from lgcp_spde.latent.formula.syntax import with_count
from lgcp_spde.linalg.kronecker import row_products
from lgcp_spde.mean.rule import Points, refine_for_mean
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.priors import Setting

_POINTS = 100
_MOST_POINTS = 2_000_000  # of a rule
_MOST_USED = 0.75  # of the free coefficients
_MOST_FOUND = 160  # splines in a curve; more would follow noise that a field should take
MOST_SPLINES = 5_000  # over all the curves, each of which has a dense prior


class Curves(NamedTuple):
    """For each curve: its prior's `structures`, the least, mean and largest of its variable as
    `spans`, and the `slopes` and `heights` (curve, coefficient) that give its straight line from
    the mean's coefficients."""

    structures: Floats
    spans: Floats
    slopes: Floats
    heights: Floats


class Smooth(FormulaComponent):
    """It is what bends: its straight line is in the mean. σ is its sd across the window.

    With `by`, each level has a curve of its own, and all have one σ. If it `finds_count`, its
    splines are doubled for as long as the data use most of them.
    """

    def __init__(
        self,
        name: str,
        variable: Variable,
        by: Variable | None,
        splines: Splines,
        curves: Curves,
        sigma: Setting,
        unit: float = 1.0,
        finds_count: bool = False,
    ) -> None:
        super().__init__(name, sigma, unit)
        self._finds_count = finds_count
        self.variable = variable
        self.by = by
        self.splines = splines
        self._curves = curves
        self.shape = len(curves.structures) * len(splines), 1

    @property
    def bases(self) -> list[Basis]:
        own = self.variable, len(self.splines), self.splines
        return [*([indicators(self.by)] if self.by else []), own]

    def structure(self) -> sparse.spmatrix:
        return sparse.block_diag(list(self._curves.structures), format="csr")

    def with_variables(self, change: Callable[[Variable], Variable]) -> "Smooth":
        variable, by = change(self.variable), self.by and change(self.by)
        if variable is self.variable and by is self.by:
            return self
        if by and self.by and by.levels != self.by.levels:
            raise InputError(
                f"{by.expression!r} has the level {(by.levels or [''])[-1]!r}, which was not found "
                f"across the window, and so has no curve in {self.name}. Merge it with another."
            )
        other = copy(self)
        other.variable = variable
        other.by = by
        vars(other).pop("_on_probes", None)
        return other

    def refined(self, rule: Quadrature, window: Window, events: Points | None) -> Quadrature:
        """A spline that fell between the points could rise under the events at no cost. So space
        and time are each doubled for as long as that changes the integral of any spline."""
        if self.by:
            rule = refine_for_mean(rule, self.by, self.by.probes, events)
        in_space = not self.variable.uniform and rule.cells.each > 1
        in_time = not (self.variable.steady or rule.timeless)
        axes = [(True, False)] * in_space + [(False, True)] * in_time
        masses = self._masses(rule)

        def finer(rule: Quadrature) -> Quadrature | None:
            nonlocal masses
            while axes:
                axis = axes.pop(0)
                if (halved := rule.halved(*axis)).size > _MOST_POINTS:
                    continue
                better = self._masses(halved)
                allowed = SPLINES.tolerance * np.maximum(better, better.mean() / 4)
                if (np.abs(masses - better) > allowed).any():
                    masses = better
                    axes.append(axis)
                    return halved
            return None

        return refine(rule, finer, SPLINES)

    def _masses(self, rule: Quadrature) -> Floats:
        """The integral of each spline, but for any gaps or ends of follow-up."""
        variable = self.variable
        weights: Floats = rule.cells.areas.repeat(rule.cells.each) / rule.cells.each
        if not variable.steady:
            weights = np.outer(weights.sum() if variable.uniform else weights, np.diff(rule.bins))
        values = variable(*variable.on_grid(rule.cells.points, rule.times))
        return self.splines(values).T @ weights.ravel()

    def doubts(self, places: Floats, times: Floats) -> Iterator[str]:
        if len(times):
            yield from self._beyond(self.variable(places, times))

    def _beyond(self, values: Floats) -> Iterator[str]:
        low, high = self.splines.breaks[[0, -1]]
        reach = np.abs(values - values.clip(low, high)).max()
        if not self.splines.cyclic and reach > 0.02 * (high - low):
            yield (
                f"{self.name} was fitted from {low:.6g} to {high:.6g}. Beyond that it goes on in a "
                "straight line, and its interval is too narrow."
            )

    def effect(self, at: Any) -> Shown:
        """The curve with its straight line, about its average over the window or the cycle."""
        spans = self._curves.spans
        if at is None:
            values = np.linspace(spans[:, 0], spans[:, 2], _POINTS, axis=1)
        else:
            unit = self.variable.window.time_unit
            given = np.ravel(in_unit(at, unit, "at") if self.variable.expression == "t" else at)
            numbers = [number("Each value of at", each) for each in given.tolist()]
            values = np.tile(numbers, (len(spans), 1))
        curve = np.repeat(np.arange(len(spans)), values.shape[1])
        values = values.ravel()
        table = pd.DataFrame({self.variable.expression: values})
        weights = self.splines(values)
        if self.by:
            table[self.by.expression] = np.array(self.by.levels)[curve]
            weights = row_products(indicators(self.by)[2](curve.astype(float)), weights)
        line = (values - spans[curve, 1])[:, None] * self._curves.slopes[curve]
        line += self._curves.heights[curve]
        return Shown(table, weights, line, doubts=tuple(self._beyond(values)))

    @property
    def _free(self) -> int:
        return len(self.splines) - (1 if self.splines.cyclic else 2)

    def _used(self, vector: Floats, sigma: float) -> float:
        """At the best σ, ûᵀ Q û is the effective number of coefficients that the data use."""
        bends = vector.reshape(len(self._curves.spans), -1)
        energies = np.einsum("ci,cij,cj->c", bends, self._curves.structures, bends)
        return float(energies.mean() / sigma**2)

    @property
    def open_choices(self) -> tuple[str, ...]:
        return ("splines",) * bool(self._finds_count and self.parameters[0].prior)

    def settled(self) -> "Smooth":
        other = copy(self)
        other._finds_count = False
        return other

    def stated_in(self, formula: str) -> str:
        return with_count(formula, self.name, len(self.splines))

    def neighbours(self, standing: Standing) -> Iterator[Neighbour]:
        count = len(self.splines)
        room = 2 * count <= _MOST_FOUND and 2 * self.size <= MOST_SPLINES
        used = self._used(standing.mean, standing.values[self.parameters[0].name])
        if self.open_choices and room and used > _MOST_USED * self._free:
            words = f"{2 * count} splines in {self.name}", f"{count} splines in {self.name}"
            yield Neighbour(f"splines of {self.name}", *words, self._doubled, needed=True)

    def _doubled(self) -> Change:
        values = self.variable(*self.variable.probes)
        codes = self.by(*self.by.probes) if self.by else np.zeros(len(values))
        period = self.splines.breaks[-1] if self.splines.cyclic else None
        other = copy(self)
        vars(other).pop("_on_probes", None)
        other.splines = Splines.over(values, 2 * len(self.splines), period)
        samples = [values[codes == code] for code in range(len(self._curves.spans))]
        other._curves = self._curves._replace(structures=other.splines.structures(samples))
        other.shape = 2 * self.size, 1
        return Change([other])

    def fitted_checks(self, marginals: Marginals) -> Iterator[Check]:
        """û is averaged over σ, so σ is too: at a vague one's mode, far too many would seem
        used."""
        (sigma,) = self.parameters
        if not sigma.prior:
            return
        used = self._used(marginals.mean, float(marginals.weights @ marginals.draws[sigma.name]))
        free = self._free
        yield Check(
            f"room to bend, {self.name}",
            used <= _MOST_USED * free,
            used,
            f"The curve uses about {used:.1f} of its {free} free coefficients.",
            f"It may be too stiff to follow the data. Refit with k={2 * len(self.splines)} in "
            "s(), or take the logarithm of a skewed variable.",
        )

    def axes(self) -> dict[str, Any]:
        return {f"{self.name}_coefficient": np.arange(self.size)}

    def saved(self) -> Tree:
        own = {"name": self.name, "variable": self.variable, "by": self.by, "unit": self.unit}
        return own | vars(self.splines) | self._curves._asdict()

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Mapping[str, Setting]) -> "Smooth":
        splines = Splines(saved["breaks"], saved["cyclic"])
        curves = Curves(*(saved[name] for name in Curves._fields))
        count = len(saved["by"].levels) if saved["by"] else 1
        if curves.structures.shape != (count, len(splines), len(splines)):
            raise ValueError("a smooth does not match its splines")
        variables = saved["variable"], saved["by"]
        return cls(saved["name"], *variables, splines, curves, settings["sigma"], saved["unit"])
