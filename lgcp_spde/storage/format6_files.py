"""Whether a raster that is an offset holds each pixel's value throughout that pixel.

A file that does not say so was fitted with the raster interpolated, and goes on predicting so.
"""

from lgcp_spde._util.arrays import Tree
from lgcp_spde.storage.schema import Scope, flag, optional, record

_PIXELS = record(flat=optional(flag, False))


def add_flat_rasters(tree: Tree, checked: Tree, room: float) -> None:
    """In place, from a file's `tree` to what the earlier formats' readers made of it."""
    holders = [(tree, checked), *zip(tree.get("models", ()), checked["models"], strict=False)]
    for saved, holder in holders:
        offset = holder["model"] and holder["model"]["mean"]["offset"]
        if isinstance(offset, dict) and offset["kind"] == "Grid":
            offset |= _PIXELS(saved["model"]["mean"]["offset"], Scope(room))
