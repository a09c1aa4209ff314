"""A latent component: a Gaussian vector, and the map from it to the predictor."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Tree, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.precision import Precision
from lgcp_spde.core.findings import Check, Curve, Marginals
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells, even_points
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.rules.refinement import refine_for_features
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.rule import Points, refine_for_mean, weighted_probes
from lgcp_spde.mean.variables import Variable
from lgcp_spde.parameters.hyperparameters import Parameter
from lgcp_spde.parameters.priors import Setting

_PROBES = 2**16  # with a quarter of these, regions with straight borders erred by 0.15 sd
_RANDOM_VECTORS = 4  # two regions may have nearly the same value in one, but seldom in four
Same = TypeVar("Same", bound="Component")
#: The predictor without any effect, at places (n, 2) and times (n,).
LogBackground = Callable[[Floats, Floats], Floats]


class FieldGuess(NamedTuple):
    """A rough sd, range and rate of forgetting for the field, from which to start."""

    sigma: float
    range: float
    theta: float


class Grain(NamedTuple):
    """`edge` is the mesh's typical edge where the data are, and `axes` are those left to them."""

    nodes: int
    knots: int
    edge: float
    graded: bool
    axes: tuple[str, ...]


class Shown(NamedTuple):
    """A term's effect at each row of `table`: `weights` u, plus `coefficients` times the mean's.

    new: numbers the levels that the fit has not seen, and is -1 in other rows. Each is drawn from
        the prior.
    doubts: warnings about these rows.
    """

    table: pd.DataFrame
    weights: sparse.csr_matrix | None
    coefficients: Floats | None = None
    new: Integers | None = None
    doubts: tuple[str, ...] = ()


class Subgrid(Protocol):
    """The clustering that a component has on scales finer than it can express."""

    def share(self, beta: Numbers, sigma: Numbers, eta: Numbers) -> Numbers:
        """The share that it accounts for, of the pairs of events under such a kernel."""

    def shares(self, distances: Floats, lags: Floats) -> Floats:
        """The same of the pairs at each separation, as (distance, lag)."""

    def saved(self) -> Tree: ...


