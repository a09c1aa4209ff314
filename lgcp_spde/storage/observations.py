"""Observations, and the rows that a window holds, as plain data and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lgcp_spde._util.arrays import Tree
from lgcp_spde.core.observation import Observation
from lgcp_spde.core.specification import Specification
from lgcp_spde.geometry.window import Rows, Window
from lgcp_spde.observations.detection.fading import FadingEvents
from lgcp_spde.observations.detection.surveyed import SurveyedEvents
from lgcp_spde.observations.measured.regions import RegionCounts
from lgcp_spde.observations.measured.responses import Responses
from lgcp_spde.storage.components import own_class, restore_variable, store_variable
from lgcp_spde.storage.mean import restore_table, store_labels, store_table

#: Each kind in a file: its class, and what begins the names of its parameters.
KINDS: dict[str, tuple[Any, str]] = {
    "response": (Responses, "response"),
    "regions": (RegionCounts, "response"),
    "fading": (FadingEvents, "detection"),
    "survey": (SurveyedEvents, "detection"),
}


def store_observation(observation: Observation) -> Tree | None:
    for kind, (known, _) in KINDS.items():
        if type(observation) is known:
            saved: Tree = observation.saved() | {"kind": kind}
            if "variable" in saved:
                saved["variable"] = store_variable(saved["variable"])
            return saved
    return None


def restore_observation(
    saved: Tree, window: Window, settings: Mapping[str, Any], own_classes: Sequence[type] = ()
) -> Observation:
    """`settings` has those of each term, by its name. `own_classes` are the user's."""
    known, term = KINDS[saved["kind"]]
    own = {name: value for name, value in saved.items() if name != "kind"}
    if own.get("own_family"):
        own["family"] = own_class(own["family"], own_classes, "families")
    if "variable" in own:
        own["variable"] = restore_variable(own["variable"], window)
    observation: Observation = known.restored(own, window, settings[term])
    return observation


def store_rows(spec: Specification) -> Tree | None:
    if not (rows := spec.window.rows):
        return None
    offset = spec.mean.given_offset
    return {
        "table": store_table(rows.table),
        "labels": store_labels(rows.table.index.tolist()),
        "places": rows.places,
        "times": rows.times,
        "offset": offset if isinstance(offset, str) else None,
    }


def restore_rows(saved: Tree | None) -> Rows | None:
    if not saved:
        return None
    table = restore_table(saved["table"]).set_axis(pd.Index(saved["labels"]))
    return Rows(table, saved["places"], saved["times"])
