"""Components that are a structure in space times an AR(1) process in time."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.component import Component, FieldGuess
from lgcp_spde.core.findings import Check
from lgcp_spde.core.precision import Precision, PrecisionDerivative, PrecisionMatrix
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.fem import time_projector
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.ar1 import AR1Precision
from lgcp_spde.latent.spde import SpatialPrecision
from lgcp_spde.linalg.kronecker import KroneckerPattern, Product, row_products
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import PCRange, PCSigma, PCTime, Setting

_MOST_STEPS_AHEAD = 2000
_LEAST_STEPS = 2  # in a correlation time


class Separable(Component):
    """Its parameters are sigma, a range if it has several nodes, and theta if several knots.

    It is linear in time between the knots. `settings` holds the user's, by their short names.

    open_axes: those of "mesh" and "knots" that the data are to choose. Until then they are
        placeholders.
    budget: the most unknowns for that choice, if the user gave any.
    """

    kronecker = True
    open_axes: tuple[str, ...] = ()
    budget: int | None = None

    def __init__(
        self, name: str, nodes: int, knots: Floats, window: Window, settings: Mapping[str, Setting]
    ) -> None:
        self.name = name
        self.knots = knots
        self.shape = nodes, len(knots)
        self.window = window
        size = window.size
        duration = window.duration
        usual = [Parameter(f"{name}.sigma", PCSigma(2.0, 0.05), limits=log_limits(1e-4, 100))]
        if nodes > 1:
            limits = log_limits(1e-4 * size, 30 * size)
            usual.append(Parameter(f"{name}.range", PCRange(size / 20, 0.05), limits=limits))
        if len(knots) > 1:
            limits = log_limits(1e-4 / duration, 1e4 / duration)
            usual.append(Parameter(f"{name}.theta", PCTime(duration / 20, 0.05), limits=limits))
        self.parameters = tuple(each.given(settings.get(each.short_name)) for each in usual)

    @abstractmethod
    def _spatial_precision(self) -> SpatialPrecision: ...

    @abstractmethod
    def _spatial_projector(self, places: Floats, holders: Integers | None) -> sparse.csr_matrix: ...

    def on(self, mesh: Mesh | None, knots: Floats) -> "Separable":
        """The same field, with the same parameters, at another resolution."""
        other = copy(self)
        other.mesh = mesh
        other.knots = knots
        other.shape = len(mesh.nodes) if mesh else 1, len(knots)
        return other

    def scales(self, values: Values) -> tuple[Numbers, Numbers, Numbers]:
        """sigma, range and theta, with 1 for any that it lacks."""
        return (
            values[f"{self.name}.sigma"],
            values.get(f"{self.name}.range", 1.0),
            values.get(f"{self.name}.theta", 1.0),
        )

    def precision(self) -> Precision:
        return SeparablePrecision(self, self._spatial_precision(), AR1Precision(self.knots))

    def factors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        return self._spatial_projector(places, holders), time_projector(self.knots, times)

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        return row_products(*self.factors(places, times))

    def start(self, guess: FieldGuess) -> dict[str, float]:
        found = {}
        for each in self.parameters:
            found[each.name] = each.start(getattr(guess, each.short_name))
            if each.short_name == "range" and each.prior:  # a longer one cannot be factored
                found[each.name] = min(found[each.name], 30 * self.window.size)
        return found

    def derived(self, values: Values) -> dict[str, Numbers]:
        if len(self.knots) == 1:
            return {}
        return {f"{self.name}.correlation_time": 1 / values[f"{self.name}.theta"]}

    def _ceiling_at_nodes(self, vector: Floats, steps: Floats) -> Floats:
        """The most that each node reaches in each step, as (node, step)."""
        at_ends = vector.reshape(self.shape) @ time_projector(self.knots, steps).T
        return np.maximum(at_ends[:, 1:], at_ends[:, :-1])

    def during(self, window: Window) -> "Separable":
        """The knots go on at their last spacing."""
        other = copy(self)
        other.window = window
        if len(self.knots) > 1:
            other.knots = _knots_during(self.knots, *window.period)
            other.shape = self.shape[0], len(other.knots)
        return other

    def carried_from(self, earlier: Any, vector: Floats) -> Floats:
        """The values at the knots that both have, as (node, knot). They are the first ones here."""
        return vector.reshape(earlier.shape)[:, np.isin(earlier.knots, self.knots)]

    def _check_name(self, check: str) -> str:
        return check if self.name == "field" else f"{check}, {self.name}"

    def _step(self, catalogue: Catalogue) -> float:
        """The knots' spacing where most events are."""
        steps = np.diff(self.knots)[np.searchsorted(self.knots[1:-1], catalogue.times)]
        return float(np.quantile(steps, 0.75))

    def margins(self, values: Values, catalogue: Catalogue, cells: Cells) -> dict[str, float]:
        """For the mesh and the knots, the field's scale over the least that they can express."""
        if len(self.knots) == 1:
            return {}
        return {"knots": 1 / (_LEAST_STEPS * self._step(catalogue) * values[f"{self.name}.theta"])}

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        if len(self.knots) == 1:
            return
        step = self._step(catalogue)
        time = 1 / values[f"{self.name}.theta"]
        yield Check(
            self._check_name("knots against correlation time"),
            time >= _LEAST_STEPS * step,
            time / step,
            f"The correlation time, {time:.3g}, is {time / step:.3g} knot steps; it should be "
            f"{_LEAST_STEPS} or more.",
            f"Refit with knots={int(np.ceil(4 * step / time * (len(self.knots) - 1))) + 1}.",
        )

    def table(self) -> pd.DataFrame:
        """Knot by knot."""
        knot, node = np.divmod(np.arange(self.size), self.shape[0])
        x, y = self.mesh.nodes[node].T if self.mesh else (np.nan, np.nan)
        times = self.knots[knot] if len(self.knots) > 1 else np.nan
        return pd.DataFrame({"node": node, "x": x, "y": y, "t": times}, node * self.shape[1] + knot)

    def axes(self) -> dict[str, Any]:
        if len(self.knots) == 1:
            return {}
        return {"knot" if self.name == "field" else f"{self.name}_knot": self.knots}


