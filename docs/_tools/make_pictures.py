"""Make the manual's pictures, by running its pages on the real data.

Usage: python docs/_tools/make_pictures.py DATA_FOLDER [PAGE ...]

The nests and the cases come from R's spatstat.data, by the pages' own lines.
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pages

#: For each page, the real files that it reads, under the names that it gives them.
REAL = {
    "README.md": {},
    "docs/tutorials/clusters.md": {
        "clusters.fits": "galaxies/M33_catalog_with_Quick_BestFit_CMD_Estimates.fits",
        "footprint.geojson": "galaxies/m33_footprint.geojson",
    },
    "docs/tutorials/earthquakes.md": {"quakes.csv": "quakes/SanJac_catalog.csv"},
    "docs/tutorials/nests.md": {},
    "docs/tutorials/trawl.md": {
        "tows.csv": "tutorials/pcod.csv",
        "grid.csv": "tutorials/qcs_grid.csv",
    },
    "docs/tutorials/cases.md": {},
    "docs/tutorials/shells.md": {},
    "docs/smooths.md": {},
    "docs/fields.md": {},
    "docs/sspsf.md": {},
}


def make(page: Path, files: dict[str, Path]) -> None:
    for name, source in files.items():
        shutil.copy(source, name)
    for language, text in pages.blocks(page):
        if language == "r":
            pages.run_r(text, Path())
    list(pages.run(page, stand_ins=("gas", "shells")))
    for name in re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8")):
        shutil.copy(name, pages.ROOT / "docs" / "pictures" / name)


def main() -> None:
    os.environ["MPLBACKEND"] = "Agg"
    data = Path(sys.argv[1]).resolve()
    for name, files in REAL.items():
        if not sys.argv[2:] or Path(name).stem in sys.argv[2:]:
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                make(pages.ROOT / name, {own: data / source for own, source in files.items()})
                os.chdir(pages.ROOT)


if __name__ == "__main__":
    main()
