"""The component of `Matern`: a field on a triangle mesh, constant or changing in time."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from lgcp_spde._util.arrays import Booleans, Floats, Integers, Numbers, Tree, Values
from lgcp_spde.core.fields.component import FieldGuess, LogBackground
from lgcp_spde.core.findings import Check, Curve, Marginals
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.cells import Cells, edge_at
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.projections.distortion import followed
from lgcp_spde.geometry.triangles import locate, signed_areas
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.latent.anisotropy import Stretched, stretch_check, stretch_parameters, stretch_vector
from lgcp_spde.latent.barrier import RANGE_ON_LAND, ashore_check, blocked_triangles
from lgcp_spde.latent.separable import Separable, Settings, with_setting
from lgcp_spde.latent.spde import MaternPrecision, Shape, SpatialPrecision
from lgcp_spde.latent.subgrid import MaternSubgrid, MeshScales
from lgcp_spde.latent.terms import Matern
from lgcp_spde.parameters.hyperparameters import Parameterisation, log_limits

_SAMPLE = 5000
_LEVELS = 6
_LARGE_LEVEL = 2.5  # in the log rate: a twelvefold rate that the mean should have taken
_LEAST_EDGES = 3  # in a range
_APART = 6.0  # the ratio of the ranges at which the fields of a sum start
#: A ratio and an angle to start from. At a ratio of 1 the angle would have no meaning.
FIRST_STRETCH = 1.1, 20.0
FINE_RANGE = 1 / 100  # of the window's size: the least range that a finer field's prior allows


class MaternField(Separable):
    """`stretched` adds a ratio and an angle to its parameters."""

    mesh: Mesh

    def __init__(
        self,
        name: str,
        mesh: Mesh,
        knots: Floats,
        window: Window,
        settings: Settings,
        nu: float,
        subgrid: bool,
        stretched: bool = False,
        land: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(name, len(mesh.nodes), knots, window, settings, **options)
        nodes = followed(mesh.nodes, window.crs)
        self.mesh = mesh if nodes is mesh.nodes else Mesh(nodes, mesh.triangles)
        self.nu = nu
        self.has_subgrid = subgrid
        self.stretched = stretched
        self.land = land
        if stretched:
            self.parameters += tuple(with_setting(k, settings) for k in stretch_parameters(name))

    @cached_property
    def blocked(self) -> Booleans | None:
        """The triangles that count as land."""
        return None if self.land is None else blocked_triangles(self.mesh, self.land)

    def on(self, mesh: Mesh | None, knots: Floats) -> Separable:
        other = super().on(mesh, knots)
        if mesh is not self.mesh:
            vars(other).pop("blocked", None)
        return other

    def with_stretch(self, stretched: bool) -> "MaternField":
        """With a ratio and an angle that are estimated, or with neither."""
        other = copy(self)
        other.stretched = stretched
        plain = self.parameters[:-2] if self.stretched else self.parameters
        other.parameters = (*plain, *stretch_parameters(self.name) * stretched)
        return other

    def as_term(self) -> Matern:
        stretch = self.parameters[-2:]
        fixed: Any = self.stretched and not stretch[0].prior and tuple(k.centre for k in stretch)
        land = None if self.land is None else altered(self.window, outline=self.land)
        options: dict[str, Any] = {"nu": self.nu, "subgrid": self.has_subgrid, "barrier": land}
        options["anisotropy"] = fixed or self.stretched
        return Matern(self.mesh, **self._as_arguments(), **options)

    def _spatial_precision(self) -> SpatialPrecision:
        shares = None if self.blocked is None else np.where(self.blocked, RANGE_ON_LAND, 1.0)
        return MaternPrecision(self.mesh, self.nu, self.stretched, shares)

    def _spatial_projector(self, places: Floats, holders: Integers | None) -> sparse.csr_matrix:
        return self.mesh.projector(places, holders)

    def spatial_shape(self, values: Values) -> Shape:
        stretch = [values[each.name] for each in self.parameters[-2:]] if self.stretched else None
        return np.log(self.scales(values)[1]), *(stretch_vector(*stretch) if stretch else ())

    def shortest_range(self, values: Values) -> Numbers:
        """The range is the geometric mean of this one and the longest."""
        ratio = values[f"{self.name}.ratio"] if self.stretched else 1.0
        return self.scales(values)[1] / np.sqrt(ratio)

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        """A range under two of the cells in which events were recorded would fit only the heaps
        that the recording leaves."""
        parameters = list(self.parameters)
        if cell := catalogue.reading.cell:
            size = self.window.size
            limits = log_limits(min(2 * cell, size / 4), 30 * size)
            range_ = self.named["range"]
            parameters[parameters.index(range_)] = replace(range_, limits=limits)
        return (Stretched if self.stretched else Parameterisation)(parameters, start)

    def start(self, guess: FieldGuess) -> dict[str, float]:
        if self.rank is not None:
            edge = self.window.size / np.sqrt(self.window.contains(*self.mesh.nodes.T).sum() + 1)
            range_ = self.window.size / 2 / _APART**self.rank
            guess = guess._replace(range=max(range_, _LEAST_EDGES * edge))
        found = super().start(guess)
        if self.stretched:
            for each, value in zip(self.parameters[-2:], FIRST_STRETCH, strict=True):
                found[each.name] = value if each.prior else each.centre
        return found

    def derived(self, values: Values) -> dict[str, Numbers]:
        """phi = 1 / κ is the length over which the correlation decays."""
        range_ = self.scales(values)[1]
        own = {f"{self.name}.phi": range_ / np.sqrt(8 * self.nu)}
        if self.stretched:
            shortest = self.shortest_range(values)
            own[f"{self.name}.range_along"] = range_**2 / shortest
            own[f"{self.name}.range_across"] = shortest
        return own | super().derived(values)

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Floats:
        of_triangles = self._ceiling_at_nodes(vector, steps)[self.mesh.triangles].max(axis=1)
        if cells.holders[0] >= 0:
            return of_triangles[cells.holders]
        tree = shapely.STRtree(shapely.polygons(self.mesh.corners))
        cell, triangle = tree.query(shapely.polygons(cells.corners))
        return np.maximum.reduceat(of_triangles[triangle], np.searchsorted(cell, range(len(cells))))

    def restored_subgrid(self, saved: Tree, delay: float) -> MaternSubgrid:
        return MaternSubgrid.restored(saved, self.nu, delay)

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
        duration = self.window.duration
        if step and "theta" not in self.named:  # it is constant from each knot to the next
            duration, step = step, 0.0
        scales = MeshScales(
            edge=np.sqrt(4 * area / np.sqrt(3)),
            step=step,
            duration=duration,
            rates=np.quantile(rates, (np.arange(_LEVELS) + 0.5) / _LEVELS),
            events=len(catalogue),
        )
        fitted = np.array(self.scales(values)) * [self.unit, 1, 1]
        return MaternSubgrid(self.nu, fitted, scales, delay)

    def margins(self, values: Values, catalogue: Catalogue, cells: Cells) -> dict[str, float]:
        least = _LEAST_EDGES * edge_at(self.mesh, cells, catalogue.places)
        own = {"mesh": self.shortest_range(values) / least}
        return own | super().margins(values, catalogue, cells)

    def checks(self, values: Values, catalogue: Catalogue, cells: Cells) -> Iterator[Check]:
        range_ = self.shortest_range(values)
        edge = edge_at(self.mesh, cells, catalogue.places)
        yield Check(
            self._check_name("mesh against range"),
            range_ >= _LEAST_EDGES * edge,
            range_ / edge,
            f"The range at the mode, {range_:.3g}, is {range_ / edge:.3g} mesh edges; it should "
            f"be {_LEAST_EDGES} or more.",
            f"Rebuild the mesh with max_edge={range_ / 5:.2g} and refit.",
        )
        yield from super().checks(values, catalogue, cells)
        if self.blocked is not None:
            name = self._check_name("mesh against barrier")
            yield ashore_check(name, self.mesh, self.blocked, catalogue.places)

    def fitted_checks(self, marginals: Marginals) -> Iterator[Check]:
        if self.stretched:
            ratio, angle = self.parameters[-2:]
            yield from stretch_check(self._check_name("anisotropy"), ratio, angle, marginals)

    def checks_of_level(self, mean: Floats, cells: Cells, unit: float) -> Iterator[Check]:
        """A field that stands in for a trend, or cancels one, is large and the same everywhere."""
        if self.by:
            return
        places = cells.place(np.random.default_rng(0).random((500, 3)))
        times = self.knots[:: len(self.knots) // 50 + 1].clip(*self.window.period)
        values = np.array([self.projector(places, np.full(len(places), t)) @ mean for t in times])
        level = float(np.abs(values.mean(axis=1)).max())
        spread = float(np.sqrt(values.var(axis=1).mean()))
        yield Check(
            "field against mean",
            level <= max(_LARGE_LEVEL * unit, spread),
            level,
            f"The field's average over the window is up to {level:.2g} from 0, and it varies "
            f"by {spread:.2g} across the window.",
            "The field stands in for a trend that the mean lacks, or cancels one that it has. So "
            "its sigma and range, and the mean's coefficients, are not believable. Free the trend: "
            "add steps or bs(t, df=10) to the mean, or AR1('auto') to the field.",
        )

    def refinement_advice(self, axis: str, cells: Cells, catalogue: Catalogue) -> str:
        if axis != "mesh":
            return super().refinement_advice(axis, cells, catalogue)
        edge = edge_at(self.mesh, cells, catalogue.places)
        return f"Leave the mesh out, so that it is refined, or refit with max_edge={edge / 2:.2g}."

    def table(self) -> pd.DataFrame:
        return for_user(super().table(), self.window)

    def _in_space(self, open_axes: tuple[str, ...]) -> str:
        text = "an anisotropic Matérn field" if self.stretched else "a Matérn field"
        text += f" with ν = {self.nu:g}"
        if self.land is not None:
            text += " and a barrier"
        if "mesh" in open_axes:
            return f"{text}, on a mesh that the fit will choose"
        return f"{text}, on a mesh of {self.shape[0]:,} nodes"

    def methods(self) -> list[str]:
        sentences = ["Matérn fields were represented as SPDEs (Lindgren et al. 2011)."]
        if self.land is not None:
            sentences.append("Their range was shortened within the barrier (Bakka et al. 2019).")
        return sentences

    def axes(self) -> dict[str, Any]:
        x, y = self.mesh.nodes.T
        in_space = {"node": np.arange(len(x)), "node_x": ("node", x), "node_y": ("node", y)}
        return in_space | super().axes()

    def curves(self, mean: Floats, sd: Floats) -> list[Curve]:
        """None: its picture is the map of the field."""
        return []

    def saved(self) -> Tree:
        return super().saved() | {
            "nodes": self.mesh.nodes,
            "triangles": self.mesh.triangles,
            "nu": self.nu,
            "subgrid": self.has_subgrid,
            "stretched": self.stretched,
            "land": None if self.land is None else self.land.wkb_hex,
            "blocked": self.blocked,
        }

    @classmethod
    def restored(cls, saved: Tree, window: Window, settings: Settings) -> "MaternField":
        mesh = Mesh(saved["nodes"], saved["triangles"])
        names = "nu", "subgrid", "stretched", "dynamics", "by", "unit"
        options = {name: saved[name] for name in names} | {"land": shapely.from_wkb(saved["land"])}
        field = cls(saved["name"], mesh, saved["knots"], window, settings, **options)
        field.blocked = saved["blocked"]
        return field
