"""The front door: a model that can be fitted, simulated and evaluated."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from lgcp_spde._util.errors import DataWarning, FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, choice, generator, number, whole
from lgcp_spde.core.field import as_field
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue, make_catalogue, with_levels
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.times import describe_grid
from lgcp_spde.estimation.fingerprint import fingerprint
from lgcp_spde.estimation.imputation import solve_pooled
from lgcp_spde.estimation.marks import fit_marks
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.checks import MOST_REPEATS, tied_share
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.inference import evaluation
from lgcp_spde.inference import solve as fitting
from lgcp_spde.inference.problem import Problem
from lgcp_spde.inference.runtime import sizing
from lgcp_spde.inference.runtime.checkpoint import FolderJournal
from lgcp_spde.inference.runtime.work import Work, as_executor
from lgcp_spde.latent.matern import AR1, Matern
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import Mean
from lgcp_spde.observations import binning
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.misreadings import warn_of_misreadings
from lgcp_spde.plotting.maps import mesh_map
from lgcp_spde.plotting.plots import lay_out, map_size
from lgcp_spde.simulation import embedding as simulation

METHODS = ("bayes", "eb", "ml")
INTEGRATIONS = ("auto", "nodes")
MAX_EVENTS = 2_000_000
IMPUTATIONS = 8


class Model:
    """log intensity = mean + offset + field + history, on a window.

    `mean` is a formula over x, y, t and `covariates`. Each covariate, and the `offset`, is a
    function of arrays (x, y, t), or a Grid, Regions or TimeSeries.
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
        field: Matern | AR1 | Sequence[Matern | AR1] | None = None,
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
        own = Mean(window, mean, covariates, offset)
        of_marks = Mean(window, marks.formula, covariates, None) if marks else None
        self._spec = Specification(window, own, as_field(field), history, marks, of_marks, counts)
        self._spec.check()
        own.check_scales(self._spec.additive)

    def __repr__(self) -> str:
        terms = f"mean={self._spec.mean.formula!r}, field={self.field}, history={self.history}"
        return f"Model({self.window}, {terms})"

    @property
    def window(self) -> Window:
        return self._spec.window

    @property
    def field(self) -> Any:
        return self._spec.field

    @property
    def history(self) -> Hawkes | None:
        return self._spec.history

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
        choice("method", method, METHODS)
        rng, executor = generator(0 if seed is None else seed), as_executor(executor)
        probe_seed, count = int(rng.integers(2**62)), whole("imputations", imputations, 2, 1000)
        spec = with_levels(self._spec, events)
        catalogue = make_catalogue(spec, events, outside, np.random.default_rng(probe_seed))
        if not len(catalogue):
            raise InputError("There are no events in the window, so there is nothing to fit.")
        warn_of_misreadings(spec, events, catalogue)
        grid = len(self.history.recoveries) if self.history else 1
        rounds = 1 if method != "bayes" else 12 if self.history else 5
        evaluations = (
            grid * (len(self._spec.settings) + 4) * rounds * (1 if catalogue.stated is None else 4)
        )
        problem = _problem(
            spec, catalogue, integration, resolution, solver, evaluations, probe_seed
        )
        marks = fit_marks(spec, catalogue, method, rng) if spec.marks else None
        journal = None
        if checkpoint is not None:
            options = method, integration, resolution, outside, solver, probe_seed, count
            journal = FolderJournal(checkpoint, fingerprint(spec, catalogue, options))
        if self.history and (tied := tied_share(catalogue, self.window)) > MOST_REPEATS:
            warnings.warn(
                f"{tied:.0%} of events have tied times. Tied events do not act on each other, and "
                f"times on a grid look like inhibition. {describe_grid(catalogue.times)}",
                DataWarning,
                stacklevel=2,
            )
        bar = tqdm(
            disable=None if progress is None else not progress,
            delay=0 if progress else 2,
            bar_format="{desc}: {n} evaluations [{elapsed}]",
            leave=False,
        )

        def advance(stage: str) -> None:
            bar.set_description_str(f"Fitting, {stage}", refresh=False)
            bar.update()

        with bar, tidy_pools():
            arguments = problem, method, resolution, rng, Work(advance, journal, executor)
            exact = catalogue.stated is None
            solution = (
                fitting.solve(*arguments) if exact else solve_pooled(*arguments, count, marks)
            )
            fit = Fit(fitting.with_marks(solution, solution.marks or marks))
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
        values, catalogue = spec.complete(parameters), make_catalogue(spec, events, outside)
        problem = _problem(spec, catalogue, integration, resolution, solver, evaluations=1)
        with tidy_pools():
            return evaluation.log_likelihood(problem, values)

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
        values, budget = self._spec.complete(parameters), int(number("max_events", max_events, 0))
        events = simulation.simulate(self._spec, values, budget, generator(seed))
        table = (binning.aggregate if self._spec.counts else simulation.as_events)(
            self._spec, events
        )
        return for_user(table if self.window.time else table.drop(columns="t"), self.window)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the window and the mesh, and return the figure."""
        return lay_out([partial(mesh_map, self._spec, np.zeros((0, 2)))], map_size(self.window), ax)


def _problem(
    spec: Specification,
    catalogue: Catalogue,
    integration: str,
    resolution: int,
    solver: str,
    evaluations: int,
    probe_seed: int = 0,
) -> Problem:
    choice("integration", integration, INTEGRATIONS)
    if resolution not in (1, 2, 4, 8):
        raise InputError(f"resolution must be 1, 2, 4 or 8, not {resolution!r}.")
    at_nodes = integration == "nodes" and bool(spec.field)
    if at_nodes and (not isinstance(spec.field, Matern) or spec.additive or spec.counts):
        raise InputError(
            "integration='nodes' is only for single events, one Matern field and the log link. "
            "Use integration='auto'."
        )
    sizes = sizing.sizes_of(spec, len(catalogue.times), at_nodes, resolution)
    iterative = sizing.is_iterative(sizes, solver, evaluations)
    scouted = not (iterative or spec.additive) and sizing.worth_scouting(sizes)
    return Problem(spec, catalogue, at_nodes, resolution, iterative, scouted, probe_seed)
