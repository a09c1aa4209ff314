"""The field as a table, and a fit as xarray and ArviZ objects."""

from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import optional
from lgcp_spde.core.field import Part
from lgcp_spde.geometry.columns import for_user
from lgcp_spde.posterior.draws import Draws
from lgcp_spde.posterior.summary import Posterior


def field_table(posterior: Posterior) -> pd.DataFrame:
    """Its index is each row's place in the latent vector."""
    spec, tables = posterior.problem.spec, []
    if not spec.field:
        raise InputError("This model has no field. Add one with field=Matern(mesh), or AR1(knots).")
    for part in spec.parts:
        knot, node = np.divmod(np.arange(part.rows.stop - part.first), part.shape[0])
        rows = part.first + node * part.shape[1] + knot
        x, y = part.mesh.nodes[node].T if part.mesh else (np.nan, np.nan)
        table = pd.DataFrame({"node": node, "x": x, "y": y}, rows)
        table["t"] = part.knots[knot] if len(part.knots) > 1 else np.nan
        table["mean"], table["sd"] = (values.ravel()[rows] for values in posterior.field)
        table = for_user(table, spec.window) if part.mesh else table
        tables.append(table.assign(part=part.name) if len(spec.parts) > 1 else table)
    return pd.concat(tables)


def _layout(part: Part) -> tuple[list[str], tuple[int, ...], dict[str, Any]]:
    """A part's dimensions, shape and coordinates. It may lack nodes or knots."""
    axes: dict[str, Any] = {}
    if part.mesh:
        x, y = part.mesh.nodes.T
        axes = {"node": np.arange(len(x)), "node_x": ("node", x), "node_y": ("node", y)}
    if len(part.knots) > 1:
        axes["knot" if part.name == "field" else f"{part.name}_knot"] = part.knots
    dimensions = [name for name in axes if not name.startswith("node_")]
    return dimensions, tuple(len(axes[name]) for name in dimensions), axes


def to_xarray(posterior: Posterior) -> Any:
    summary = posterior.summary
    variables: dict[str, Any] = {
        "summary": (["parameter", "statistic"], summary.to_numpy(copy=True))
    }
    coordinates = {"parameter": summary.index.tolist(), "statistic": summary.columns.tolist()}
    for part in posterior.problem.spec.parts:
        dimensions, shape, axes = _layout(part)
        for name, values in zip(("mean", "sd"), posterior.field, strict=True):
            variables[f"{part.name}_{name}"] = (
                dimensions,
                values.ravel()[part.rows].reshape(shape).copy(),
            )
        if part.mesh:
            variables["triangles"] = ["triangle", "corner"], part.mesh.triangles
        coordinates |= axes
    return optional("xarray", "xarray").Dataset(
        variables, coordinates, {"method": posterior.solution.method}
    )


def to_arviz(posterior: Posterior, draws: Draws) -> Any:
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "xarray")
    variables = {k: (["chain", "draw"], draws.values[k][None]) for k in posterior.summary.index}
    coordinates = {"chain": [0], "draw": np.arange(len(draws))}
    for part in posterior.problem.spec.parts:
        dimensions, shape, axes = _layout(part)
        name = part.name if part.name not in variables else f"latent.{part.name}"
        values = draws.field[part.rows].T.reshape(1, -1, *shape)
        variables[name] = ["chain", "draw", *dimensions], values
        coordinates |= axes
    dataset = xarray.Dataset(variables, coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return xarray.DataTree.from_dict({"posterior": dataset})
