"""A history's effect, from the user's term or from a saved fit."""

from collections.abc import Mapping
from typing import Any

from lgcp_spde._util.arrays import Tree
from lgcp_spde.core.effect import Effect
from lgcp_spde.geometry.window import Window
from lgcp_spde.history.decays import TaperedOmori
from lgcp_spde.history.free.effect import FreeHistory
from lgcp_spde.history.hawkes import Hawkes
from lgcp_spde.history.rotation import Frames, Rotation
from lgcp_spde.history.types import history_on
from lgcp_spde.parameters.priors import Setting


def effect_on(term: Hawkes, window: Window, frames: Frames | None) -> Effect:
    return FreeHistory.of(term, window) if term.is_free else history_on(term, window, frames)


def restored_history(saved: Tree, window: Window, settings: Mapping[str, Setting]) -> Effect:
    """From `History.saved`, and the settings by their short names."""
    if free := saved.get("free"):
        asked = history_on(Hawkes(link="auto", eta=0.0 if free["round"] else None), window)
        return FreeHistory.restored(free, window, settings, asked if free["chosen"] else None)
    rotation = Rotation(**saved["rotation"]) if saved["rotation"] else None
    frames = None
    if rotation and saved["frame_length"]:
        frames = Frames(rotation, saved["frame_length"])
        if not frames.cover(window.duration):
            raise ValueError("the rotation has too many frames")
    options: dict[str, Any] = {name: saved[name] for name in ("link", "decay", "spread", "mark")}
    options |= {name: each for name, each in settings.items() if "[" not in name}
    if "tau" in settings:
        options["decay"] = TaperedOmori.name
    term = Hawkes(
        recovery=saved["recovery"], rotation=rotation, sources=saved["sources"], **options
    )
    history = history_on(term, window, frames)
    history.parameters = tuple(k.given(settings[k.short_name]) for k in history.parameters)
    return history
