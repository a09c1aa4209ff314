"""The field as a table, and a fit as xarray and ArviZ objects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import NoSuchTerm
from lgcp_spde._util.files import optional
from lgcp_spde.core.draws import Draws
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.posterior.views import AnyPosterior


def field_table(posterior: AnyPosterior) -> pd.DataFrame:
    """Its index is each row's place in the latent vector."""
    field = posterior.latent
    if not field.hidden:
        raise NoSuchTerm(
            "This model has no field. Add one with field=Matern(mesh), or AR1(knots)."
            + " For the terms of the formula, see effect()." * bool(field)
        )
    mean, sd = posterior.field
    tables = []
    for component in field.hidden:
        table = component.table()
        table.index += field.rows_of(component).start
        table = table.assign(mean=mean[table.index], sd=sd[table.index])
        tables.append(table.assign(part=component.name) if len(field.hidden) > 1 else table)
    return pd.concat(tables)


def _prefix(component: Component, field: Field) -> str:
    """For the names of its nodes and triangles, if the field has several meshes."""
    meshes = [mesh.nodes for mesh in field.meshes]
    return "" if all(np.array_equal(each, meshes[0]) for each in meshes) else f"{component.name}_"


def _plain(name: str) -> str:
    """In ArviZ's trees and in netCDF files, a slash would begin a group."""
    return name.replace("/", "\N{DIVISION SIGN}")


def _layout(
    component: Component, field: Field
) -> tuple[list[str], tuple[int, ...], dict[str, Any]]:
    """Its dimensions, shape and coordinates. A coordinate that is a tuple lies along another."""

    def own(name: str) -> str:
        return _plain(_prefix(component, field) * name.startswith("node") + name)

    axes = {
        own(name): (own(axis[0]), axis[1]) if isinstance(axis, tuple) else axis
        for name, axis in component.axes().items()
    }
    dimensions = [name for name, axis in axes.items() if not isinstance(axis, tuple)]
    return dimensions, tuple(len(axes[name]) for name in dimensions), axes


#: Gives the user's name for one of a posterior's own.
Shown = Callable[[str], str]


def _merged(datasets: list[tuple[Any, Shown]]) -> Any:
    """The first keeps its own names for its variables and dimensions."""
    (merged, _), *others = datasets
    for dataset, shown in others:
        names = {*dataset.variables, *dataset.dims} - {"chain", "draw"}
        merged = merged.merge(dataset.rename({name: _plain(shown(name)) for name in names}))
    return merged


def _fields(posterior: AnyPosterior) -> Any:
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    field = posterior.latent
    for component, rows in field:
        dimensions, shape, axes = _layout(component, field)
        for name, values in zip(("mean", "sd"), posterior.field, strict=True):
            own = values[rows].reshape(shape).copy()
            variables[_plain(f"{component.name}_{name}")] = dimensions, own
        prefix = _prefix(component, field)
        for name, ((axis, *shared), array) in component.arrays().items():
            variables[prefix + name] = [prefix + axis, *shared], array
        coordinates |= axes
    return optional("xarray", "xarray").Dataset(
        variables, coordinates, {"method": posterior.result.method}
    )


def to_xarray(posteriors: list[tuple[AnyPosterior, Shown]], summary: pd.DataFrame) -> Any:
    dataset = _merged([(_fields(posterior), shown) for posterior, shown in posteriors])
    dataset["summary"] = ["parameter", "statistic"], summary.to_numpy(copy=True)
    return dataset.assign_coords(
        parameter=summary.index.tolist(), statistic=summary.columns.tolist()
    )


def _as_chain(posterior: AnyPosterior, draws: Draws) -> Any:
    variables = {
        _plain(name): (["chain", "draw"], draws.values[name][None])
        for name in posterior.summary.index
    }
    coordinates = {"chain": [0], "draw": np.arange(len(draws))}
    for component, rows in posterior.latent:
        dimensions, shape, axes = _layout(component, posterior.latent)
        name = _plain(component.name)
        name = f"latent.{name}" if name in variables else name
        values = draws.field[rows].T.reshape(1, -1, *shape)
        variables[name] = ["chain", "draw", *dimensions], values
        coordinates |= axes
    return optional("xarray", "xarray").Dataset(variables, coordinates)


def to_arviz(drawn: list[tuple[AnyPosterior, Shown, Draws]]) -> Any:
    dataset = _merged([(_as_chain(posterior, draws), shown) for posterior, shown, draws in drawn])
    arviz = optional("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return optional("xarray", "xarray").DataTree.from_dict({"posterior": dataset})
