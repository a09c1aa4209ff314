"""A fit as xarray and ArviZ objects."""

from typing import Any

import numpy as np

from lgcp_spde.files import optional
from lgcp_spde.results.draws import Draws
from lgcp_spde.results.posterior import Posterior


def _field_layout(posterior: Posterior) -> tuple[list[str], tuple[int, ...], dict[str, Any]]:
    """The field's dimensions, shape and coordinates. A constant field has no knots."""
    spec, shape = posterior.problem.spec, posterior.problem.shape
    assert spec.field is not None
    x, y = spec.field.mesh.nodes.T
    axes = {"node": np.arange(len(x)), "node_x": ("node", x), "node_y": ("node", y)}
    if len(spec.knots) == 1:
        return ["node"], shape[:1], axes
    return ["node", "knot"], shape, axes | {"knot": spec.knots}


def to_xarray(posterior: Posterior) -> Any:
    summary = posterior.summary
    variables: dict[str, Any] = {
        "summary": (["parameter", "statistic"], summary.to_numpy(copy=True))
    }
    coordinates = {"parameter": summary.index.tolist(), "statistic": summary.columns.tolist()}
    if field := posterior.problem.spec.field:
        dimensions, shape, axes = _field_layout(posterior)
        for name, values in zip(("field_mean", "field_sd"), posterior.field, strict=True):
            variables[name] = dimensions, values.reshape(shape).copy()
        variables["triangles"] = ["triangle", "corner"], field.mesh.triangles
        coordinates |= axes
    return optional("xarray", "xarray").Dataset(
        variables, coordinates, {"method": posterior.solution.method}
    )


def to_arviz(posterior: Posterior, draws: Draws) -> Any:
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "xarray")
    variables = {k: (["chain", "draw"], draws.values[k][None]) for k in posterior.summary.index}
    coordinates = {"chain": [0], "draw": np.arange(len(draws))}
    if posterior.problem.spec.field:
        dimensions, shape, axes = _field_layout(posterior)
        name = "field" if "field" not in variables else "latent.field"
        variables[name] = ["chain", "draw", *dimensions], draws.field.T.reshape(1, -1, *shape)
        coordinates |= axes
    dataset = xarray.Dataset(variables, coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return xarray.DataTree.from_dict({"posterior": dataset})
