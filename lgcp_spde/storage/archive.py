"""A tree of dicts, lists, numbers, text and arrays, as a zip file of JSON and NumPy arrays."""

import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, written_whole
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.threads import memory_limit

FORMAT = "lgcp-spde fit"
VERSION = 6
_RELEASED = 1, 5
_MANIFEST = "manifest.json"
# A file may unpack to this many bytes, plus this many times its size. Fits compress far less.
_LEAST_ROOM = 2e8
_EXPANSION = 100


def write(path: FilePath, tree: dict[str, Any], extras: dict[str, str]) -> None:
    """`extras` are text files for other readers. An array that appears twice is stored once."""
    arrays: dict[int, tuple[str, Any]] = {}

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return {"$array": arrays.setdefault(id(item), (f"arrays/{len(arrays)}.npy", item))[0]}
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [plain(value) for value in item]
        item = item.item() if isinstance(item, np.generic) else item
        return (
            {"$float": str(item)} if isinstance(item, float) and not math.isfinite(item) else item
        )

    manifest = json.dumps({"format": FORMAT, "version": VERSION} | plain(tree), allow_nan=False)
    with written_whole(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, text in {_MANIFEST: manifest, **extras}.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.values():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(file: Any, path: FilePath) -> tuple[dict[str, Any], float]:
    """The tree, and the bytes that a file of this size may be allowed to take.

    Every member's checksum is verified as it is read.
    """
    room = _LEAST_ROOM + _EXPANSION * file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        at_most(size, memory_limit(), f"{path} holds {{}} bytes", "Use a machine with more memory.")
        if size > room:
            raise ValueError(f"it would unpack to {size:,} bytes")
        text = _unpack(archive, _MANIFEST)
        head = json.loads(text)
        if head["format"] != FORMAT:
            raise InputError(f"{path} is not a saved fit. Make one with fit.save(path).")
        if head["version"] > VERSION:
            raise InputError(
                f"{path} has format version {head['version']}, from release {head.get('writer')}, "
                f"and this release reads up to version {VERSION}. Upgrade lgcp_spde."
            )
        if head["version"] not in (*_RELEASED, VERSION):
            raise InputError(
                f"{path} has format version {head['version']}, which no release wrote. Open it "
                "with release 0.2.0 and save it again, or fit again."
            )
        arrays: dict[str, Any] = {}

        def restore(item: dict[str, Any]) -> Any:
            if (name := item.get("$array")) is None:
                return float(item["$float"]) if "$float" in item else item
            if name not in arrays:
                arrays[name] = _as_array(_unpack(archive, name))
            return arrays[name]

        return json.loads(text, object_hook=restore), room


def _unpack(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more is unpacked than the member claims, which zipfile ensures for deflate alone."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by another method than deflate")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _as_array(content: bytes) -> Any:
    """NumPy reserves the room that a header claims before it reads, so the claim is checked."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "fiub"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("an array is not the numbers that it claims")
    if max(shape, default=0) > len(content) + MOST_EVENTS:  # beside an axis of length 0
        raise ValueError("an array claims an absurd shape")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
