"""Models that share fields, fitted as one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.threads import tidy_pools
from lgcp_spde._util.validation import Seed, generator, number
from lgcp_spde.assembly.joining import GivenLoadings, join, joined_catalogues
from lgcp_spde.core.fields.field import FieldPrecision
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.data.recording import Reading
from lgcp_spde.diagnostics.analysis import Analysis
from lgcp_spde.diagnostics.parts import Parts
from lgcp_spde.estimation import pipeline
from lgcp_spde.estimation.automatic.unfitted import for_likelihood, for_simulation
from lgcp_spde.estimation.fitting import IMPUTATIONS, Options, fit_data, read_table
from lgcp_spde.geometry.window import altered
from lgcp_spde.joint_fit import JointFit
from lgcp_spde.model import MAX_EVENTS, Model, as_simulated, warn_unless_converged
from lgcp_spde.observations.together import simulate_together
from lgcp_spde.recording.events import Recorded, for_places
from lgcp_spde.reporting.html import element


class Joint:
    """Several models that share fields, to be fitted together.

    A field object that two models hold is one field. It belongs to the first model that holds it,
    counting the leader first. The leader is the first model with a history, or else the first of
    events. Each other model multiplies the field by a loading, which is estimated.

    Args:
        models: A dict of name: `Model`.
        loadings: A number or a prior for any loading, as in `{"gas": {"field": 1.0}}`.

    Examples:
        >>> field = ls.Matern(mesh)
        >>> gas = ls.Model(window, field=field, response=ls.Response("flux", "normal"))
        >>> both = ls.Joint({"stars": ls.Model(window, field=field), "gas": gas})
    """

    def __init__(
        self, models: Mapping[str, Model], *, loadings: GivenLoadings | None = None
    ) -> None:
        if not (isinstance(models, Mapping) and len(models) > 1):
            raise InputError("Joint takes a dict of two or more name: Model.")
        for name, model in models.items():
            if not (isinstance(name, str) and name.isidentifier() and isinstance(model, Model)):
                raise InputError(
                    f"A Joint takes one plain word as the name of each Model; not {name!r}."
                )
            if name in ("history", "response", "detection"):
                raise InputError(f"{name!r} begins the names of other parameters. Choose another.")
            if model._marks:
                raise InputError(
                    f"{name!r} has marks. In a Joint, make them a Response of their own."
                )
        self._loadings = loadings or {}
        if not (
            isinstance(self._loadings, Mapping)
            and all(k in models and isinstance(v, Mapping) for k, v in self._loadings.items())
        ):
            raise InputError(
                "loadings must be a dict by model, of dicts by field: {'gas': {'field': 1}}."
            )
        self._models = dict(models)
        self._descriptions = {name: model._description for name, model in models.items()}
        parts = {name: model._part for name, model in models.items()}
        if all(len(parts[k].field) >= len(model._description.field) for k, model in models.items()):
            self._join(parts)  # for its errors

    @classmethod
    def _chosen(cls, parts: Parts) -> "Joint":
        """For `Fit.model`."""
        shared: dict[str, Any] = {}
        members = parts.entire.models
        loadings = {
            name: {k: each.setting for k, each in zip(own.fields, own.parameters, strict=True)}
            for name, own in ((name, each.part.loadings) for name, each in members.items())
        }
        models = {name: Model._chosen_for(each, shared) for name, each in members.items()}
        return cls(models, loadings=loadings)

    def __repr__(self) -> str:
        return f"Joint({self._models})"

    def _repr_html_(self) -> str:
        return "".join(element("h4", k) + model._repr_html_() for k, model in self._models.items())

    def _join(self, parts: Mapping[str, Part]) -> Specification:
        return join(self._descriptions, parts, self._loadings)

    def _read(
        self, data: Mapping[str, Recorded], outside: str, resolution: int, rng: np.random.Generator
    ) -> tuple[Specification, Catalogues]:
        """Models that were given one period keep one, if any of them has to run on."""
        parts = {}
        catalogues = {}
        descriptions = {}
        for name, model in self._models.items():
            window = model.window
            ends = [
                data[k].window.time for k, m in self._models.items() if m.window.time == window.time
            ]
            with _naming(name):
                description = model._until(
                    altered(window, time=window.time and max(ends))
                )._description
                own = description.for_data(data[name].table, outside, resolution)
                parts[name], catalogues[name] = read_table(*own, outside, rng, data[name].reading)
            descriptions[name] = description
        spec = join(descriptions, parts, self._loadings)
        return spec, joined_catalogues(spec, catalogues)

    def _recorded(self, data: Any, rng: np.random.Generator | None) -> dict[str, Recorded]:
        """Without `rng`, the tables are taken as they are."""
        if not (isinstance(data, Mapping) and set(data) == set(self._models)):
            raise InputError(f"Give a dict with a table for each model: {list(self._models)}.")
        tables = {}
        for name, model in self._models.items():
            with _naming(name):
                as_it_is = Recorded(data[name], model.window, Reading())
                tables[name] = model._recorded(data[name], rng) if rng else as_it_is
        return tables

    def fit(
        self,
        data: Mapping[str, Any],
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
    ) -> JointFit:
        """Estimate all the models' parameters and fields.

        Args:
            data: A dict with a table for each model, by its name.
            method: As for `Model.fit`.
            integration: As for `Model.fit`.
            resolution: As for `Model.fit`.
            outside: As for `Model.fit`.
            imputations: As for `Model.fit`.
            solver: As for `Model.fit`.
            progress: As for `Model.fit`.
            seed: As for `Model.fit`.
            executor: As for `Model.fit`.
            checkpoint: As for `Model.fit`.

        Returns:
            A fit whose tables have every model's rows. `fit[name]` is that of one model.

        Examples:
            >>> list(joint.fit(trees, "ml")["oak"].summary().index[:1])
            ['Intercept']
        """
        pipeline.check_resolution(resolution)
        numerics = integration, resolution, outside, imputations, solver
        options = Options(method, *numerics, progress, seed, executor, checkpoint)
        tables = self._recorded(data, for_places(seed))
        result = fit_data(partial(self._read, tables, outside, resolution), options)
        fit = JointFit(Parts(Analysis(result)), Joint._chosen)
        warn_unless_converged(fit)
        return fit

    def log_likelihood(
        self, data: Mapping[str, Any], parameters: Mapping[str, float], *, outside: str = "error"
    ) -> float:
        """The log likelihood at given parameters, with the fields integrated out by Laplace's
        method.

        Args:
            data: A dict with a table for each model.
            parameters: Values by the names of the summary's rows.
            outside: As for `Model.fit`.

        Returns:
            The log likelihood.

        Examples:
            >>> bool(joint.log_likelihood(trees, forest) < 0)
            True
        """
        spec, catalogues = self._read(
            self._recorded(data, None), outside, 1, np.random.default_rng(0)
        )
        spec, values = spec.stated_by(parameters)
        problem = pipeline.pose(for_likelihood(spec, catalogues, values), catalogues)
        with tidy_pools():
            return pipeline.log_likelihood(problem, values)

    def simulate(
        self,
        parameters: Mapping[str, float],
        seed: Seed = None,
        *,
        sites: Mapping[str, Any] | None = None,
        max_events: int = MAX_EVENTS,
    ) -> dict[str, pd.DataFrame]:
        """Draw the fields, and then every model's data.

        Args:
            parameters: Values by the names of the summary's rows.
            seed: None gives new data each time.
            sites: By the names of the models of measurements, where to measure.
            max_events: As for `Model.simulate`.

        Returns:
            A dict with a table for each model.

        Examples:
            >>> list(joint.simulate(forest, seed=1))
            ['oak', 'maple']
        """
        sites = {} if sites is None else sites
        if not (isinstance(sites, Mapping) and set(sites) <= set(self._models)):
            raise InputError(
                f"sites must be a dict of tables, by the names in {list(self._models)}."
            )
        spec = self._join(
            {k: each.for_sites(sites.get(k)) for k, each in self._descriptions.items()}
        )
        spec, values = spec.stated_by(parameters)
        spec = for_simulation(spec, values)
        rng = generator(seed)
        field = FieldPrecision(spec.field).draw(values, rng)
        tables = simulate_together(
            spec, values, field, int(number("max_events", max_events, 0)), rng
        )
        own = {part.name: part for part in spec.parts}
        return {k: as_simulated(own[k], tables[k], sites.get(k)) for k in self._models}


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {name!r}: {error}") from None
