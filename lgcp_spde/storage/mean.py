"""A mean and its covariates as plain data, and back. Functions are left out."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Tree
from lgcp_spde.mean.covariates import Absent
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.maps.layers import Grid, Layer, Radius, Regions, TimeSeries
from lgcp_spde.mean.variables import FormulaScope

#: For each kind of layer in a file, its class and its fields.
_LAYERS: dict[str, tuple[type[Layer], tuple[str, ...]]] = {
    "Grid": (Grid, ("crs", "plane", "levels", "values", "x", "y", "times")),
    "Radius": (Radius, ("crs", "plane")),
    "Regions": (Regions, ("crs", "plane", "levels", "values", "shapes")),
    "TimeSeries": (TimeSeries, ("crs", "plane", "levels", "values", "times", "steps")),
}


def store_mean(mean: Mean) -> Tree:
    return {
        "formula": mean.formula,
        "names": mean.names,
        "covariates": [[name, _store_covariate(each)] for name, each in mean.covariates.items()],
        "offset": None
        if isinstance(mean.given_offset, str)
        else _store_covariate(mean.given_offset),
        "sample": store_table(mean.sample),
        "cuts": sorted(mean.cuts),
    }


def restore_mean(saved: Tree, scope: FormulaScope, kind: type[Mean] = Mean) -> Mean:
    mean = kind.restored(
        scope.window,
        saved["formula"],
        saved["names"],
        {name: _restore_covariate(name, item) for name, item in saved["covariates"]},
        _restore_covariate("offset", saved["offset"]),
        restore_table(saved["sample"]),
        scope.rows,
    )
    mean.cuts = set(saved["cuts"])
    return mean


def _store_covariate(given: Any) -> Any:
    for name, (kind, fields) in _LAYERS.items():
        if type(given) is kind:
            tree = {"kind": name} | {field: getattr(given, field) for field in fields}
            if isinstance(given, Grid) and given.flat:
                tree["flat"] = True
            if isinstance(given, Regions):
                tree["shapes"] = shapely.to_wkb(given.shapes, hex=True).tolist()
            return tree
    return {"kind": "function"} if callable(given) else given


def _restore_covariate(name: str, item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if item["kind"] == "function":
        return Absent(name)
    kind, fields = _LAYERS[item["kind"]]
    layer = object.__new__(kind)
    vars(layer).update({field: item[field] for field in fields})
    if isinstance(layer, Grid):
        layer.flat = item["flat"]
    if isinstance(layer, Regions):
        layer.shapes = shapely.from_wkb(item["shapes"])
    if kind is not Radius:
        axes = [getattr(layer, axis, None) for axis in ("times", "y", "x", "shapes")]
        if layer.values.shape != tuple(len(axis) for axis in axes if axis is not None):
            raise ValueError(f"the values of {name!r} do not match its axes")
    return layer


def store_labels(labels: Iterable[Any]) -> list[Any]:
    return [label if isinstance(label, int | float) else str(label) for label in labels]


def store_table(table: pd.DataFrame) -> list[Any]:
    return [[name, _store_column(column)] for name, column in table.items()]


def restore_table(saved: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: _restore_column(item) for name, item in saved})


def _store_column(column: pd.Series) -> Tree:
    if pd.api.types.is_numeric_dtype(column.dtype):
        plain = getattr(column.dtype, "numpy_dtype", column.dtype)  # of a nullable column
        if column.hasnans:
            return {"values": column.to_numpy(float, na_value=np.nan)}
        return {"values": column.to_numpy(plain)}
    coded = pd.Categorical(column)
    levels = store_labels(coded.categories.tolist())
    return {"values": np.asarray(coded.codes), "levels": levels, "ordered": coded.ordered}


def _restore_column(item: Tree) -> Any:
    if item["levels"] is None:
        return item["values"]
    return pd.Categorical.from_codes(item["values"], item["levels"], item["ordered"])
