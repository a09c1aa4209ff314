"""The front door: a model that can be fitted, simulated and evaluated."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, generator, number
from lgcp_spde.assembly.chosen import description_of, marks_of
from lgcp_spde.assembly.description import Description, observation_of
from lgcp_spde.assembly.marks import as_responses, model_of_marks, shown_name, with_own_levels
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.recording import Reading, Recording
from lgcp_spde.diagnostics.analysis import Analysis, PartAnalysis
from lgcp_spde.diagnostics.parts import Parts
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.levels import open_components
from lgcp_spde.estimation.automatic.unfitted import for_likelihood, for_simulation
from lgcp_spde.estimation.fitting import IMPUTATIONS, Options, fit_table
from lgcp_spde.estimation.pipeline import check_resolution
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.columns import as_table, for_user
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes
from lgcp_spde.latent.terms import LatentTerm, as_terms
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.events import Events
from lgcp_spde.observations.measured import rows
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.plotting.maps import mesh_map
from lgcp_spde.plotting.plots import lay_out, map_size
from lgcp_spde.recording.events import Recorded, as_recorded, for_places
from lgcp_spde.reporting import display

MAX_EVENTS = 2_000_000


class Model:
    """log intensity = mean + offset + field + history, on a window.

    Leave out `field` or `history` to drop that term. At most one of `counts`, `response` and
    `detection` says that the data are something other than all the events.

    Args:
        window: Where and when an event would have been recorded.
        mean: A formula over x, y, t and the covariates. It may have smooths, `s(x)`, and random
            effects, `iid(group)`. For a response, or counts in polygons, it may use the table's
            columns.
        covariates: By name, each a function of arrays (x, y, t), or a `Grid`, `Regions` or
            `TimeSeries`.
        offset: A known term of the same kind, such as the log of the effort. For a response it may
            name a column.
        field: A `Matern`, an `AR1`, a component of your own, or a list of them, which are summed.
        history: A `Hawkes`, for the effect of past events.
        marks: A `Marks`, to model a value that each event carries.
        counts: A `Counts`, if the events are counted in bins or polygons.
        response: A `Response`, if the data are measurements at sites.
        detection: A `Detection`, if some events were missed.
        recording: A `Recording`, to overrule how a fit reads the events' times, places and repeats.

    Examples:
        >>> square = ls.Window([(0, 0), (3, 0), (3, 3), (0, 3)])
        >>> nests = {"x": np.linspace(0, 3, 90), "y": np.ones(90)}
        >>> summary = ls.Model(square).fit(nests, method="ml").summary()
        >>> print(f"{np.exp(summary.loc['Intercept', 'mean']):.3f}")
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
        response: Response | None = None,
        detection: Detection | None = None,
        recording: Recording | None = None,
    ) -> None:
        if not isinstance(window, Window):
            raise InputError("Model needs a Window first: Model(Window(outline, time=(0, 1))).")
        for name, term, kind in (
            ("history", history, Hawkes),
            ("marks", marks, Marks),
            ("counts", counts, Counts),
            ("response", response, Response),
            ("detection", detection, Detection),
            ("recording", recording, Recording),
        ):
            if not (term is None or isinstance(term, kind)):
                raise InputError(f"{name} must be {kind.__name__}(...) or None, not {term!r}.")
        if counts:
            window = counts.completed(window)
        fields = as_terms(field)
        mark_model = model_of_marks(marks, window, covariates) if marks else None
        observation = observation_of(window, covariates, counts, response, detection)
        if mark_model and not isinstance(observation, Events):
            raise InputError("Marks need single events throughout the window. Leave them out.")
        if recording and (window.first_event or not observation.single_events):
            raise InputError(
                "recording is for single events throughout a window, and not for counts, "
                "responses, transects or first events. Leave it out."
            )
        terms = fields, history, None if mark_model else marks, observation
        description = Description(window, mean, covariates, offset, *terms)
        self._hold(description, recording or Recording(), marks, mark_model)

    def _hold(
        self,
        description: Description,
        recording: Recording,
        marks: Marks | None,
        mark_model: Description | None,
    ) -> None:
        self._description = description
        self._part = description.part
        self._field = description.field
        self._history = description.history
        self._recording = recording
        self._marks = marks
        self._mark_model = mark_model
        if mark_model:
            _ = mark_model.part  # for its errors

    @classmethod
    def _chosen_for(cls, own: PartAnalysis, shared: dict[str, Any] | None = None) -> "Model":
        """It reads events as that part's were read. `shared` is as for `description_of`."""
        model = cls.__new__(cls)
        found_delay = own.posterior.result.found_delay and not own.posterior.number
        description = description_of(own.part, found_delay, shared)
        model._hold(description, own.catalogue.reading.recording, description.marks, None)
        return model

    @classmethod
    def _chosen(cls, parts: Parts) -> "Model":
        """For `Fit.model`."""
        model = cls._chosen_for(parts.leader)
        if parts.marks and parts.term:
            of_marks = description_of(parts.marks.part)
            marks = marks_of(parts.term, of_marks)
            mark_model = model_of_marks(marks, model.window, of_marks.covariates)
            model._hold(model._description, model._recording, marks, mark_model)
        return model

    def _observed_as(self, observation: Observation) -> "Model":
        """The same process under another kind of observation: see docs/architecture.md."""
        other = copy(self)
        other._description = replace(self._description, observation=observation)
        other._part = other._description.part
        return other

    def _recorded(self, events: Any, rng: np.random.Generator) -> Recorded:
        observation = self._part.observation
        if not observation.single_events:
            return Recorded(events, observation.window_for(self.window, events), Reading())
        marks = self._marks.column if self._marks else None
        return as_recorded(events, self.window, self._recording, rng, marks)

    def _until(self, window: Window) -> "Model":
        """The same model on its window with a later end."""
        if window.time == self.window.time:
            return self
        other = copy(self)
        observation = self._description.observation.during(window)
        other._description = replace(self._description, window=window, observation=observation)
        if self._mark_model:
            other._mark_model = replace(self._mark_model, window=window)
        try:
            other._part = other._description.part
        except InputError as error:
            raise InputError(
                f"Events fall on the period's end, so it runs on to {window.period[1]:.7g}. {error}"
            ) from None
        return other

    def _alone(self) -> Description:
        if self._history and self._history.sources:
            raise InputError("A history with sources needs the models that they name, in a Joint.")
        return self._description

    def _of_marks(self, events: Any, outside: str) -> tuple[Marks, Part, pd.DataFrame]:
        """For marks that have a model of their own: the term with its levels, that model, and
        its table."""
        assert self._marks and self._mark_model
        table = rows.within(self.window, rows.placed(self.window, events), outside)
        marks = with_own_levels(self._marks, table)
        return marks, *self._mark_model.for_data(as_responses(marks, table), "drop")

    def __repr__(self) -> str:
        terms = f"mean={self._description.formula!r}, field={self.field}, history={self.history}"
        return f"Model({self.window}, {terms})"

    def _repr_html_(self) -> str:
        own = display.of_model(self._part, self._description.formula)
        marks = self._mark_model
        return own + (display.of_model(marks.part, marks.formula) if marks else "")

    @property
    def window(self) -> Window:
        return self._part.window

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
        """Estimate the parameters and any field.

        Args:
            events: A table with x and y if the window has an outline, and t if it has a period.
                Columns t_low and t_high give an interval for the time, and t_error a standard
                deviation. Dates, rounded times and places, and repeated rows are found unasked.
            method: "bayes" integrates over the hyperparameters. "eb" holds them at their posterior
                mode, which is quicker. "ml" maximises the likelihood, without priors.
            integration: "auto" is accurate. "nodes" sums at the mesh nodes, to match other
                software. Without a field or events there is no such sum, and it changes nothing.
            resolution: 2, 4 or 8 multiplies every resolution of the integral.
            outside: What to do with events outside the window: "error", "drop", or "history" to
                let them act on later events without being modelled.
            imputations: How many draws of uncertain times or places to pool.
            solver: "direct" is exact, "iterative" suits large fields, and "auto" picks by size.
                A model whose field does not vary in both space and time always gets "direct".
            progress: Whether to show the stage and the time left. None does so on long fits.
            seed: For the integration over hyperparameters, the iterative solver's probes and
                uncertain times. None gives the same result every time.
            executor: A concurrent.futures executor or a Dask client, to share out the delays and
                the integration over hyperparameters.
            checkpoint: A folder from which the same call resumes if it is interrupted.

        Returns:
            The fit. Read its `checks()` before you report anything from it.

        Examples:
            >>> model.fit(events, "eb").converged
            True
        """
        numerics = integration, resolution, outside, imputations, solver
        options = Options(method, *numerics, progress, seed, executor, checkpoint)
        check_resolution(resolution)
        events, window, reading = self._recorded(events, for_places(seed))
        model = self._until(window)
        data = model._alone().for_data(events, outside, resolution)
        marked = model._of_marks(events, outside) if self._mark_model else None
        result = fit_table(*data, options, reading)
        of_marks = None
        if marked:
            folder = None if checkpoint is None else Path(checkpoint) / "marks"
            own = Options(
                method, progress=progress, seed=seed, executor=executor, checkpoint=folder
            )
            of_marks = fit_table(*marked[1:], own), marked[0]
        fit = Fit(Parts(Analysis(result), of_marks), Model._chosen)
        warn_unless_converged(fit)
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
        """Σ log λ - ∫ λ at given parameters, with any field integrated out by Laplace's method.

        Args:
            events: A table, as for `fit`.
            parameters: Values by the names of the summary's rows. Fixed ones may be left out.
            integration: As for `fit`.
            resolution: As for `fit`.
            outside: As for `fit`.
            solver: As for `fit`.

        Returns:
            The log likelihood.

        Examples:
            >>> flat = ls.Model(window).log_likelihood(events, {"Intercept": 0.0})
            >>> print(round(flat))  # minus the window's volume
            -160
        """
        check_resolution(resolution)
        spec, table = self._alone().for_data(events, outside, resolution)
        options = integration, resolution, solver
        if not self._mark_model:
            return _log_likelihood(spec, table, parameters, outside, *options)
        marks, of_marks, own = self._of_marks(events, outside)
        values, for_marks = _split(parameters, marks, of_marks)
        total = _log_likelihood(of_marks, own, for_marks, outside, "auto", 1, "auto")
        return total + _log_likelihood(spec, table, values, outside, *options)

    def simulate(
        self,
        parameters: Mapping[str, float],
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
        sites: Any = None,
    ) -> pd.DataFrame:
        """Draw a field, and then data.

        Args:
            parameters: Values by the names of the summary's rows. Fixed ones may be left out.
            seed: None gives new data each time.
            max_events: The budget. Passing it raises `ExplosionError`, so that no catalogue is cut
                short.
            sites: Where to measure a response, or the polygons in which to count.

        Returns:
            A table of events, or of counts with a row for each bin, or the `sites` with a new
            column.

        Examples:
            >>> list(model.simulate(truth, seed=1))
            ['x', 'y', 't']
        """
        part = self._alone().for_sites(sites)
        budget = int(number("max_events", max_events, 0))
        rng = generator(seed)
        if not (self._marks and self._mark_model):
            return _simulate(part, parameters, budget, rng, sites)
        marks = self._marks
        own = {k: v for k, v in dict(parameters).items() if not k.startswith(("marks.", "marks["))}
        events = _simulate(part, own, budget, rng, None)
        of_marks = self._mark_model.for_sites(events)
        own = _split(parameters, marks, of_marks)[1]
        return marks.labelled(_simulate(of_marks, own, budget, rng, events))

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the window, and any mesh that was given.

        Args:
            ax: matplotlib axes to draw on.

        Returns:
            The figure.

        Examples:
            >>> model.plot().savefig("window.png")
        """
        part = self._part
        unmade = [
            each for each in open_components(Specification((part,))) if "mesh" in each.open_axes
        ]
        part = replace(part, field=Field(tuple(k for k, _ in part.field if k not in unmade)))
        return lay_out([partial(mesh_map, part, np.zeros((0, 2)))], map_size(self.window), ax)


def warn_unless_converged(fit: Fit) -> None:
    if not fit.converged:
        warnings.warn("The fit did not converge: see its checks().", FitWarning, stacklevel=3)


def _log_likelihood(
    part: Part,
    table: Any,
    parameters: Any,
    outside: str,
    integration: str,
    resolution: int,
    solver: str,
) -> float:
    stated, values = Specification((part,)).stated_by(parameters)
    part = stated.leader
    catalogue = part.read(table, outside)
    whole = Specification((part.covering(catalogue.places, catalogue.times),))
    pipeline.check_options(whole, integration, resolution, solver)
    whole = for_likelihood(whole, (catalogue,), values)
    problem = pipeline.pose(whole, (catalogue,), integration, resolution, solver)
    with tidy_pools():
        return pipeline.log_likelihood(problem, values)


def _simulate(
    part: Part, parameters: Any, budget: int, rng: np.random.Generator, sites: Any
) -> pd.DataFrame:
    whole, values = Specification((part,)).stated_by(parameters)
    part = for_simulation(whole, values).leader
    return as_simulated(part, part.observation.simulate(part, values, budget, rng), sites)


def as_simulated(part: Part, table: pd.DataFrame, sites: Any) -> pd.DataFrame:
    """In the user's terms. Any `sites` come back as they were given, with the new column."""
    if isinstance(part.observation, Responses):
        name = part.observation.response.column
        given = sites if isinstance(sites, pd.DataFrame) else as_table(sites, ["x", "y"], "sites")
        return given.assign(**{name: table[name].to_numpy()})
    return for_user(table if part.window.time else table.drop(columns="t"), part.window)


def _split(parameters: Any, marks: Marks, part: Part) -> tuple[Any, Any]:
    """The intensity's parameters, and those of the marks' own model under its own names."""
    names = {shown_name(marks, part, k): k for k in (*part.mean.names, *part.parameters)}
    given = dict(parameters)
    own = {name: given.pop(shown) for shown, name in names.items() if shown in given}
    needed = {*part.mean.names, *(name for name, each in part.parameters.items() if each.prior)}
    if missing := [shown for shown, name in names.items() if name in needed - set(own)]:
        raise InputError(f"parameters lacks {missing}.")
    return given, own
