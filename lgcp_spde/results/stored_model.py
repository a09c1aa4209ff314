"""A model as plain data, and back. Functions are left out."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.terms import priors
from lgcp_spde.terms.hawkes import Hawkes
from lgcp_spde.terms.layers import Grid, Layer, Radius, Regions, TimeSeries
from lgcp_spde.terms.matern import Matern
from lgcp_spde.terms.mean import Absent, Mean
from lgcp_spde.terms.rotation import Frames, Rotation
from lgcp_spde.terms.specification import Specification

Tree = dict[str, Any]
_LAYERS: dict[str, type[Layer]] = {k.__name__: k for k in (Grid, Radius, Regions, TimeSeries)}
_PRIORS = ("PCRange", "PCSigma", "PCTime", "LogNormal", "Normal", "JumpPrior")


def store_model(spec: Specification) -> Tree:
    window, mean, field, history = spec.window, spec.mean, spec.field, spec.history
    return {
        "window": {"outline": window.outline.wkb_hex}
        | {name: getattr(window, name) for name in ("time", "crs", "gaps", "time_unit", "dated")},
        "mean": {
            "formula": mean.formula,
            "names": mean.names,
            "covariates": [[name, _store_covariate(c)] for name, c in mean.covariates.items()],
            "offset": _store_covariate(mean.given_offset),
            "sample": [[name, _store_column(column)] for name, column in mean.sample.items()],
        },
        "field": field
        and {"nodes": field.mesh.nodes, "triangles": field.mesh.triangles, "knots": spec.knots}
        | {"nu": field.nu, "subgrid": field.subgrid},
        "history": history
        and {"recovery": history.recoveries, "frame_length": spec.frames and spec.frames.length}
        | {"rotation": history.rotation and vars(history.rotation)},
        "settings": {
            name: {"prior": type(given).__name__, **asdict(given)}  # type: ignore[call-overload]
            if isinstance(given, priors.Prior)
            else given
            for name, given in spec.settings.items()
        },
    }


def restore_model(tree: Tree) -> Specification:
    """Priors come back as they were, whatever the defaults are now."""
    saved = dict(tree["window"])
    window = Window(shapely.from_wkb(saved.pop("outline")), saved.pop("time"), crs="plane")
    window = altered(window, **saved | {"gaps": tuple(map(tuple, saved["gaps"]))})
    settings: dict[str, Tree] = {"field": {}, "history": {}}
    for name, given in tree["settings"].items():
        if isinstance(given, dict):
            kind = _PRIORS[_PRIORS.index(given["prior"])]
            given = getattr(priors, kind)(**{k: v for k, v in given.items() if k != "prior"})
        settings[name.partition(".")[0]][name.partition(".")[2]] = given
    field = history = frames = None
    if saved := tree["field"]:
        mesh, knots = Mesh(saved["nodes"], saved["triangles"]), saved["knots"]
        options = {"nu": saved["nu"], "subgrid": saved["subgrid"]} | settings["field"]
        field = Matern(mesh, knots if len(knots) > 1 else None, **options)
    if saved := tree["history"]:
        rotation = saved["rotation"] and Rotation(**saved["rotation"])
        history = Hawkes(recovery=saved["recovery"], rotation=rotation, **settings["history"])
        frames = saved["frame_length"] and Frames(rotation, saved["frame_length"])
    saved = tree["mean"]
    mean = Mean.restored(
        window,
        saved["formula"],
        saved["names"],
        {name: _restore_covariate(name, item) for name, item in saved["covariates"]},
        _restore_covariate("offset", saved["offset"]),
        pd.DataFrame({name: _restore_column(item) for name, item in saved["sample"]}),
    )
    spec = Specification(window, mean, field, history)
    vars(spec)["frames"] = frames
    return spec


def _store_covariate(given: Any) -> Any:
    if type(given) not in _LAYERS.values():
        return {"kind": "function"} if callable(given) else given
    tree = {"kind": type(given).__name__, **vars(given)}
    return (
        tree | {"shapes": shapely.to_wkb(given.shapes, hex=True).tolist()}
        if "shapes" in tree
        else tree
    )


def _restore_covariate(name: str, item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if item["kind"] == "function":
        return Absent(name)
    layer = object.__new__(_LAYERS[item["kind"]])
    for key in {"values", "levels", "x", "y", "times", "steps", "crs", "plane"} & set(item):
        setattr(layer, key, item[key])
    if "shapes" in item:
        vars(layer)["shapes"] = shapely.from_wkb(item["shapes"])
    return layer


def _store_column(column: pd.Series) -> Tree:
    if pd.api.types.is_numeric_dtype(column.dtype):
        return {"values": column.to_numpy()}
    coded = pd.Categorical(column)
    levels = [k if isinstance(k, int | float) else str(k) for k in coded.categories.tolist()]
    return {"values": np.asarray(coded.codes), "levels": levels, "ordered": coded.ordered}


def _restore_column(item: Tree) -> Any:
    if "levels" not in item:
        return item["values"]
    return pd.Categorical.from_codes(item["values"], item["levels"], item["ordered"])
