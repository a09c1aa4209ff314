"""A model as the tree of a saved fit, and back. Each term gives its own entry."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import shapely

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.times.dates import UNITS
from lgcp_spde.assembly.compatibility import refuse_incompatible
from lgcp_spde.assembly.joining import loading, refuse_unjoinable
from lgcp_spde.core.effect import NoEffect
from lgcp_spde.core.fields.component import Component
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.marking import Marking, MarkRegression
from lgcp_spde.core.parts.part import Part
from lgcp_spde.core.parts.sharing import Loadings, without_prefix
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.rows import Rows
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.history import restored_history
from lgcp_spde.latent.fields import borrow
from lgcp_spde.mean.design import Mean
from lgcp_spde.mean.variables import FormulaScope
from lgcp_spde.storage.mean import (
    restore_mean,
    restore_table,
    store_labels,
    store_mean,
    store_table,
)
from lgcp_spde.storage.terms import (
    own_class,
    restore_component,
    restore_setting,
    restore_term,
    store_component,
    store_setting,
    store_term,
    tag_of,
)

_WINDOW = "crs", "time_unit", "dated", "first_event", "units", "calendar"
_MARKS = "column", "family", "formula", "threshold"


def _means(spec: Specification) -> Iterator[Mean]:
    for part in spec.parts:
        yield from (*part.means, *part.observation.variables)


def store_model(spec: Specification) -> Tree:
    return {
        "parts": [_store_part(part) for part in spec.parts],
        "field": [store_component(each) for each in spec.field.components],
        "settings": {name: store_setting(each) for name, each in spec.settings.items()},
        "python_arithmetic": any(mean.python_arithmetic for mean in _means(spec)),
    }


def _store_part(part: Part) -> Tree:
    """A loading is listed with its unit."""
    for kind in part.effect.unsaved_classes:
        tag_of(kind)  # for its error
    loadings = zip(part.loadings.fields, part.loadings.parameters, strict=True)
    marks = part.marks.term
    return {
        "name": part.name,
        "window": _store_window(part),
        "rows": part.mean.rows and _store_rows(part.mean.rows, part.mean.given_offset),
        "mean": store_mean(part.mean),
        "formula": part.mean.written,
        "fields": [each.name for each in part.field.components],
        "loadings": {name: each.scale.value(1.0) for name, each in loadings},
        "history": part.effect.saved() or None,
        "marks": marks and store_marks(marks) | {"mean": store_mean(part.marks.means[0])},
        "observation": store_term(part.observation),
    }


def store_marks(marks: Marks) -> Tree:
    levels = store_labels(marks.levels) if marks.levels else None
    return {name: getattr(marks, name) for name in _MARKS} | {"levels": levels}


def restore_model(tree: Tree, classes: Sequence[type]) -> Specification:
    """Priors come back as they were, whatever the defaults are now. `classes` are the user's."""
    settings = {name: restore_setting(saved) for name, saved in tree["settings"].items()}
    scopes = [
        FormulaScope(_restore_window(saved["window"]), rows=_restore_rows(saved["rows"]))
        for saved in tree["parts"]
    ]
    pairs = list(zip(tree["parts"], scopes, strict=True))
    owners = {name: scope for saved, scope in pairs[::-1] for name in saved["fields"]}
    by_term = _by_term(settings)
    components = {
        saved["name"]: restore_component(
            saved, owners[saved["name"]], by_term[saved["name"]], classes
        )
        for saved in tree["field"]
    }
    for saved in tree["field"]:
        borrow(components[saved["name"]], saved.get("borrowed", {}), list(components.values()))
    spec = Specification(
        tuple(_restore_part(*pair, components, settings, classes) for pair in pairs)
    )
    if [each.name for each in spec.field.components] != [saved["name"] for saved in tree["field"]]:
        raise ValueError("its parts do not hold its components in their order")
    if list(spec.parameters) != list(settings):
        raise ValueError("its settings are not those of its terms")
    refuse_unjoinable(spec)
    for mean in _means(spec):
        mean.python_arithmetic = tree["python_arithmetic"]
    return spec


def _by_term(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, setting in settings.items():
        term, _, short_name = name.rpartition(".")
        found[term][short_name] = setting
    return found


def _restore_part(
    saved: Tree,
    scope: FormulaScope,
    components: Mapping[str, Component],
    settings: Mapping[str, Any],
    classes: Sequence[type],
) -> Part:
    name = saved["name"]
    own = _by_term(without_prefix(name and f"{name}.", settings))
    history, marks, observation = saved["history"], saved["marks"], saved["observation"]
    if observation.get("own_family"):
        observation["family"] = own_class(observation["family"], classes, "families")
    marking = Marking()
    if marks:
        mean = restore_mean(marks.pop("mean"), scope)
        marking = MarkRegression(Marks(**marks), mean)
    loadings = [
        loading(name, field, unit, settings[f"{name}.{field}.loading"])
        for field, unit in saved["loadings"].items()
    ]
    part = Part(
        window=scope.window,
        mean=restore_mean(saved["mean"], scope),
        field=Field(tuple(components[each] for each in saved["fields"])),
        effect=restored_history(history, scope.window, own["history"]) if history else NoEffect(),
        marks=marking,
        observation=restore_term(observation, scope, own["response"] | own["detection"]),
        name=name,
        loadings=Loadings(list(saved["loadings"]), loadings),
    )
    part.mean.written = saved["formula"]
    if saved["rows"] and saved["rows"]["offset"]:
        part.mean.given_offset = saved["rows"]["offset"]
    refuse_incompatible(part)
    return part


def _store_rows(rows: Rows, offset: Any) -> Tree:
    return {
        "table": store_table(rows.table),
        "labels": store_labels(rows.table.index.tolist()),
        "places": rows.places,
        "times": rows.times,
        "offset": offset if isinstance(offset, str) else None,
    }


def _restore_rows(saved: Tree | None) -> Rows | None:
    if not saved:
        return None
    table = restore_table(saved["table"]).set_axis(pd.Index(saved["labels"]))
    return Rows(table, saved["places"], saved["times"])


def _store_window(part: Part) -> Tree:
    """Of the sequences, columns that no formula uses are left out."""
    window = part.window
    tree = {name: getattr(window, name) for name in ("time", "gaps", *_WINDOW)}
    tree["outline"] = window.outline.wkb_hex if window.spatial else None
    tree["sequences"] = None
    if (table := window.sequences) is not None:
        used = {
            "start",
            "end",
            *(name for mean in (*part.means, *part.variables) for name in mean.sample),
        }
        columns = store_table(table[[name for name in table if name in used]])
        tree["sequences"] = {"labels": store_labels(table.index.tolist()), "columns": columns}
    return tree


def _restore_window(saved: Tree) -> Window:
    if saved["time_unit"] not in UNITS:
        raise ValueError("its unit of time is unknown")
    outline = shapely.from_wkb(saved["outline"]) if saved["outline"] else None
    window = Window(outline, saved["time"], crs="plane" if saved["outline"] else None)
    changes = {name: saved[name] for name in _WINDOW}
    if sequences := saved["sequences"]:
        index = pd.Index(sequences["labels"], name="sequence")
        changes["sequences"] = restore_table(sequences["columns"]).set_axis(index)
    return altered(window, gaps=tuple(saved["gaps"]), **changes)
