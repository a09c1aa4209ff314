"""A model as the user described it, and the model that it becomes for some data.

The formula of a model of measurements may use the columns of their table. So it can be assembled
only when that table is known.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.build import assemble
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.parts.part import Part
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.columns import COORDINATES
from lgcp_spde.geometry.window import Window
from lgcp_spde.history import Hawkes
from lgcp_spde.latent.formula.syntax import split_formula
from lgcp_spde.latent.terms import LatentTerm
from lgcp_spde.mean.covariates import Covariate
from lgcp_spde.mean.design import uses
from lgcp_spde.mean.variables import FormulaScope, Variable
from lgcp_spde.observations.binned import BinnedCounts
from lgcp_spde.observations.counts import Counts
from lgcp_spde.observations.detection.detection import Detection
from lgcp_spde.observations.detection.effort import Effort
from lgcp_spde.observations.detection.fading import FadingEvents
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.observations.events import Events
from lgcp_spde.observations.measured.regions import RegionCounts
from lgcp_spde.observations.measured.response import Response
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.observations.measured.rows import with_response


@dataclass(frozen=True, eq=False)
class Description:
    window: Window
    formula: str
    covariates: Mapping[str, Covariate] | None
    offset: Covariate | None
    field: tuple[LatentTerm, ...]
    history: Hawkes | None
    marks: Marks | None
    observation: Observation

    @property
    def measured(self) -> bool:
        return isinstance(self.observation, Responses)

    def _assemble(self, rows: Rows | None = None) -> Part:
        scope = FormulaScope(self.window, self.covariates, rows)
        terms = self.field, self.history, self.marks, self.observation
        part = assemble(scope, self.formula, self.offset, *terms)
        if self.observation.link != "identity":
            part.mean.check_scales()
        return part

    @cached_property
    def part(self) -> Part:
        """For measurements, it has only what needs no table, and serves for its errors."""
        if not (self.measured and isinstance(self.formula, str)):
            return self._assemble()
        split_formula(self.formula)
        varying = any(getattr(each, "by", None) for each in self.field)
        offset = None if isinstance(self.offset, str) else self.offset
        field = () if varying else self.field
        return replace(self, formula="1", offset=offset, field=field)._assemble()

    def for_data(self, data: Any, outside: str, resolution: int = 1) -> tuple[Part, Any]:
        """The model, and the table that its observation reads."""
        if not isinstance(self.observation, Responses):
            return replace(self.part, marks=self.part.marks.for_events(data)), data
        if isinstance(data, pd.DataFrame):  # a row with no response need have no place either
            data = with_response(data, self.observation.response.column)
        table = self.observation.placed(self.window, data, outside)
        if table.empty:
            raise InputError("There are no rows in the window, so there is nothing to fit.")
        window, rows = self._rows_of(table.sort_values("t", kind="stable"), True)
        observation = self.observation.for_table(rows.table, resolution)
        return replace(self, window=window, observation=observation)._assemble(rows), rows.table

    def for_sites(self, sites: Any) -> Part:
        """For a simulation, whose `sites` have no responses yet."""
        if not isinstance(self.observation, Responses):
            if sites is not None:
                raise InputError("sites is for a model of a Response, or of counts in regions.")
            return self.part
        if sites is None:
            raise InputError("Give sites: a table of where to measure, with any covariates.")
        table = self.observation.placed(self.window, sites, "error")
        window, rows = self._rows_of(table, False)
        return replace(self, window=window)._assemble(rows)

    def _rows_of(self, table: pd.DataFrame, with_responses: bool) -> tuple[Window, Rows]:
        assert isinstance(self.observation, Responses)
        texts = [self.formula, *(getattr(each, "by", None) or "" for each in self.field)]
        taken = {*COORDINATES, *(self.covariates or ())}
        names = [
            name
            for name in table.columns
            if isinstance(name, str) and name not in taken and any(uses(k, name) for k in texts)
        ]
        response = self.observation.response.column
        if response in names:
            raise InputError(f"{response!r} is the response, so it cannot be in the formula too.")
        names += [str(self.offset)] * isinstance(self.offset, str) + [response] * with_responses
        return self.observation.rows_of(self.window, table, list(dict.fromkeys(names)))


def observation_of(
    window: Window,
    covariates: Mapping[str, Covariate] | None,
    counts: Counts | None,
    response: Response | None,
    detection: Detection | None,
) -> Observation:
    if sum(map(bool, (counts, response, detection))) > 1:
        raise InputError("Give at most one of counts, response and detection.")
    if counts:
        return RegionCounts(counts) if counts.region else BinnedCounts(counts, window)
    if response:
        return Responses(response)
    if detection is None:
        return Events()
    if detection.effort is None:
        return FadingEvents.of(detection, Variable(window, detection.distance, covariates))
    if not window.spatial:
        raise InputError("A survey's effort needs a window with an outline.")
    return SurveyedEvents(detection, Effort.on(detection.effort, window))
