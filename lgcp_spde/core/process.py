"""What happens in the world, whether or not it is observed."""

import warnings
from dataclasses import dataclass

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde._util.errors import DataWarning
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.data.marks import Marks
from lgcp_spde.mean.design import Mean


@dataclass(frozen=True, eq=False)
class Process(Predictor):
    """The predictor, the `effect` of past events, and any `marks` with their formula."""

    effect: Effect
    marks: Marks | None
    mark_mean: Mean | None

    @property
    def has_allowance(self) -> bool:
        """Whether the effect allows for what the field does below its mesh."""
        return self.field.has_subgrid and self.effect.allows_for_subgrid

    @property
    def mark_names(self) -> list[str]:
        """Those of the marks' parameters."""
        return self.marks.names(self.mark_mean.names) if self.marks and self.mark_mean else []

    def mark_predictors(
        self, values: Values, places: Floats, times: Floats
    ) -> tuple[Floats, float]:
        """The marks' linear predictors, as (predictor, point), and their sd or shape."""
        assert self.marks and self.mark_mean
        terms = self.mark_mean.names
        rows = [[values[prefix + term] for term in terms] for prefix in self.marks.prefixes]
        extra = values[self.marks.extra] if self.marks.extra else 0.0
        return np.array(rows) @ self.mark_mean.design(places, times).T, extra

    @property
    def means(self) -> list[Mean]:
        """All that read covariates."""
        return [self.mean, *self.field.variables, *filter(None, [self.mark_mean])]

    def warn_if_extrapolated(self, later: "Process") -> None:
        """`later` is the same process, past its window's end."""
        if later.field.variables:
            later.warn_of_doubts(*later.mean.probes)
        for mean in filter(None, (self.mean, self.mark_mean)):
            mean.warn_if_extrapolated()

    def warn_of_doubts(self, places: Floats, times: Floats) -> None:
        """Those that the components have about a prediction at these points."""
        for component in self.field.components:
            for doubt in component.doubts(places, times):
                warnings.warn(doubt, DataWarning, stacklevel=4)
