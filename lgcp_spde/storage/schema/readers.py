"""Readers of untrusted trees. Each takes one entry, and returns it checked or raises `Damaged`."""

import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError


class Damaged(ValueError):
    """An entry is not what the format says."""


@dataclass
class Scope:
    """`sizes` holds the lengths that arrays must agree on, by name. `room` is the bytes of arrays
    that may still be read: one array can be named many times, and each use takes memory.
    `parts` has the further sizes that each part of the model implies."""

    room: float
    sizes: dict[str, int] = field(default_factory=dict)
    parts: list[dict[str, int]] = field(default_factory=list)


Reader = Callable[[Any, Scope], Any]


def _of_type(what: str, *types: type) -> Reader:
    def read(entry: Any, scope: Scope) -> Any:
        if not isinstance(entry, types):
            raise Damaged(f" should be {what}")
        return entry

    return read


text = _of_type("text", str)
flag = _of_type("true or false", bool)
integer = _of_type("a whole number", int)
number = _of_type("a number", int, float)
label = _of_type("text or a number", str, int, float)


def anything(entry: Any, scope: Scope) -> Any:
    return entry


def one_of(*options: Any) -> Reader:
    def read(entry: Any, scope: Scope) -> Any:
        if label(entry, scope) not in options:
            raise Damaged(f" should be one of {options}")
        return entry

    return read


def optional(reader: Reader, default: Any = None) -> Reader:
    """An entry that is absent, or null, takes the `default`."""
    return lambda entry, scope: default if entry is None else reader(entry, scope)


def by_type(readers: Mapping[type, Reader], otherwise: Reader) -> Reader:
    return lambda entry, scope: readers.get(type(entry), otherwise)(entry, scope)


def _within(place: str, reader: Reader, entry: Any, scope: Scope) -> Any:
    try:
        return reader(entry, scope)
    except Damaged as error:
        raise Damaged(f"{place}{error}") from None


def list_of(reader: Reader, least: int = 0) -> Reader:
    def read(entry: Any, scope: Scope) -> list[Any]:
        if not isinstance(entry, list) or len(entry) < least:
            raise Damaged(f" should be a list of {least} or more entries")
        return [_within(f"[{k}]", reader, item, scope) for k, item in enumerate(entry)]

    return read


def for_each_part(reader: Reader) -> Reader:
    def read(entry: Any, scope: Scope) -> list[Any]:
        if not isinstance(entry, list) or len(entry) != len(scope.parts):
            raise Damaged(" should be a list with an entry for each part")
        checked = []
        for k, (item, sizes) in enumerate(zip(entry, scope.parts, strict=True)):
            scope.sizes |= sizes
            checked.append(_within(f"[{k}]", reader, item, scope))
        return checked

    return read


def pair(first: Reader, second: Reader) -> Reader:
    def read(entry: Any, scope: Scope) -> tuple[Any, Any]:
        if not isinstance(entry, list) or len(entry) != 2:
            raise Damaged(" should be a pair")
        return first(entry[0], scope), second(entry[1], scope)

    return read


def named(reader: Reader) -> Reader:
    """A dict with any names."""

    def read(entry: Any, scope: Scope) -> dict[str, Any]:
        if not isinstance(entry, dict):
            raise Damaged(" should hold named entries")
        return {name: _within(f".{name}", reader, item, scope) for name, item in entry.items()}

    return read


def record(own_sizes: tuple[str, ...] = (), /, **fields: Reader) -> Reader:
    """A dict with just these `fields`. The lengths in `own_sizes` are learnt anew in each."""

    def read(entry: Any, scope: Scope) -> dict[str, Any]:
        if not isinstance(entry, dict):
            raise Damaged(f" should hold {', '.join(fields)}")
        for name in own_sizes:
            scope.sizes.pop(name, None)
        return {k: _within(f".{k}", reader, entry.get(k), scope) for k, reader in fields.items()}

    return read


def tagged(key: str, kinds: Mapping[str, Mapping[str, Reader]]) -> Reader:
    """A record whose entry `key` says which of the `kinds` it is, and so which fields it has."""
    tag = {key: text}

    def read(entry: Any, scope: Scope) -> dict[str, Any]:
        kind = record(**tag)(entry, scope)[key]
        if kind not in kinds:
            raise InputError(
                f"This fit has a term of the kind {kind[:60]!r}, which this release does not know. "
                "Upgrade lgcp_spde."
            )
        return dict(record(**tag, **kinds[kind])(entry, scope))

    return read


def array(*shape: int | str | None, kinds: str = "f", finite: bool = False) -> Reader:
    """Each axis has a length that is a number, a name in the scope, or None for any. With no
    `shape` it may have any axes. `kinds` holds NumPy's letters for the types allowed."""

    def read(entry: Any, scope: Scope) -> Any:
        if not isinstance(entry, np.ndarray) or entry.dtype.kind not in kinds:
            raise Damaged(" should be an array of another type")
        if shape and entry.ndim != len(shape):
            raise Damaged(f" should have {len(shape)} axes")
        for wanted, length in zip(shape, entry.shape, strict=False):
            if isinstance(wanted, str):
                wanted = scope.sizes.setdefault(wanted, length)
            if wanted not in (None, length):
                raise Damaged(f" has the shape {entry.shape}, which the rest of the fit does not")
        scope.room -= entry.nbytes
        if scope.room < 0:
            raise Damaged(" is used far more often than any fit would")
        if finite and not np.isfinite(entry).all():
            raise Damaged(" should be finite")
        return entry

    return read


_NAMES_A_FILE = re.compile(
    r"""(grids|init|file|model)\s*=\s*("[^"]*|\S*)[/\\]|PARAMETERFILE\s*[\[(]\s*"[^"]*"[^\])]*[/\\]"""
    r"""|("value"\s*:|"PROJ4_GRIDS"\s*,)\s*"[^"]*[/\\]""",
    re.IGNORECASE,
)


def coordinate_system(entry: Any, scope: Scope) -> str:
    """PROJ opens any path or address that a coordinate system names."""
    if _NAMES_A_FILE.search(text(entry, scope)):
        raise Damaged(" is a coordinate system that names a file, which is not opened")
    return str(entry)


def polygons(entry: Any, scope: Scope) -> str:
    """A polygon or multipolygon as hexadecimal WKB. GEOS reads collections by recursion, and
    reserves room for as many points as they claim, so the structure is walked here first."""
    try:
        data = bytes.fromhex(text(entry, scope))
        kind, parts, _, position = _wkb_header(data, 0)
        position = position if kind == 6 else 0
        for _ in range(parts if kind == 6 else 1):
            position = _wkb_polygon(data, position)
    except (ValueError, IndexError, struct.error):
        raise Damaged(" should be polygons") from None
    return str(entry)


def _wkb_header(data: bytes, position: int) -> tuple[int, int, int, int]:
    """A geometry's type, its number of parts, the bytes in a point, and where its parts begin."""
    code, parts = struct.unpack_from("<II" if data[position] else ">II", data, position + 1)
    further_axes = (code >> 31) + (code >> 30 & 1)
    return code & 0x3FFFFFFF, parts, 8 * (2 + further_axes), position + 9


def _wkb_polygon(data: bytes, start: int) -> int:
    """Where the polygon at `start` ends."""
    kind, rings, point_size, position = _wkb_header(data, start)
    for _ in range(rings):
        (points,) = struct.unpack_from("<I" if data[start] else ">I", data, position)
        position += 4 + points * point_size
    if kind != 3 or position > len(data):
        raise ValueError
    return position
