"""The component of `iid(group)`: an independent normal effect for each level."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcp_spde._util.arrays import Floats, Numbers, Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde.core.fields.component import Shown
from lgcp_spde.geometry.cells import Cells
from lgcp_spde.geometry.window import Window
from lgcp_spde.latent.formula.base import Basis, FormulaComponent, indicators, multiplier
from lgcp_spde.mean.variables import Variable, label_text
from lgcp_spde.parameters.priors import Setting


class GroupEffects(FormulaComponent):
    """u ~ N(0, σ² I). It is an intercept for each level of `group`, or with `by`, a slope."""

    def __init__(
        self, name: str, group: Variable, by: Variable | None, sigma: Setting, unit: float
    ) -> None:
        super().__init__(name, sigma, unit)
        self.group = group
        self.by = by
        self.levels = group.levels or []
        self.shape = len(self.levels), 1
        if self.size < 2:
            raise InputError(f"{name} has one level across the window, so remove it.")

    @property
    def bases(self) -> list[Basis]:
        return [indicators(self.group), *([multiplier(self.by)] if self.by else [])]

    def structure(self) -> sparse.spmatrix:
        return sparse.identity(self.size, format="csr")

    def with_variables(self, change: Callable[[Variable], Variable]) -> "GroupEffects":
        group, by = change(self.group), self.by and change(self.by)
        if group is self.group and by is self.by:
            return self
        return GroupEffects(self.name, group, by, self.parameters[0].setting, self.unit)

    def ceiling(self, vector: Floats, cells: Cells, steps: Floats) -> Numbers:
        return super().ceiling(vector, cells, steps) if self.by else vector.max(initial=0)

    def effect(self, at: Any) -> Shown:
        labels = self.levels if at is None else [label_text(each) for each in np.ravel(at).tolist()]
        codes = pd.Index(self.levels).get_indexer(pd.Index(labels))
        table = pd.DataFrame({self.group.expression: labels if at is None else np.ravel(at)})
        weights = indicators(self.group)[2](codes.astype(float))
        new = np.where(codes < 0, pd.factorize(pd.Index(labels))[0], -1)
        return Shown(table.assign(seen=codes >= 0), weights, new=new)

    def axes(self) -> dict[str, Any]:
        return {f"{self.name}_level": np.array(self.levels)}

    def saved(self) -> Tree:
        return {"name": self.name, "group": self.group, "by": self.by, "unit": self.unit}

    @classmethod
    def restored(
        cls, saved: Tree, window: Window, settings: Mapping[str, Setting]
    ) -> "GroupEffects":
        return cls(saved["name"], saved["group"], saved["by"], settings["sigma"], saved["unit"])
