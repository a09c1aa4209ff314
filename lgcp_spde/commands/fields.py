"""The flags that describe the latent fields."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from lgcp_spde._util.errors import InputError
from lgcp_spde.commands.lists import Listed
from lgcp_spde.geometry.meshing import build_mesh
from lgcp_spde.geometry.window import Window
from lgcp_spde.io.meshes import read_mesh
from lgcp_spde.io.windows import read_window
from lgcp_spde.latent.dynamics import DYNAMICS
from lgcp_spde.latent.terms import AR1, Matern

_KEYS = "knots", "max-edge", "mesh", "by", "dynamics", "range", "sigma", "theta", "budget"
_FIELD = Listed("--field", ("NAME",), _KEYS, ("anisotropy", "time-only"))


def add_flags(parser: ArgumentParser, barrier: bool = True) -> None:
    add = parser.add_argument_group("the fields").add_argument
    if barrier:
        add("--barrier", type=Path, help="polygons of land, which correlation goes round")
    add("--anisotropy", action="store_true", help="the field is stretched, at some angle")
    add(
        "--refine-only", action="store_true", help="add no anisotropy, finer field or trend unasked"
    )
    add("--dynamics", choices=tuple(DYNAMICS), default="ar1", help="how the field changes in time")
    add(
        "--field",
        action="append",
        default=[],
        metavar=_FIELD.usage,
        help=f"a further field, with any of {_FIELD.choices}",
    )


def files_of(options: Namespace) -> list[Any]:
    meshes = [_FIELD.parse(text)[1].get("mesh", "") for text in options.field]
    return [getattr(options, "barrier", None), *map(str, meshes)]


def barrier_from(options: Namespace) -> Window | None:
    return read_window(options.barrier, crs=options.crs) if options.barrier else None


def fields_from(
    first: Matern | AR1 | None, window: Window, options: Namespace, land: Window | None
) -> list[Matern | AR1]:
    """The usual field, if any, with what the flags add to it, and then the further ones."""
    if not window.spatial and (land or options.anisotropy):
        raise InputError("--barrier and --anisotropy need places, and these events have none.")
    fields = [_further(text, window, land, options.refine_only) for text in options.field]
    if first is None:
        if options.anisotropy or options.dynamics != "ar1" or (land and not fields):
            raise InputError("--barrier, --anisotropy and --dynamics need a field. Leave them out.")
        return fields
    first = replace(first, dynamics=options.dynamics, name="field" if fields else None)
    if isinstance(first, Matern):
        first = replace(
            first,
            barrier=land,
            anisotropy=options.anisotropy or None,
            refine_only=options.refine_only,
        )
    return [first, *fields]


def traced(fields: list[Matern | AR1]) -> list[Matern | AR1]:
    """Those that a tracer measures. A slope that varies is not among them."""
    if not (plain := [each for each in fields if not each.by]):
        raise InputError("--tracer measures the field, so leave out --no-field.")
    return plain


def _further(text: str, window: Window, land: Window | None, refine_only: bool) -> Matern | AR1:
    (name,), given = _FIELD.parse(text)
    if given.pop("time-only", False) or not window.spatial:
        if spatial := [key for key in given if key in ("max-edge", "mesh", "range", "anisotropy")]:
            raise InputError(f"The field {name} is in time only, so it takes no {spatial[0]}.")
        return AR1(given.pop("knots", "auto"), name=name, **given)
    mesh = None
    if "mesh" in given:
        mesh = read_mesh(str(given.pop("mesh")))
    if "max-edge" in given:
        if mesh:
            raise InputError(f"Give the field {name} a mesh or a max-edge, and not both.")
        mesh = build_mesh(window, given.pop("max-edge"), barrier=land)
    knots = given.pop("knots", 1)
    given["refine_only"] = refine_only
    return Matern(mesh, None if knots == 1 else knots, name=name, barrier=land, **given)
