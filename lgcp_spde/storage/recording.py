"""How a catalogue was recorded, as its entry `recorded` in a file, and back."""

from dataclasses import asdict, replace

from lgcp_spde._util.arrays import Tree
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.data.recording import Reading, Recording


def store_recorded(catalogue: Catalogue) -> Tree:
    reading = asdict(catalogue.reading)
    return {"cells": catalogue.cells, "magnitudes": catalogue.magnitudes, "reading": reading}


def with_recorded(catalogue: Catalogue, saved: Tree | None) -> Catalogue:
    if not saved:
        return catalogue
    reading = Reading(
        **saved["reading"] | {"recording": Recording(**saved["reading"]["recording"])}
    )
    return replace(catalogue, cells=saved["cells"], magnitudes=saved["magnitudes"], reading=reading)
