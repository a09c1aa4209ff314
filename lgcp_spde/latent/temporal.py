"""The component of `AR1`: a field in time alone."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Tree
from lgcp_spde.core.component import FieldGuess
from lgcp_spde.core.findings import Curve
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.spde import SpatialPrecision
from lgcp_spde.parameters.priors import Setting


class TemporalField(Separable):
    """It has one node, which every place shares."""

    def __init__(
        self, name: str, knots: Floats, window: Window, settings: Mapping[str, Setting]
    ) -> None:
        super().__init__(name, 1, knots, window, settings)

    def _spatial_precision(self) -> SpatialPrecision:
        return SpatialPrecision.of_one_node()

    def _spatial_projector(self, places: Floats, holders: Integers | None) -> sparse.csr_matrix:
        return sparse.csr_matrix(np.ones((len(places), 1)))

    def start(self, guess: FieldGuess) -> dict[str, float]:
        return super().start(guess._replace(theta=np.sqrt(len(self.knots)) / self.window.duration))

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Floats:
        return self._ceiling_at_nodes(vector, steps)

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        titles = "Latent field in time", "t", "log-intensity", "mean"
        return [Curve(*titles, self.knots, mean - 1.96 * sd, mean, mean + 1.96 * sd)]

    def saved(self) -> Tree:
        return {"name": self.name, "knots": self.knots}

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "TemporalField":
        return cls(saved["name"], saved["knots"], window, settings)
