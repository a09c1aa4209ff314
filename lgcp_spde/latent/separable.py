"""Components that are a structure in space times a Markov process in time."""

from abc import abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Component, FieldGuess, Grain, Shown
from lgcp_spde.core.fields.precision import Precision, PrecisionDerivative, PrecisionMatrix
from lgcp_spde.core.findings import Check, Marginals
from lgcp_spde.core.neighbours import Neighbour, Standing
from lgcp_spde.core.points import on_grid
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells, edge_at
from lgcp_spde.geometry.columns import coordinates, for_user
from lgcp_spde.geometry.mesh import Mesh, halved
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.dynamics import DYNAMICS, Dynamics
from lgcp_spde.latent.spde import Shape, SpatialPrecision
from lgcp_spde.linalg.kronecker import KroneckerPattern, Product, row_products
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import PCRange, PCSigma, PCTime, Setting

_MOST_STEPS_AHEAD = 2000
_APART = 2.0  # the ratio of two scales, under which the fields are much alike
_LEAST_STEPS = 2  # in a correlation time
_AT_A_KNOT = 0.01  # of a step
Settings = Mapping[str, Setting | Parameter]


class Level(NamedTuple):
    """About so many `nodes` were asked for inside the window, and the `fewest` at the start."""

    nodes: float = 0.0
    fewest: float = 0.0
    graded: bool = False
    at_sites: bool = False


