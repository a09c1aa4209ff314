"""The component of `Matern`: a field on a triangle mesh, constant or AR(1) in time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Integers, Numbers, Tree, Values
from lgcp_spde.core.component import LogBackground
from lgcp_spde.core.findings import Check, Curve
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells, edge_at
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.triangles import locate, signed_areas
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.separable import Separable
from lgcp_spde.latent.spde import MaternPrecision, SpatialPrecision
from lgcp_spde.latent.subgrid import MaternSubgrid, MeshScales
from lgcp_spde.parameters.priors import Setting

_SAMPLE = 5000
_LEVELS = 6
_LEAST_EDGES = 3  # in a range


class MaternField(Separable):
    mesh: Mesh

    def __init__(
        self,
        name: str,
        mesh: Mesh,
        knots: Floats,
        nu: float,
        subgrid: bool,
        window: Window,
        settings: Mapping[str, Setting],
    ) -> None:
        super().__init__(name, len(mesh.nodes), knots, window, settings)
        self.mesh = mesh
        self.nu = nu
        self.has_subgrid = subgrid
        self.constants = {"nu": nu}

    def _spatial_precision(self) -> SpatialPrecision:
        return MaternPrecision(self.mesh, self.nu)

    def _spatial_projector(self, places: Floats, holders: Integers | None) -> sparse.csr_matrix:
        return self.mesh.projector(places, holders)

    def derived(self, values: Values) -> dict[str, Numbers]:
        """phi = 1 / κ is the length over which the correlation decays."""
        phi = values[f"{self.name}.range"] / np.sqrt(8 * self.nu)
        return {f"{self.name}.phi": phi} | super().derived(values)

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Floats:
        return self._ceiling_at_nodes(vector, steps)[self.mesh.triangles[cells.holders]].max(axis=1)

    def subgrid(
        self, values: Values, catalogue: Catalogue, log_background: LogBackground, delay: float
    ) -> MaternSubgrid:
        """The mesh and knots are taken as regular, with their sizes where the pairs are."""
        some = slice(None, None, len(catalogue) // _SAMPLE + 1)
        places = catalogue.places[some]
        times = catalogue.times[some]
        rates = np.exp(log_background(places, times).clip(-200, 200))
        corners = self.mesh.corners
        area = np.average(signed_areas(corners)[locate(corners, places)], weights=rates)
        step = 0.0
        if len(self.knots) > 1:
            steps = np.diff(self.knots)[np.searchsorted(self.knots[1:-1], times)]
            step = float(np.average(steps, weights=rates))
        scales = MeshScales(
            edge=np.sqrt(4 * area / np.sqrt(3)),
            step=step,
            duration=self.window.duration,
            rates=np.quantile(rates, (np.arange(_LEVELS) + 0.5) / _LEVELS),
            events=len(catalogue),
        )
        return MaternSubgrid(self.nu, np.array(self.scales(values)), scales, delay)

    def margins(self, values: Values, catalogue: Catalogue, cells: Cells) -> dict[str, float]:
        least = _LEAST_EDGES * edge_at(self.mesh, cells, catalogue.places)
        own = {"mesh": values[f"{self.name}.range"] / least}
        return own | super().margins(values, catalogue, cells)

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        range_ = values[f"{self.name}.range"]
        edge = edge_at(self.mesh, cells, catalogue.places)
        yield Check(
            self._check_name("mesh against range"),
            range_ >= _LEAST_EDGES * edge,
            range_ / edge,
            f"The range, {range_:.3g}, is {range_ / edge:.3g} mesh edges; it should be "
            f"{_LEAST_EDGES} or more.",
            f"Rebuild the mesh with max_edge={range_ / 5:.2g} and refit.",
        )
        yield from super().checks(values, catalogue, cells)

    def axes(self) -> dict[str, Any]:
        x, y = self.mesh.nodes.T
        in_space = {"node": np.arange(len(x)), "node_x": ("node", x), "node_y": ("node", y)}
        return in_space | super().axes()

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        """None: its picture is the map of the field."""
        return []

    def saved(self) -> Tree:
        return {
            "name": self.name,
            "knots": self.knots,
            "nodes": self.mesh.nodes,
            "triangles": self.mesh.triangles,
            "nu": self.nu,
            "subgrid": self.has_subgrid,
        }

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "MaternField":
        mesh = Mesh(saved["nodes"], saved["triangles"])
        options = saved["knots"], saved["nu"], saved["subgrid"]
        return cls(saved["name"], mesh, *options, window, settings)