class Component(Term):
    """u ~ N(0, Q(θ)⁻¹), which adds A u to the predictor.

    A subclass sets `name`, `shape` and `parameters`, and defines `precision` (Q) and `projector`
    (A). To be saved it also needs `saved` and `restored`. The rest have defaults.

    Attributes:
        name: It begins the names of its parameters, as in "field.range".
        shape: u as (node, knot), with the knot running fastest. Without knots it is (size, 1).
        mesh: Where A has kinks in space. The cells of the integral are cut there.
        knots: The same in time.
        kronecker: It promises that Q and A are both products over space and time, and that two
            unknowns that share a point are neighbours in Q. It can then have the iterative solver.
        has_subgrid: Whether the real field goes on varying below the mesh: see `subgrid`.
        in_mean: Whether it is a term of the formula, and so no part of the hidden field.
        land: Any barrier, in the window's plane, for its maps to shade.

    Examples:
        >>> from lgcp_spde.components import Component
        >>> class Strips(Component):  # the guide to writing a component has the whole of it
        ...     name = "strips"
    """

    name: str
    shape: tuple[int, int]
    mesh: Mesh | None = None
    knots: Floats = np.zeros(1)
    kronecker = False
    has_subgrid = False
    in_mean = False
    land: Any = None
    usual_names = False

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The covariates that A reads. The rule follows them, and a saved fit has their values."""
        return ()

    @property
    def separates(self) -> bool:
        """Whether `factors` gives any. This is for predicting memory."""
        return self.kronecker

    @abstractmethod
    def precision(self) -> Precision:
        """A new object that computes Q."""

    @abstractmethod
    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """A, as (point, unknown), for places (point, 2) and times (point,)."""

    def constraints(self) -> Any:
        """A matrix C with a row for each constraint C u = 0, or None if there are none."""
        return None

    @property
    def constraint_rows(self) -> Floats:
        """C as a dense array, which may have no rows."""
        given = self.constraints()
        if given is None:
            return np.zeros((0, self.size))
        return np.asarray(sparse.csr_matrix(given, dtype=float).toarray())

    def continued(self, end: float) -> "Component | None":
        """The component that reaches to the time `end`, past the fitted period: itself, or one
        with further unknowns after its own. None says that it does not know how it goes on."""
        return None

    def reaching(self, end: float, probes: tuple[Floats, Floats]) -> "Component":
        """As it is `continued`, with the same settings. If it is the same at all the times of the
        fitted period's `probes`, it need not say how."""
        longer = self.continued(end)
        if longer is not None:
            longer = copy(longer)
            longer.parameters = self.parameters
            return longer
        places, times = probes
        if (self.at_sites(places, times) != self.at_sites(places, times[::-1])).nnz:
            raise InputError(
                f"The component {self.name!r} changes with time, and does not say how it goes on "
                f"past the fitted period. Give {type(self).__name__} a method continued(end)."
            )
        return self

    def halved(self, axis: str, vector: Floats) -> "tuple[Component, Floats] | None":
        """A copy that is twice as fine in its "mesh" or its "knots", and `vector` on that copy. The
        checks try it. None says that there is nothing finer to try."""
        return None

    def refinement_advice(self, axis: str, cells: Cells, catalogue: Catalogue) -> str:
        """How a user gets the copy that is `halved`."""
        return f"Refit with a finer {axis}."

    def as_term(self) -> Any:
        """What a user would give a model as `field`, to get it with nothing left to choose."""
        return self

    def stated_in(self, formula: str) -> str:
        """The same for a term of the formula: that formula, with what was chosen written in."""
        return formula

    def grain(self, catalogue: Catalogue, cells: Cells) -> Grain | None:
        """Its resolution, if the data choose that."""
        return None

    def describe(self) -> str:
        """What it is, for the report, in words that can follow "Y is"."""
        return f"a Gaussian component of {self.size:,} unknowns"

    def describe_unfitted(self) -> str:
        """The same, before the data have chosen anything."""
        return self.describe()

    @property
    def arguments(self) -> str:
        """What follows its symbol in an equation, such as "(s, t)"."""
        return ""

    def methods(self) -> list[str]:
        """Sentences on its method, with their citations, for a paper."""
        return []

    def at_sites(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """A, for places that may also number their rows, which only variables need."""
        return self.projector(places if self.variables else places[:, :2], times)

    def factors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix] | None:
        """(place, node) and (time, knot) matrices whose Kronecker product is A on the grid of
        places by times, if there are such. Each has equally many entries in every row.

        `holders` names each place's triangle of its mesh, where that is known.
        """
        return None

    def start(self, guess: FieldGuess) -> dict[str, float]:
        """Starting values for the parameters."""
        return {each.name: each.centre for each in self.parameters}

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Numbers:
        """A bound on A u in each (cell, step), for simulation. This one holds if each row of A
        has positive weights that sum to 1 or less. A simulation that passes it raises it.

        The cells' holders are -1 unless they were cut from its own mesh.
        """
        return vector.max(initial=0)

    def refined(self, rule: Quadrature, window: Window, events: Points | None) -> Quadrature:
        """A rule that is fine enough for A, whatever u.

        An unknown that fell between the rule's points could rise under its events at no cost. So
        if no mesh, knots or variables say where A changes, the rule follows A u for some random u.
        """
        for variable in self.variables:
            rule = refine_for_mean(rule, variable, variable.probes, events)
        if self.variables or self.mesh or len(self.knots) > 1:
            return rule
        probes = even_points(window, _PROBES)
        places, times, weights = weighted_probes(probes, events)
        vectors = np.random.default_rng(0).standard_normal((self.size, _RANDOM_VECTORS))
        vectors /= np.std(self.at_sites(*probes) @ vectors) or 1.0
        return refine_for_features(
            rule, lambda *points: self.at_sites(*points) @ vectors, places, times, weights
        )

    def with_variables(self: Same, change: Callable[[Variable], Variable]) -> Same:
        """The same with each of its `variables` changed, or itself if none is."""
        return self

    def covering(self: Same, places: Floats, times: Floats) -> Same:
        """Itself, or a larger one if these points need more unknowns, as a new level does."""
        return self.with_variables(lambda variable: variable.covering(places, times))

    def during(self: Same, window: Window) -> Same:
        return self.with_variables(lambda variable: variable.during(window))

    def doubts(self, places: Floats, times: Floats) -> Iterable[str]:
        """Warnings about a prediction at these points."""
        return ()

    def renamed(self, names: Mapping[str, str]) -> "Component":
        """For a joint model, in which the components with these `names` have new ones. One
        that reads its parameters by fixed names must stay as it is."""
        return self

    def _renamed(self: Same, names: Mapping[str, str]) -> Same:
        def renamed(parameter: Parameter) -> Parameter:
            owner, _, short_name = parameter.name.rpartition(".")
            return replace(parameter, name=f"{names.get(owner, owner)}.{short_name}")

        other = copy(self)
        other.name = names.get(self.name, self.name)
        other.parameters = tuple(map(renamed, self.parameters))
        return other

    def carried_from(self, earlier: Any, vector: Floats) -> Floats:
        """What is known of u, if this is from `during` or `covering` of one that had `vector`."""
        return vector

    def subgrid(
        self, values: Values, catalogue: Catalogue, log_background: LogBackground, delay: float
    ) -> Subgrid:
        """For a fit with these `values`, and for pairs of events at least `delay` apart."""
        raise NotImplementedError

    def restored_subgrid(self, saved: Tree, delay: float) -> Subgrid:
        """From `Subgrid.saved`."""
        raise NotImplementedError

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterable[Check]:
        """Whether the component can express a field with these `values`."""
        return ()

    def fitted_checks(self, marginals: Marginals) -> Iterable[Check]:
        """Those that need more of the posterior than its mode."""
        return ()

    def checks_beside(self, other: "Component", marginals: Marginals) -> Iterable[Check]:
        """Whether the data can tell it from a later component of the same sum."""
        return ()

    def checks_of_level(self, mean: Floats, cells: Cells, unit: float) -> Iterable[Check]:
        """For a part's main field: whether it stands in for a trend. `unit` is a large change."""
        return ()

    @property
    def slope_on(self) -> str | None:
        """If it is a coefficient that varies, the expression that it multiplies."""
        return None if self.in_mean or len(self.variables) != 1 else self.variables[0].expression

    def surface(self, vector: Floats, places: Floats, times: Floats, alone: bool) -> Floats:
        """A u, as (place, time), for a map. If it is drawn `alone`, no covariate multiplies it."""
        columns = [self.projector(places, np.full(len(places), time)) @ vector for time in times]
        return np.column_stack(columns)

    def effect(self, at: Any) -> Shown:
        """For `Fit.effect`. This one gives each unknown, or those that `at` numbers."""
        nodes = np.arange(self.size) if at is None else np.ravel(at)
        if not np.isin(nodes, np.arange(self.size)).all():
            raise InputError(f"For {self.name}, at must be numbers from 0 to {self.size - 1}.")
        weights = sparse.identity(self.size, format="csr")[nodes.astype(int)]
        return Shown(pd.DataFrame({"node": nodes}), weights)

    def saved(self) -> Tree:
        raise InputError(
            f"{type(self).__name__} has no method saved(), so the fit cannot be saved or resumed. "
            "Give it saved() and restored()."
        )

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Mapping[str, Setting]) -> "Component":
        """From `saved`. `settings` has each parameter's value or prior, by its short name."""
        raise InputError(f"{cls.__name__} has no method restored(), so it cannot be loaded.")

    def table(self) -> pd.DataFrame:
        """The columns node, x, y and t of `Fit.field`. The index is each row's place in u."""
        return pd.DataFrame({"node": np.arange(self.size), "x": np.nan, "y": np.nan, "t": np.nan})

    def axes(self) -> dict[str, Any]:
        """u's dimensions and further coordinates, as xarray takes them."""
        return {f"{self.name}_node": np.arange(self.size)}

    def arrays(self) -> dict[str, tuple[list[str], Any]]:
        """Further arrays that it takes to draw u, each with its dimensions."""
        return {"triangles": (["triangle", "corner"], self.mesh.triangles)} if self.mesh else {}

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        """Its panels beside the maps, from the posterior mean and sd of u."""
        titles = f"Latent {self.name}", "node", "predictor", "mean"
        return [
            Curve(*titles, np.arange(float(self.size)), mean - 1.96 * sd, mean, mean + 1.96 * sd)
        ]
