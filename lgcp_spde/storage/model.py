"""A model as plain data, and back. Functions are left out."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde.core import priors
from lgcp_spde.core.field import Part, as_field
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.mesh import Mesh
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.rotation import Frames, Rotation
from lgcp_spde.latent.matern import AR1, Matern
from lgcp_spde.mean.covariates import Absent
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.layers import Grid, Layer, Radius, Regions, TimeSeries
from lgcp_spde.observations.counts import Counts

Tree = dict[str, Any]
_LAYERS: dict[str, type[Layer]] = {k.__name__: k for k in (Grid, Radius, Regions, TimeSeries)}
_PRIORS = ("PCRange", "PCSigma", "PCTime", "LogNormal", "Normal", "JumpPrior", "BranchingPrior")
_WINDOW = ("time", "crs", "gaps", "time_unit", "dated", "first_event")
_HISTORY = ("link", "decay", "spread", "mark")


def store_model(spec: Specification) -> Tree:
    window, history, marks, counts = spec.window, spec.history, spec.marks, spec.counts
    fields = [_store_part(part) for part in spec.parts]
    return {
        "window": {"outline": window.outline.wkb_hex if window.spatial else None}
        | {name: getattr(window, name) for name in _WINDOW}
        | {"sequences": _store_sequences(spec)},
        "mean": _store_mean(spec.mean),
        "field": fields if len(fields) > 1 else fields[0] if fields else None,
        "history": history
        and {"recovery": history.recoveries, "frame_length": spec.frames and spec.frames.length}
        | {"rotation": history.rotation and vars(history.rotation)}
        | {name: getattr(history, name) for name in _HISTORY},
        "marks": marks and vars(marks) | {"levels": marks.levels and _labels(marks.levels)},
        "mark_mean": spec.mark_mean and _store_mean(spec.mark_mean),
        "counts": counts
        and vars(counts)
        | {"time": None if counts.time is None else counts.length(window) or counts.edges(window)},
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
    outline, time = saved.pop("outline"), saved.pop("time")
    window = Window(shapely.from_wkb(outline), time, crs="plane") if outline else Window(None, time)
    if sequences := saved.get("sequences"):
        index = pd.Index(sequences["labels"], name="sequence")
        saved["sequences"] = _restore_table(sequences["columns"]).set_axis(index)
    window = altered(window, **saved | {"gaps": tuple(map(tuple, saved["gaps"]))})
    settings = defaultdict[str, Tree](dict)
    for name, given in tree["settings"].items():
        if isinstance(given, dict):
            kind = _PRIORS[_PRIORS.index(given["prior"])]
            given = getattr(priors, kind)(**{k: v for k, v in given.items() if k != "prior"})
        settings[name.partition(".")[0]][name.partition(".")[2]] = given
    fields, history, frames = list[Matern | AR1](), None, None
    for saved in tree["field"]:
        options, knots = settings[saved.get("name", "field")], saved["knots"]
        if saved["nodes"] is not None:
            options |= {"nu": saved["nu"], "subgrid": saved["subgrid"]}
            mesh = Mesh(saved["nodes"], saved["triangles"])
            fields.append(Matern(mesh, knots if len(knots) > 1 else None, **options))
        else:
            fields.append(AR1(knots, **options))
    if saved := tree["history"]:
        rotation = saved["rotation"] and Rotation(**saved["rotation"])
        options = settings["history"] | {name: saved[name] for name in _HISTORY if name in saved}
        history = Hawkes(recovery=saved["recovery"], rotation=rotation, **options)
        if saved["frame_length"] and not saved["frame_length"] > window.duration / 5001:
            raise ValueError("its rotation has too many frames")
        frames = saved["frame_length"] and Frames(rotation, saved["frame_length"])
    spec = Specification(
        window,
        _restore_mean(tree["mean"], window),
        as_field(fields),
        history,
        Marks(**tree["marks"]) if tree.get("marks") else None,
        _restore_mean(tree["mark_mean"], window) if tree.get("mark_mean") else None,
        Counts(**tree["counts"]) if tree.get("counts") else None,
    )
    vars(spec)["frames"] = frames
    return spec


def _store_part(part: Part) -> Tree:
    tree = {"name": part.name, "knots": part.knots}
    if isinstance(term := part.term, Matern):
        tree |= {"nodes": term.mesh.nodes, "triangles": term.mesh.triangles}
        tree |= {"nu": term.nu, "subgrid": term.subgrid}
    return tree


def _store_sequences(spec: Specification) -> Tree | None:
    """Columns that no formula uses are left out."""
    if (table := spec.window.sequences) is None:
        return None
    used = {"start", "end", *spec.mean.sample, *(spec.mark_mean.sample if spec.mark_mean else ())}
    columns = _store_table(table[[name for name in table if name in used]])
    return {"labels": _labels(table.index.tolist()), "columns": columns}


def _store_mean(mean: Mean) -> Tree:
    return {
        "formula": mean.formula,
        "names": mean.names,
        "covariates": [[name, _store_covariate(c)] for name, c in mean.covariates.items()],
        "offset": _store_covariate(mean.given_offset),
        "sample": _store_table(mean.sample),
        "cuts": sorted(mean.cuts),
    }


def _restore_mean(saved: Tree, window: Window) -> Mean:
    mean = Mean.restored(
        window,
        saved["formula"],
        saved["names"],
        {name: _restore_covariate(name, item) for name, item in saved["covariates"]},
        _restore_covariate("offset", saved["offset"]),
        _restore_table(saved["sample"]),
    )
    mean.cuts = set(saved.get("cuts", ()))
    return mean


def _store_table(table: pd.DataFrame) -> list[Any]:
    return [[name, _store_column(column)] for name, column in table.items()]


def _restore_table(saved: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: _restore_column(item) for name, item in saved})


def _labels(labels: Iterable[Any]) -> list[Any]:
    return [k if isinstance(k, int | float) else str(k) for k in labels]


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
    levels = _labels(coded.categories.tolist())
    return {"values": np.asarray(coded.codes), "levels": levels, "ordered": coded.ordered}


def _restore_column(item: Tree) -> Any:
    if item["levels"] is None:
        return item["values"]
    return pd.Categorical.from_codes(item["values"], item["levels"], item["ordered"])
