"""Rebuild the example meshes in this folder."""

from pathlib import Path

import shapely

import lgcp_spde as ls

folder = Path(__file__).parent
disc = ls.Window(shapely.Point(0, 0).buffer(10))
square = ls.Window(shapely.box(0, 0, 10, 10))
shore = shapely.box(0, 0, 10, 7).difference(shapely.box(2, 2, 8, 5))
lake = ls.Window(shore.union(shapely.box(3.5, 3, 6.5, 4)))

ls.write_mesh(ls.build_mesh(disc, 1.5), folder / "disc.node")
ls.write_mesh(ls.build_mesh(square, 1.5, margin=0), folder / "square.node")
ls.write_mesh(ls.build_mesh(lake, 1.0, margin=0), folder / "lake.msh")
