"""A model as the tree of a saved fit, and back. Each term gives its own entry."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import shapely

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import UNITS
from lgcp_spde.assembly.compatibility import refuse_incompatible
from lgcp_spde.assembly.joining import loading, refuse_unjoinable
from lgcp_spde.core.effect import Effect, NoEffect
from lgcp_spde.core.fields.field import Field
from lgcp_spde.core.joint import Companion, JointSpecification
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.sharing import Loadings, without_prefix
from lgcp_spde.core.specification import Part, Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.history import restored_history
from lgcp_spde.observations.binned import BinnedCounts, bins_of
from lgcp_spde.observations.events import Events
from lgcp_spde.parameters import priors
from lgcp_spde.storage.components import restore_field, store_component
from lgcp_spde.storage.mean import (
    restore_mean,
    restore_table,
    store_labels,
    store_mean,
    store_table,
)
from lgcp_spde.storage.observations import (
    KINDS,
    restore_observation,
    restore_rows,
    store_observation,
    store_rows,
)

#: For each kind of prior in a file, its class and its fields.
_PRIORS: dict[str, tuple[type[priors.Prior], tuple[str, ...]]] = {
    "PCRange": (priors.PCRange, ("threshold", "probability")),
    "PCSigma": (priors.PCSigma, ("threshold", "probability")),
    "PCTime": (priors.PCTime, ("threshold", "probability")),
    "BranchingPrior": (priors.BranchingPrior, ("threshold", "probability")),
    "LogNormal": (priors.LogNormal, ("median", "log_sd")),
    "Normal": (priors.Normal, ("mean", "sd")),
    "JumpPrior": (priors.JumpPrior, ("mean", "sd")),
    "Stretch": (priors.Stretch, ("sd",)),
    "AnyDirection": (priors.AnyDirection, ()),
}
#: All that a file has a place for, beside components and effects.
_KINDS = {Events, BinnedCounts, *(kind for kind, _ in (*_PRIORS.values(), *KINDS.values()))}
_WINDOW = "crs", "time_unit", "dated", "first_event"
_MARKS = "column", "family", "formula", "threshold"


def store_model(spec: Specification) -> Tree:
    """The leader, with every component and every setting."""
    for part in spec.parts:
        _refuse_other_kinds(part.spec)
    return _store_own(spec.parts[0].spec) | {
        "field": [store_component(each) for each in spec.field.components],
        "marks": store_marks(spec.marks) if spec.marks else None,
        "mark_mean": store_mean(spec.mark_mean) if spec.mark_mean else None,
        "settings": {name: _store_setting(each) for name, each in spec.settings.items()},
    }


def store_marks(marks: Marks) -> Tree:
    levels = store_labels(marks.levels) if marks.levels else None
    return {name: getattr(marks, name) for name in _MARKS} | {"levels": levels}


def _store_own(spec: Specification) -> Tree:
    return {
        "window": _store_window(spec),
        "mean": store_mean(spec.mean),
        "formula": spec.mean.written,
        "history": spec.effect.saved() if spec.effect else None,
        "counts": spec.observation.saved() if bins_of(spec.observation) else None,
    }


def store_part(part: Part) -> Tree:
    """The model's share of an item of `models`. A loading is listed with its unit."""
    loadings = zip(part.loadings.fields, part.loadings.parameters, strict=True)
    return {
        "name": part.name,
        "fields": [each.name for each in part.spec.field.components],
        "loadings": {name: each.scale.value(1.0) for name, each in loadings},
        "sources": part.spec.effect.sources or None,
        "rows": store_rows(part.spec),
        "observation": store_observation(part.spec.observation),
        "model": _store_own(part.spec) if part.prefix else None,
    }


def _refuse_other_kinds(spec: Specification) -> None:
    kinds: list[type] = [type(spec.observation)]
    kinds += [type(each.prior) for each in spec.parameters.values() if each.prior]
    kinds += spec.effect.unsaved_classes
    for kind in kinds:
        if kind not in _KINDS:
            raise InputError(
                f"A saved fit has no place for a {kind.__name__}, so nothing was written. Keep "
                "the fit's tables instead, such as summary() and field()."
            )