class SeparablePrecision(Precision):
    """Q = Q_s ⊗ Q_t / σ². With n nodes and m knots, log|Q| = m log|Q_s / σ²| + n log|Q_t|."""

    def __init__(self, component: Separable, space: SpatialPrecision, time: AR1Precision) -> None:
        self._component = component
        self.space = space
        self.time = time
        self.pattern = KroneckerPattern(space.pattern, time.pattern)
        self.order = space.order

    def at(self, values: Values) -> PrecisionMatrix:
        """Q = σ⁻² Q_s ⊗ Q_t, so with n nodes and k knots

            log|Q| = k log|Q_s| + n log|Q_t| - 2 n k log σ

        The derivatives are in log σ, log range and log θ.
        """
        sigma, range_, theta = self._component.scales(values)
        nodes, knots = self.pattern.shape
        space = self.space.at(range_)
        time = self.time.at(theta)
        scale = sigma**-2
        scaled = scale * space.values
        derivatives = [PrecisionDerivative(-2 * scaled, time.values, -2.0 * nodes * knots)]
        if nodes > 1:
            by_range = knots * space.log_determinant_derivative
            derivatives.append(PrecisionDerivative(scale * space.derivative, time.values, by_range))
        if knots > 1:
            by_theta = nodes * time.log_determinant_derivative
            derivatives.append(PrecisionDerivative(scaled, time.derivative, by_theta))
        in_space = space.log_determinant + nodes * np.log(scale)
        log_determinant = knots * in_space + nodes * time.log_determinant
        matrix = Product(self.pattern, scaled, time.values)
        return PrecisionMatrix(matrix, log_determinant, derivatives)

    def solve(self, values: Values, vector: Floats) -> Floats:
        sigma, range_, theta = self._component.scales(values)
        in_space = self.space.solve(range_, vector.reshape(self.pattern.shape))
        return sigma**2 * (in_space @ self.time.correlation(theta)).ravel()

    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        sigma, range_, theta = self._component.scales(values)
        field = sigma * self.space.draw(range_, self.pattern.shape[1], rng)
        first = 1
        if known is not None:
            first = known.shape[1]
            field[:, :first] = known
        self.time.run(theta, field, first)
        return field.ravel()


def _knots_during(knots: Floats, start: float, end: float) -> Floats:
    last = knots[-1]
    step = knots[-1] - knots[-2]
    if (end - last) / step > _MOST_STEPS_AHEAD:
        raise InputError(
            f"The time {end:.7g} is over {_MOST_STEPS_AHEAD} knot steps past the last knot, "
            f"{last:.7g}. Check its unit, or ask for a nearer time."
        )
    knots = np.append(knots, last + step * np.arange(1, (end - last) / step + 2))
    first = max(int(np.searchsorted(knots, min(start, last), "right")) - 1, 0)
    return knots[first : max(int(np.searchsorted(knots, end - 1e-9 * step)), first + 1) + 1]
