"""The component of `AR1`: a field in time alone."""

from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Tree
from lgcp_spde.core.fields.component import FieldGuess
from lgcp_spde.core.findings import Curve
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.separable import Separable, Settings
from lgcp_spde.latent.spde import SpatialPrecision
from lgcp_spde.latent.terms import AR1


class TemporalField(Separable):
    """It has one node, which every place shares."""

    def __init__(
        self, name: str, knots: Floats, window: Window, settings: Settings, **options: Any
    ) -> None:
        super().__init__(name, 1, knots, window, settings, **options)

    def _spatial_precision(self) -> SpatialPrecision:
        return SpatialPrecision.of_one_node()

    def _spatial_projector(self, places: Floats, holders: Integers | None) -> sparse.csr_matrix:
        return sparse.csr_matrix(np.ones((len(places), 1)))

    def _in_space(self, open_axes: tuple[str, ...]) -> str:
        return "a Gaussian field in time alone"

    def as_term(self) -> AR1:
        return AR1(**self._as_arguments())

    def start(self, guess: FieldGuess) -> dict[str, float]:
        return super().start(guess._replace(theta=np.sqrt(len(self.knots)) / self.window.duration))

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Floats:
        return self._ceiling_at_nodes(vector, steps)

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        title = "Latent field in time" if self.name in ("field", "temporal") else self.name
        titles = (
            title,
            "t",
            f"slope on {self.by.expression}" if self.by else "log-intensity",
            "mean",
        )
        return [Curve(*titles, self.knots, mean - 1.96 * sd, mean, mean + 1.96 * sd)]

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Settings) -> "TemporalField":
        options = {name: saved[name] for name in ("dynamics", "by", "unit")}
        return cls(saved["name"], saved["knots"], window, settings, **options)
