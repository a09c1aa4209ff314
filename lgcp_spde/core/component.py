"""A latent component: a Gaussian vector, and the map from it to the predictor."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Tree, Values
from lgcp_spde.core.findings import Check, Curve
from lgcp_spde.core.precision import Precision
from lgcp_spde.core.term import Term
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.mesh import Mesh

#: The predictor without any effect, at places (n, 2) and times (n,).
LogBackground = Callable[[Floats, Floats], Floats]


class FieldGuess(NamedTuple):
    """A rough sd, range and rate of forgetting for the field, from which to start."""

    sigma: float
    range: float
    theta: float


class Subgrid(Protocol):
    """The clustering that a component has on scales finer than it can express."""

    def share(self, beta: Numbers, sigma: Numbers, eta: Numbers) -> Numbers:
        """The share that it accounts for, of the pairs of events under such a kernel."""

    def saved(self) -> Tree: ...


class Component(Term):
    """u ~ N(0, Q(θ)⁻¹), which adds A u to the predictor.

    A subclass sets `name`, `shape` and `parameters`, and defines `precision` (Q), `projector` (A)
    and `saved`. The rest have defaults.

    name: begins the names of its parameters, as in "field.range".
    shape: u as (node, knot), with the knot running fastest. Without knots it is (size, 1).
    mesh, knots: where A has kinks. The cells and steps of the integral are cut there.
    kronecker: promises that Q and A are both products over space and time, and that two unknowns
        that share a point are neighbours in Q. Alone, it can then have the iterative solver.
    has_subgrid: whether the real field goes on varying below the mesh: see `subgrid`.
    constants: values that a user may repeat among the parameters of a simulation.
    """

    name: str
    shape: tuple[int, int]
    mesh: Mesh | None = None
    knots: Floats = np.zeros(1)
    kronecker = False
    has_subgrid = False
    constants: Mapping[str, float] = {}

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @abstractmethod
    def precision(self) -> Precision:
        """A new object that computes Q."""

    @abstractmethod
    def projector(self, places: Floats, times: Floats) -> sparse.csr_matrix:
        """A, as (point, unknown), for places (point, 2) and times (point,)."""

    def factors(
        self, places: Floats, times: Floats, holders: Integers | None = None
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix] | None:
        """(place, node) and (time, knot) matrices whose Kronecker product is A on the grid of
        places by times, if there are such. Each has equally many entries in every row.

        `holders` names each place's triangle of the mesh, where that is known.
        """
        return None

    def start(self, guess: FieldGuess) -> dict[str, float]:
        """Starting values for the parameters."""
        return {each.name: each.centre for each in self.parameters}

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Numbers:
        """A bound on A u in each (cell, step), for simulation. This one holds if each row of A
        has positive weights that sum to 1 or less."""
        return vector.max(initial=0)

    def carried_from(self, earlier: Any, vector: Floats) -> Floats:
        """What is known of u, if this is `earlier.during(window)` and that had `vector`."""
        return vector

    def subgrid(
        self, values: Values, catalogue: Catalogue, log_background: LogBackground, delay: float
    ) -> Subgrid:
        """For a fit with these `values`, and for pairs of events at least `delay` apart."""
        raise NotImplementedError

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterable[Check]:
        """Whether the component can express a field with these `values`."""
        return ()

    def table(self) -> pd.DataFrame:
        """The columns node, x, y and t of `Fit.field`. The index is each row's place in u."""
        return pd.DataFrame({"node": np.arange(self.size), "x": np.nan, "y": np.nan, "t": np.nan})

    def axes(self) -> dict[str, Any]:
        """u's dimensions and further coordinates, as xarray takes them."""
        return {f"{self.name}_node": np.arange(self.size)}

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        """Its panels beside the maps, from the posterior mean and sd of u."""
        titles = f"Latent {self.name}", "node", "predictor", "mean"
        return [
            Curve(*titles, np.arange(float(self.size)), mean - 1.96 * sd, mean, mean + 1.96 * sd)
        ]
