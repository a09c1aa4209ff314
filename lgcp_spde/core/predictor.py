"""The linear predictor on a window: η(s, t) = mean + offset + field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde.core.fields.field import Field
from lgcp_spde.geometry.cells import Cells, clip_mesh, plain_cells
from lgcp_spde.geometry.rules.quadrature import Quadrature
from lgcp_spde.geometry.window import Window
from lgcp_spde.mean.design import Mean


@dataclass(frozen=True, eq=False)
class Predictor:
    window: Window
    mean: Mean
    field: Field

    @cached_property
    def cells(self) -> Cells:
        """The window, cut along the field's finest mesh, and split wherever another is finer."""
        if not (mesh := self.field.mesh):
            return plain_cells(self.window)
        cells = clip_mesh(mesh, self.window)
        for each in self.field.components:
            if each.mesh and each.mesh is not mesh:
                cells = cells.as_fine_as(each.mesh, clip_mesh(each.mesh, self.window))
        return cells

    @cached_property
    def knots(self) -> Floats:
        """Those of all the components. If none changes with time, the window's start."""
        moving = [each.knots for each in self.field.components if len(each.knots) > 1]
        return np.unique(np.concatenate(moving or [np.array(self.window.period[:1])]))

    @cached_property
    def steps(self) -> Floats:
        """The window's period, cut at the knots, the gaps and the mean's jumps."""
        start, end = self.window.period
        slack = 1e-9 * self.window.duration
        jumps = [cut for mean in (self.mean, *self.field.variables) for cut in mean.cuts]
        cuts = np.union1d(self.knots, np.append(self.window.gaps, jumps))
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > 1e-3 * slack]
        return np.concatenate([[start], cuts[(cuts > start + slack) & (cuts < end - slack)], [end]])

    @property
    def plain_rule(self) -> Quadrature:
        """The Gauss rule on the `cells` and `steps`, before any refinement."""
        return Quadrature(self.cells, self.steps, timeless=self.window.time is None)

    def rule_for_components(
        self, rule: Quadrature, events: tuple[Floats, Floats] | None = None
    ) -> Quadrature:
        for component in self.field.components:
            rule = component.refined(rule, self.window, events)
        return rule

    def log_background(
        self, coefficients: Floats, field: Floats, places: Floats, times: Floats
    ) -> Floats:
        """η at places (point, 2) and times (point,). For events it is the log-intensity without
        the history."""
        total = self.mean.design(places, times) @ coefficients + self.mean.offset(places, times)
        return total + self.field.at(field, places, times)
