"""The posterior of a model of measurements, at the rows of a table."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.points import Sites
from lgcp_spde.likelihoods.family import Family
from lgcp_spde.observations.measured.rows import of_model, of_rows

_AT_ONCE = 5_000_000  # values of the predictor
_SCORED = 400  # draws


@dataclass(frozen=True)
class TableDraws:
    """The model for some rows, with the `sites` at which they are measured."""

    part: Part
    sites: Sites
    draws: Draws

    @property
    def table(self) -> pd.DataFrame:
        return of_model(self.part).table

    def predictors(self, count: int | None = None) -> Iterator[Floats]:
        """What each row's likelihood reads, in each of the first `count` draws."""
        sites = self.sites
        draws = self.draws
        self.part.warn_of_doubts(sites.places, sites.times)
        projector = self.part.field.projector(sites.places, sites.times)
        count = min(count or len(draws), len(draws))
        batches = min(count * len(sites.times) // _AT_ONCE + 1, count)
        for some in np.array_split(np.arange(count), batches):
            eta = sites.design @ draws.coefficients[some].T + sites.offset[:, None]
            eta = eta + projector @ draws.field[:, some]
            yield from of_rows(sites, eta, self.part.observation.link).T

    def log_predictive(self, family: Family) -> Floats:
        """log E p(y | η) for each row, without its weight."""
        names = [each.name for each in self.part.observation.parameters]
        total = np.full(len(family.y), -np.inf)
        for number, eta in enumerate(self.predictors(_SCORED)):
            values = {name: self.draws.values[name][number] for name in names}
            total = logsumexp([total, family.log_density(eta, values)[0]], axis=0)
        return total - np.log(min(_SCORED, len(self.draws)))
