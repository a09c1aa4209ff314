"""Metropolis proposals for uncertain times and places, and the terms that judge them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.component import LogBackground
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.cells import PlaceCells
from lgcp_spde.data.times import propose


@dataclass(frozen=True, eq=False)
class Offers:
    """An offer is a blind draw, so it is accepted by the ratio of the likelihoods alone.

    `log_background` is a draw of the fit's predictor, and `of_marks` of any marks' parameters.
    """

    spec: Specification
    catalogue: Catalogue
    log_background: LogBackground
    of_marks: Floats | None

    @cached_property
    def _cells(self) -> PlaceCells | None:
        rows = self.catalogue.cells
        return None if rows is None else PlaceCells(rows, self.spec.window)

    def of_times(self, times: Floats, rng: np.random.Generator) -> Floats:
        stated = self.catalogue.stated
        return times if stated is None else propose(stated, self.spec.window.period, rng)

    def of_places(self, places: Floats, rng: np.random.Generator) -> Floats:
        if self._cells is None:
            return places
        drawn, found = self._cells.draw(rng)
        return np.where(found[:, None], drawn, places)

    def log_rest(self, places: Floats, times: Floats) -> Floats:
        """The log density of each event's mark, and -inf where nothing could be seen."""
        spec = self.spec
        total = np.where(spec.window.in_gap(times), -np.inf, 0.0)
        if self.of_marks is None or not spec.marks or self.catalogue.marks is None:
            return total
        values = dict(zip(spec.mark_names, self.of_marks, strict=True))
        predictors = spec.mark_predictors(values, places, times)
        densities = spec.marks.log_density(self.catalogue.marks, *predictors)
        return total + np.nan_to_num(densities, nan=-1e9, neginf=-1e9)
