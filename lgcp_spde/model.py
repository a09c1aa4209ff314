"""The front door: a model that can be fitted, simulated and evaluated."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, generator, number
from lgcp_spde.assembly.build import assemble, with_levels
from lgcp_spde.assembly.compatibility import refuse_incompatible
from lgcp_spde.core.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.data.marks import Marks
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.rungs import open_components
from lgcp_spde.estimation.automatic.unfitted import for_likelihood, for_simulation
from lgcp_spde.estimation.fitting import IMPUTATIONS, Options, fit_table
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.latent.terms import LatentTerm, as_terms
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.observations.binned import BinnedCounts
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.events import Events
from lgcp_spde.plotting.maps import mesh_map
from lgcp_spde.plotting.plots import lay_out, map_size

MAX_EVENTS = 2_000_000


class Model:
    """log intensity = mean + offset + field + history, on a window.

    `mean` is a formula over x, y, t and `covariates`. Each covariate, and the `offset`, is a
    function of arrays (x, y, t), or a Grid, Regions or TimeSeries. The formula may have
    smooths, s(x), and random effects, iid(group).
    Leave out `field` or `history` to drop that term. A list of fields is their sum. `marks` models
    a value that each event carries, and `counts` takes the events in bins.

    >>> import numpy as np
    >>> model = Model(Window([(0, 0), (3, 0), (3, 3), (0, 3)]))
    >>> events = {"x": np.linspace(0, 3, 90), "y": np.ones(90)}
    >>> rate = np.exp(model.fit(events, method="ml").summary().loc["Intercept", "mean"])
    >>> print(f"{rate:.3f}")
    10.000
    """

    def __init__(
        self,
        window: Window,
        mean: str = "1",
        *,
        covariates: Mapping[str, Covariate] | None = None,
        offset: Covariate | None = None,
        field: LatentTerm | Sequence[LatentTerm] | None = None,
        history: Hawkes | None = None,
        marks: Marks | None = None,
        counts: Counts | None = None,
    ) -> None:
        if not isinstance(window, Window):
            raise InputError("Model needs a Window first: Model(Window(outline, time=(0, 1))).")
        for name, term, kind in (
            ("history", history, Hawkes),
            ("marks", marks, Marks),
            ("counts", counts, Counts),
        ):
            if not (term is None or isinstance(term, kind)):
                raise InputError(f"{name} must be {kind.__name__}(...) or None, not {term!r}.")
        self._field = as_terms(field)
        self._history = history
        observation = BinnedCounts(counts, window) if counts else Events()
        self._spec = assemble(
            window, mean, covariates, offset, self._field, history, marks, observation
        )
        self._spec.mean.check_scales()

    def _observed_as(self, observation: Observation) -> "Model":
        """The same process under another kind of observation: see docs/architecture.md."""
        other = copy(self)
        other._spec = replace(self._spec, observation=observation)
        refuse_incompatible(other._spec)
        return other

    def __repr__(self) -> str:
        terms = f"mean={self._spec.mean.written!r}, field={self.field}, history={self.history}"
        return f"Model({self.window}, {terms})"

    @property
    def window(self) -> Window:
        return self._spec.window

    @property
    def field(self) -> Any:
        """As it was given: None, one term, or a tuple of them."""
        return self._field[0] if len(self._field) == 1 else self._field or None

    @property
    def history(self) -> Hawkes | None:
        return self._history

    def fit(
        self,
        events: Any,
        method: str = "bayes",
        *,
        integration: str = "auto",
        resolution: int = 1,
        outside: str = "error",
        imputations: int = IMPUTATIONS,
        solver: str = "auto",
        progress: bool | None = None,
        seed: Seed = None,
        executor: Any = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Fit:
        """Fit to a table with x and y if the window has an outline, and t if it has a period.

        method: "bayes" integrates over the hyperparameters; "eb" holds them at their posterior
            mode; "ml" maximises the likelihood, without priors.
        integration: "auto" is accurate; "nodes" sums at the mesh nodes, to match other software.
        resolution: 2, 4 or 8 multiplies every resolution of the integral.
        outside: what to do with events outside the window: "error", "drop" or "history".
        imputations: how many draws of uncertain times to pool. Columns t_low and t_high give an
            interval for the time, and t_error a standard deviation.
        solver: "direct" is exact, "iterative" suits large fields, and "auto" picks by size.
        progress: None shows a progress bar on long fits, in a terminal.
        seed: for the integration over hyperparameters, and the iterative solver's probes. None
            gives the same result every time.
        executor: a concurrent.futures executor or a Dask client, to share out the recovery grid
            and the integration over hyperparameters.
        checkpoint: a folder from which the same call resumes if it is interrupted.
        """
        numerics = integration, resolution, outside, imputations, solver
        options = Options(method, *numerics, progress, seed, executor, checkpoint)
        fit = Fit(fit_table(self._spec, events, options))
        if not fit.converged:
            warnings.warn("The fit did not converge: see its checks().", FitWarning, stacklevel=2)
        return fit

    def log_likelihood(
        self,
        events: Any,
        parameters: Mapping[str, float],
        *,
        integration: str = "auto",
        resolution: int = 1,
        outside: str = "error",
        solver: str = "auto",
    ) -> float:
        """Σ log λ - ∫ λ at `parameters`, with any field integrated out by Laplace's method."""
        spec = with_levels(self._spec, events)
        values = spec.complete(parameters)
        catalogue = pipeline.read(spec, events, outside)
        pipeline.check_options(spec, integration, resolution, solver)
        spec = for_likelihood(spec.covering(catalogue.places, catalogue.times), catalogue, values)
        problem = pipeline.pose(spec, catalogue, integration, resolution, solver)
        with tidy_pools():
            return pipeline.log_likelihood(problem, values)

    def simulate(
        self,
        parameters: Mapping[str, float],
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
    ) -> pd.DataFrame:
        """Draw a field and then events. Raises ExplosionError rather than pass `max_events`.

        A model of counts gives a row for each bin.
        """
        values = self._spec.complete(parameters)
        budget = int(number("max_events", max_events, 0))
        spec = for_simulation(self._spec, values)
        table = spec.observation.simulate(spec, values, budget, generator(seed))
        return for_user(table if self.window.time else table.drop(columns="t"), self.window)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the window and any mesh that was given, and return the figure."""
        spec = self._spec
        unmade = [each for each in open_components(spec) if "mesh" in each.open_axes]
        spec = replace(spec, field=Field(tuple(k for k, _ in spec.field if k not in unmade)))
        return lay_out([partial(mesh_map, spec, np.zeros((0, 2)))], map_size(self.window), ax)
