"""The field as a table, and a fit as xarray and ArviZ objects."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import optional
from lgcp_spde.core.component import Component
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.posterior.draws import Draws
from lgcp_spde.posterior.summary import Posterior


def field_table(posterior: Posterior) -> pd.DataFrame:
    """Its index is each row's place in the latent vector."""
    spec = posterior.problem.spec
    if not spec.field:
        raise InputError("This model has no field. Add one with field=Matern(mesh), or AR1(knots).")
    mean, sd = posterior.field
    tables = []
    for component, rows in spec.field:
        table = component.table()
        table.index += rows.start
        table = table.assign(mean=mean[table.index], sd=sd[table.index])
        if component.mesh:
            table = for_user(table, spec.window)
        tables.append(table.assign(part=component.name) if len(spec.field) > 1 else table)
    return pd.concat(tables)


def _layout(component: Component) -> tuple[list[str], tuple[int, ...], dict[str, Any]]:
    """Its dimensions, shape and coordinates. A coordinate that is a tuple lies along another."""
    axes = component.axes()
    dimensions = [name for name, axis in axes.items() if not isinstance(axis, tuple)]
    return dimensions, tuple(len(axes[name]) for name in dimensions), axes


def to_xarray(posterior: Posterior) -> Any:
    summary = posterior.summary
    variables: dict[str, Any] = {
        "summary": (["parameter", "statistic"], summary.to_numpy(copy=True))
    }
    coordinates = {"parameter": summary.index.tolist(), "statistic": summary.columns.tolist()}
    for component, rows in posterior.problem.spec.field:
        dimensions, shape, axes = _layout(component)
        for name, values in zip(("mean", "sd"), posterior.field, strict=True):
            variables[f"{component.name}_{name}"] = (
                dimensions,
                values[rows].reshape(shape).copy(),
            )
        if component.mesh:
            variables["triangles"] = ["triangle", "corner"], component.mesh.triangles
        coordinates |= axes
    return optional("xarray", "xarray").Dataset(
        variables, coordinates, {"method": posterior.result.method}
    )


def to_arviz(posterior: Posterior, draws: Draws) -> Any:
    arviz = optional("arviz", "arviz")
    xarray = optional("xarray", "xarray")
    # In ArviZ's trees and files, a slash would begin a group.
    variables = {
        name.replace("/", "\N{DIVISION SIGN}"): (["chain", "draw"], draws.values[name][None])
        for name in posterior.summary.index
    }
    coordinates = {"chain": [0], "draw": np.arange(len(draws))}
    for component, rows in posterior.problem.spec.field:
        dimensions, shape, axes = _layout(component)
        name = component.name if component.name not in variables else f"latent.{component.name}"
        values = draws.field[rows].T.reshape(1, -1, *shape)
        variables[name] = ["chain", "draw", *dimensions], values
        coordinates |= axes
    dataset = xarray.Dataset(variables, coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return xarray.DataTree.from_dict({"posterior": dataset})
