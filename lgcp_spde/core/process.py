"""What happens in the world, whether or not it is observed."""

import warnings
from dataclasses import dataclass

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning
from lgcp_spde.core.effect import Effect
from lgcp_spde.core.marking import Marking
from lgcp_spde.core.predictor import Predictor
from lgcp_spde.mean.design import Mean


@dataclass(frozen=True, eq=False)
class Process(Predictor):
    """The predictor, the `effect` of past events, and any `marks`."""

    effect: Effect
    marks: Marking

    @property
    def has_subgrid_correction(self) -> bool:
        """Whether the effect allows for what the field does below its mesh."""
        return self.field.has_subgrid and self.effect.corrects_for_subgrid

    @property
    def means(self) -> list[Mean]:
        """All that read covariates."""
        return [self.mean, *self.field.variables, *self.marks.means]

    def warn_if_extrapolated(self, later: "Process") -> None:
        """`later` is the same process, past its window's end."""
        if later.field.variables:
            later.warn_of_doubts(*later.mean.probes)
        for mean in (self.mean, *self.marks.means):
            mean.warn_if_extrapolated()

    def warn_of_doubts(self, places: Floats, times: Floats) -> None:
        """Those that the components have about a prediction at these points."""
        for component in self.field.components:
            for doubt in component.doubts(places, times):
                warnings.warn(doubt, DataWarning, stacklevel=4)