class Separable(Component):
    """Its parameters are sigma, a range if it has several nodes, and theta if it changes at a rate.

    `settings` holds the user's, by their short names. One that is a `Parameter` is another field's.

    dynamics: names the way that it changes in time.
    by: a covariate that multiplies it.
    unit: that covariate's typical size, over the size of a large change in the predictor.
    offers: by the name of each choice that it leaves to the data, what offers its neighbours.
        Until "mesh" and "knots" are chosen, they are placeholders.
    level: how its mesh was made, if the data chose it.
    added_to: the name of the field beside which a search added it, if it did.
    budget: the most unknowns for that choice, if the user gave any.
    rank: its place among the fields of a sum, from 0 for the coarsest. It sets where the search
        starts, and so which field takes which scale.
    """

    usual_names = True
    offers: Mapping[str, Callable[[Any, Standing], Iterable[Neighbour]]] = {}
    level = Level()
    added_to = ""
    budget: int | None = None
    rank: int | None = None

    def __init__(
        self,
        name: str,
        nodes: int,
        knots: Floats,
        window: Window,
        settings: Settings,
        dynamics: str = "ar1",
        by: Variable | None = None,
        unit: float = 1.0,
    ) -> None:
        self.name = name
        self.knots = knots
        self.shape = nodes, len(knots)
        self.window = window
        self.dynamics = dynamics
        self.by = by
        self.unit = unit
        size = window.size
        duration = window.duration
        limits = log_limits(1e-4 / unit, 100 / unit)
        usual = [Parameter(f"{name}.sigma", PCSigma(2.0 / unit, 0.05), limits=limits)]
        if nodes > 1:
            limits = log_limits(1e-4 * size, 30 * size)
            usual.append(Parameter(f"{name}.range", PCRange(size / 20, 0.05), limits=limits))
        if len(knots) > 1 and DYNAMICS[dynamics].has_rate:
            limits = log_limits(1e-4 / duration, 1e4 / duration)
            usual.append(Parameter(f"{name}.theta", PCTime(duration / 20, 0.05), limits=limits))
        self.parameters = tuple(with_setting(each, settings) for each in usual)

    @property
    def named(self) -> dict[str, Parameter]:
        """Its parameters, by their short names."""
        return {each.short_name: each for each in self.parameters}

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.by,) if self.by else ()

    @property
    def kronecker(self) -> bool:  # type: ignore[override]
        return self.by is None or self.by.steady or self.by.uniform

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

    def halved(self, axis: str, vector: Floats) -> tuple["Separable", Floats] | None:
        """Only if that axis was given, and stands for a field that varies below it."""
        mesh = self.mesh
        knots = self.knots
        if axis in self.open_axes or (mesh and not self.has_subgrid):
            return None
        if axis == "mesh" and mesh:
            mesh = halved(mesh)
        elif axis == "knots" and "theta" in self.named:
            knots = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
        else:
            return None
        space, time = self.basis(mesh.nodes if mesh else np.zeros((1, 2)), knots)
        return self.on(mesh, knots), (space @ vector.reshape(self.shape) @ time.T).ravel()

    def refinement_advice(self, axis: str, cells: Cells, catalogue: Catalogue) -> str:
        return f"Use knots='auto', or refit with knots={2 * len(self.knots) - 1}."

    @property
    def open_choices(self) -> tuple[str, ...]:
        return tuple(self.offers)

    @property
    def open_axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in ("mesh", "knots") if axis in self.offers)

    def neighbours(self, standing: Standing) -> Iterator[Neighbour]:
        for offer in self.offers.values():
            yield from offer(self, standing)

    def leaving(self, choices: Container[str]) -> "Separable":
        """With only those of its choices left to the data."""
        other = copy(self)
        other.offers = {name: offer for name, offer in self.offers.items() if name in choices}
        return other

    def settled(self) -> "Separable":
        return self.leaving(())

    def grain(self, catalogue: Catalogue, cells: Cells) -> Grain | None:
        if not self.open_axes:
            return None
        edge = edge_at(self.mesh, cells, catalogue.places) if self.mesh else np.nan
        return Grain(*self.shape, edge, self.level.graded, self.open_axes)

    @property
    def lenders(self) -> dict[str, str]:
        """The field that lends each parameter that it borrows, by their short names."""
        return {k.short_name: k.name.rpartition(".")[0] for k in self.parameters if k.borrowed}

    def _as_arguments(self) -> dict[str, Any]:
        """Those that `Matern` and `AR1` have in common. A name with a dot is a joint model's
        own."""
        lenders = {short: name.rpartition(".")[2] for short, name in self.lenders.items()}
        shorts = [short for short in ("sigma", "range", "theta") if short in self.named]
        return {short: lenders.get(short, self.named[short].setting) for short in shorts} | {
            "knots": self.knots if len(self.knots) > 1 else None,
            "name": None if "." in self.name else self.name,
            "dynamics": self.dynamics,
            "by": self.by and self.by.expression,
        }

    def scales(self, values: Values) -> tuple[Numbers, Numbers, Numbers]:
        """sigma, range and theta, with 1 for any that it lacks."""
        own = {short: values[each.name] for short, each in self.named.items()}
        return own["sigma"], own.get("range", 1.0), own.get("theta", 1.0)

    def spatial_shape(self, values: Values) -> Shape:
        return ()

    def precision(self) -> Precision:
        in_time = DYNAMICS[self.dynamics](self.knots)
        return SeparablePrecision(self, self._spatial_precision(), in_time)

    def basis(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """The `factors` of the field itself, before any covariate multiplies it."""
        in_time = DYNAMICS[self.dynamics].projector(self.knots, times)
        return self._spatial_projector(places[:, :2], holders), in_time

    def factors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix] | None:
        if not self.kronecker:
            return None
        in_space, in_time = self.basis(places, times, holders)
        if self.by:
            values = self.by(*self.by.on_grid(places, times))
            _scale_rows(in_space if self.by.steady else in_time, values)
        return in_space, in_time

    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        matrix = row_products(*self.basis(places, times))
        if self.by:
            _scale_rows(matrix, self.by(places, times))
        return matrix

    def start(self, guess: FieldGuess) -> dict[str, float]:
        guesses = guess._asdict() | {"sigma": guess.sigma / self.unit}
        own = [each for each in self.parameters if each.short_name in guesses and not each.borrowed]
        found = {}
        for each in own:
            found[each.name] = each.start(guesses[each.short_name])
            if each.short_name == "range" and each.prior:  # a longer one cannot be factored
                found[each.name] = min(found[each.name], 30 * self.window.size)
        return found

    def derived(self, values: Values) -> dict[str, Numbers]:
        """A walk's step_sd is that of its change over one unit of time."""
        if "theta" not in self.named:
            return {}
        sigma, _, theta = self.scales(values)
        if DYNAMICS[self.dynamics].stationary:
            return {f"{self.name}.correlation_time": 1 / theta}
        return {f"{self.name}.step_sd": sigma * np.sqrt(2 * theta)}

    def _ceiling_at_nodes(self, vector: Floats, steps: Floats) -> Floats:
        """The most that the field can add about each node in each step, as (node, step)."""
        in_time = DYNAMICS[self.dynamics].projector(self.knots, steps)
        at_ends = vector.reshape(self.shape) @ in_time.T
        if self.by:
            low, high = self.by.bounds
            at_ends = np.maximum(low * at_ends, high * at_ends)
        return np.maximum(at_ends[:, 1:], at_ends[:, :-1])

    def with_variables(self, change: Callable[[Variable], Variable]) -> "Separable":
        if self.by is None or (by := change(self.by)) is self.by:
            return self
        other = copy(self)
        other.by = by
        return other

    def continued(self, end: float) -> "Separable":
        """Itself, since `during` adds any knots."""
        return self

    def during(self, window: Window) -> "Separable":
        """The knots go on at their last spacing."""
        other = copy(super().during(window))
        other.window = window
        if len(self.knots) > 1:
            start, end = window.period
            start = start if DYNAMICS[self.dynamics].stationary else self.knots[0]
            other.knots = _knots_during(self.knots, start, end)
            other.shape = self.shape[0], len(other.knots)
        return other

    def renamed(self, names: Mapping[str, str]) -> "Separable":
        return self._renamed(names)

    def carried_from(self, earlier: Any, vector: Floats) -> Floats:
        """The values at the knots that both have, as (node, knot). They are the first ones here."""
        return vector.reshape(earlier.shape)[:, np.isin(earlier.knots, self.knots)]

    @abstractmethod
    def _in_space(self, open_axes: tuple[str, ...]) -> str:
        """Its kind and its mesh, in words. The data are yet to choose the `open_axes`."""

    def _in_words(self, open_axes: tuple[str, ...]) -> str:
        text = self._in_space(open_axes)
        if len(self.knots) == 1:
            return f"{text}, and constant in time" if self.window.time else text
        knots = f"{len(self.knots):,} knots"
        if "knots" in open_axes:
            knots = "knots that the fit will choose"
        return f"{text}, and {DYNAMICS[self.dynamics].in_words} at {knots}"

    def describe(self) -> str:
        return self._in_words(())

    def describe_unfitted(self) -> str:
        return self._in_words(self.open_axes)

    @property
    def arguments(self) -> str:
        axes = {"s": self.mesh is not None, "t": len(self.knots) > 1}
        return f"({', '.join(symbol for symbol, varies in axes.items() if varies)})"

    def _check_name(self, check: str) -> str:
        return check if self.name == "field" else f"{check}, {self.name}"

    def _step(self, catalogue: Catalogue) -> float:
        """The knots' spacing where most events are."""
        steps = np.diff(self.knots)[np.searchsorted(self.knots[1:-1], catalogue.times)]
        return float(np.quantile(steps, 0.75))

    def is_exact_in_time(self, catalogue: Catalogue) -> bool:
        """Whether every measurement was made at a knot, so that more knots would change nothing."""
        if catalogue.responses is None or len(self.knots) == 1:
            return False
        positions = np.interp(catalogue.times, self.knots, np.arange(len(self.knots)))
        return bool(np.abs(positions - positions.round()).max() < _AT_A_KNOT)

    def margins(self, values: Values, catalogue: Catalogue, cells: Cells) -> dict[str, float]:
        """For the mesh and the knots, the field's scale over the least that they can express."""
        if "theta" not in self.named or self.is_exact_in_time(catalogue):
            return {}
        return {"knots": 1 / (_LEAST_STEPS * self._step(catalogue) * self.scales(values)[2])}

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        if "theta" not in self.named or self.is_exact_in_time(catalogue):
            return
        step = self._step(catalogue)
        time = 1 / self.scales(values)[2]
        yield Check(
            self._check_name("knots against correlation time"),
            time >= _LEAST_STEPS * step,
            time / step,
            f"The correlation time, {time:.3g}, is {time / step:.3g} knot steps; it should be "
            f"{_LEAST_STEPS} or more.",
            f"Refit with knots={int(np.ceil(4 * step / time * (len(self.knots) - 1))) + 1}.",
        )

    def checks_beside(self, other: Component, marginals: Marginals) -> Iterator[Check]:
        """Two fields of one kind differ only in their scales, so those must clearly differ."""
        if not isinstance(other, Separable) or self.dynamics == "independent":
            return
        if (list(self.named), self.dynamics, self.by) != (
            list(other.named),
            other.dynamics,
            other.by,
        ):
            return
        sureness = 0.5
        for short in set(self.named) & {"range", "theta"}:
            first, second = (marginals.draws[each.named[short].name] for each in (self, other))
            for ratios in (first / second, second / first):
                sureness = max(sureness, float(marginals.weights @ (ratios > _APART)))
        yield Check(
            f"fields apart, {self.name} and {other.name}",
            sureness >= 0.95,
            sureness,
            f"Their scales {'' if sureness >= 0.95 else 'do not clearly '}differ by a factor of "
            f"{_APART:g} or more.",
            "The data cannot say which field is which, so only their sum is measured. Drop one, "
            "or fix their scales.",
        )

    def surface(self, vector: Floats, places: Floats, times: Floats, alone: bool) -> Floats:
        if self.by and not alone:
            return super().surface(vector, places, times, alone)
        return on_grid(*self.basis(places, times), vector)

    def effect(self, at: Any) -> Shown:
        """The field itself at a table of points, before any covariate multiplies it."""
        if at is None:
            raise InputError(f"Give the points at which to read {self.name}, or use field().")
        timed = len(self.knots) > 1
        places, times, rows = coordinates(at, timed, "points", self.window)
        if timed and not (self.knots[0] <= times.min() and times.max() <= self.knots[-1]):
            raise InputError("The points' times must lie in the window's period.")
        table = pd.DataFrame(places, rows, ["x", "y"])
        table = for_user(table.assign(t=times) if timed else table, self.window)
        return Shown(table, row_products(*self.basis(places, times)))

    def saved(self) -> Tree:
        own = {"name": self.name, "knots": self.knots, "dynamics": self.dynamics}
        return own | {"by": self.by, "unit": self.unit, "borrowed": self.lenders}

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

    def __init__(self, component: Separable, space: SpatialPrecision, time: Dynamics) -> None:
        self._component = component
        self.space = space
        self.time = time
        self.pattern = KroneckerPattern(space.pattern, time.pattern)

    @property
    def order(self) -> Integers:  # type: ignore[override]
        return self.space.order

    def at(self, values: Values) -> PrecisionMatrix:
        """The derivatives are in log σ, log range, log θ, and then the rest of the shape."""
        sigma, _, theta = self._component.scales(values)
        nodes, knots = self.pattern.shape
        space = self.space.at(self._component.spatial_shape(values))
        time = self.time.at(theta)
        scale = sigma**-2
        scaled = scale * space.values
        by_sigma = PrecisionDerivative(-2 * scaled, time.values, -2.0 * nodes * knots)
        by_shape = [
            PrecisionDerivative(scale * change, time.values, knots * log)
            for change, log in space.derivatives
        ]
        by_theta = [
            PrecisionDerivative(scaled, change, nodes * log) for change, log in time.derivatives
        ]
        in_space = space.log_determinant + nodes * np.log(scale)
        log_determinant = knots * in_space + nodes * time.log_determinant
        derivatives = [by_sigma, *by_shape[:1], *by_theta, *by_shape[1:]]
        matrix = Product(self.pattern, scaled, time.values)
        return PrecisionMatrix(matrix, log_determinant, derivatives)

    def solve(self, values: Values, vector: Floats) -> Floats:
        sigma, _, theta = self._component.scales(values)
        shape = self._component.spatial_shape(values)
        in_space = self.space.solve(shape, vector.reshape(self.pattern.shape))
        return sigma**2 * (in_space @ self.time.covariance(theta)).ravel()

    def draw(self, values: Values, rng: np.random.Generator, known: Floats | None = None) -> Floats:
        sigma, _, theta = self._component.scales(values)
        shape = self._component.spatial_shape(values)
        field = sigma * self.space.draw(shape, self.pattern.shape[1], rng)
        first = 1
        if known is not None:
            first = known.shape[1]
            field[:, :first] = known
        self.time.run(theta, field, first)
        return field.ravel()


def with_setting(parameter: Parameter, settings: Settings) -> Parameter:
    setting = settings.get(parameter.short_name)
    if isinstance(setting, Parameter):
        return replace(setting, borrowed=True)
    return parameter.given(setting)


def _scale_rows(matrix: sparse.csr_matrix, values: Floats) -> None:
    """In place, so that entries that become 0 are kept."""
    matrix.data *= np.repeat(values, np.diff(matrix.indptr))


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