def restore_model(whole: Tree, kinds: Sequence[type]) -> Specification:
    """Priors come back as they were, whatever the defaults are now."""
    tree = whole["model"]
    items = whole["models"]
    settings = {name: _restore_setting(saved) for name, saved in tree["settings"].items()}
    windows = [
        altered(_restore_window((item["model"] or tree)["window"]), rows=restore_rows(item["rows"]))
        for item in items
    ]
    windows = [altered(each, **own) for each, own in zip(windows, whole["labels"], strict=True)]
    owners = {
        k: own for item, own in zip(items[::-1], windows[::-1], strict=True) for k in item["fields"]
    }
    entries = [{"unit": whole["units"].get(each["name"], 1.0)} | each for each in tree["field"]]
    field = restore_field(entries, owners, _by_term(settings), kinds)
    named = {each.name: each for each in field.components}
    members = []
    for item, window in zip(items, windows, strict=True):
        name = item["name"]
        own = without_prefix(f"{name}.", settings) if item["model"] else settings
        held = Field(tuple(named[each] for each in item["fields"]))
        spec = _restore_own(item["model"] or tree, item, window, held, _by_term(own), kinds)
        parameters = [
            loading(name, each, unit, settings[f"{name}.{each}.loading"])
            for each, unit in item["loadings"].items()
        ]
        members.append(Companion(name, spec, Loadings(list(item["loadings"]), parameters)))
    spec = members[0].spec
    if spec.field.components != field.components[: len(spec.field)]:
        raise ValueError("its first model does not have the first components")
    if len(members) > 1:
        spec = JointSpecification.of(members[0].name, spec, field, tuple(members[1:]))
        refuse_unjoinable(spec)
    if list(spec.parameters) != list(tree["settings"]) or spec.field.size != field.size:
        raise ValueError("its settings are not those of its terms")
    return spec


def _by_term(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, setting in settings.items():
        term, _, short_name = name.rpartition(".")
        found[term][short_name] = setting
    return found


def _restore_own(
    tree: Tree,
    item: Tree,
    window: Window,
    field: Field,
    settings: Mapping[str, Any],
    kinds: Sequence[type],
) -> Specification:
    effect: Effect = NoEffect()
    if tree["history"]:
        saved = tree["history"] | {"sources": item["sources"]}
        effect = restored_history(saved, window, settings["history"])
    observation: Observation = Events()
    if tree["counts"]:
        observation = BinnedCounts.restored(tree["counts"], window)
    if item["observation"]:
        observation = restore_observation(item["observation"], window, settings, kinds)
    spec = Specification(
        window=window,
        mean=restore_mean(tree["mean"], window),
        field=field,
        effect=effect,
        marks=Marks(**tree["marks"]) if tree.get("marks") else None,
        mark_mean=restore_mean(tree["mark_mean"], window) if tree.get("mark_mean") else None,
        observation=observation,
    )
    spec.mean.written = tree["formula"]
    if item["rows"] and item["rows"]["offset"]:
        spec.mean.given_offset = item["rows"]["offset"]
    refuse_incompatible(spec)
    return spec


def _store_setting(setting: float | priors.Prior) -> Any:
    for name, (kind, fields) in _PRIORS.items():
        if type(setting) is kind:
            return {"prior": name} | {field: getattr(setting, field) for field in fields}
    return setting


def _restore_setting(saved: Any) -> float | priors.Prior:
    if not isinstance(saved, dict):
        return saved
    kind, fields = _PRIORS[saved["prior"]]
    return kind(*(saved[field] for field in fields))


def _store_window(spec: Specification) -> Tree:
    """Of the sequences, columns that no formula uses are left out."""
    window = spec.window
    tree = {name: getattr(window, name) for name in ("time", "gaps", *_WINDOW)}
    tree["outline"] = window.outline.wkb_hex if window.spatial else None
    tree["sequences"] = None
    if (table := window.sequences) is not None:
        used = {
            "start",
            "end",
            *(name for mean in (*spec.means, *spec.variables) for name in mean.sample),
        }
        columns = store_table(table[[name for name in table if name in used]])
        tree["sequences"] = {"labels": store_labels(table.index.tolist()), "columns": columns}
    return tree


def store_labels_of(window: Window) -> Tree:
    return {"units": window.units, "calendar": window.calendar}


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
