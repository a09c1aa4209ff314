"""A model as the tree of a saved fit, and back. Each term gives its own entry."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd
import shapely

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.dates import UNITS
from lgcp_spde._util.errors import InputError
from lgcp_spde.assembly.compatibility import refuse_incompatible
from lgcp_spde.core.component import Component
from lgcp_spde.core.effect import Effect, NoEffect
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.specification import Specification
from lgcp_spde.data.marks import Marks
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.history.decays import Exponential, Omori
from lgcp_spde.history.links import AdditiveHistory, LogLinearHistory, history_of, restored_history
from lgcp_spde.history.spreads import Gaussian, OwnSequence, PowerLaw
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
#: All that a file has a place for, beside components.
_KINDS = {
    *(NoEffect, LogLinearHistory, AdditiveHistory, Events),
    *(BinnedCounts, Exponential, Omori, Gaussian, PowerLaw, OwnSequence),
    *(kind for kind, _ in _PRIORS.values()),
}
_WINDOW = "crs", "time_unit", "dated", "first_event"
_MARKS = "column", "family", "formula", "threshold"


def store_model(spec: Specification) -> Tree:
    _refuse_other_kinds(spec)
    marks = None
    if spec.marks:
        marks = {name: getattr(spec.marks, name) for name in _MARKS}
        marks["levels"] = store_labels(spec.marks.levels) if spec.marks.levels else None
    return {
        "window": _store_window(spec),
        "mean": store_mean(spec.mean),
        "formula": spec.mean.written,
        "field": [store_component(each) for each in spec.field.components],
        "history": spec.effect.saved() if spec.effect else None,
        "marks": marks,
        "mark_mean": store_mean(spec.mark_mean) if spec.mark_mean else None,
        "counts": spec.observation.saved() if bins_of(spec.observation) else None,
        "settings": {name: _store_setting(each) for name, each in spec.settings.items()},
    }


def _refuse_other_kinds(spec: Specification) -> None:
    kinds: list[type] = [type(spec.effect), type(spec.observation)]
    kinds += [type(each.prior) for each in spec.parameters.values() if each.prior]
    if history := history_of(spec):
        kinds += [history.decay, history.spread]
    for kind in kinds:
        if kind not in _KINDS:
            raise InputError(
                f"A saved fit has no place for a {kind.__name__}, so nothing was written. Keep "
                "the fit's tables instead, such as summary() and field()."
            )


def restore_model(tree: Tree, kinds: Sequence[type[Component]]) -> Specification:
    """Priors come back as they were, whatever the defaults are now."""
    window = _restore_window(tree["window"])
    settings: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, saved in tree["settings"].items():
        term, _, short_name = name.rpartition(".")
        settings[term][short_name] = _restore_setting(saved)
    effect: Effect = NoEffect()
    if tree["history"]:
        effect = restored_history(tree["history"], window, settings["history"])
    observation: Observation = Events()
    if tree["counts"]:
        observation = BinnedCounts.restored(tree["counts"], window)
    spec = Specification(
        window=window,
        mean=restore_mean(tree["mean"], window),
        field=restore_field(tree["field"], window, settings, kinds),
        effect=effect,
        marks=Marks(**tree["marks"]) if tree["marks"] else None,
        mark_mean=restore_mean(tree["mark_mean"], window) if tree["mark_mean"] else None,
        observation=observation,
    )
    spec.mean.written = tree["formula"]
    refuse_incompatible(spec)
    if list(spec.parameters) != list(tree["settings"]):
        raise ValueError("its settings are not those of its terms")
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
        used = {"start", "end", *(name for mean in spec.means for name in mean.sample)}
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
