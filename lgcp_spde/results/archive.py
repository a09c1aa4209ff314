"""A tree of dicts, lists, numbers, text and arrays, as a zip file of JSON and NumPy arrays."""

import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from lgcp_spde.errors import InputError
from lgcp_spde.files import FilePath, whole
from lgcp_spde.limits import at_most
from lgcp_spde.threads import memory_limit

FORMAT, VERSION = "lgcp-spde fit", 1
_MANIFEST = "manifest.json"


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
    with whole(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, text in {_MANIFEST: manifest, **extras}.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.values():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(file: Any, path: FilePath) -> dict[str, Any]:
    """Every member's checksum is verified as it is read."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        at_most(size, memory_limit(), f"{path} holds {{}} bytes", "Use a machine with more memory.")
        text, arrays = archive.read(_MANIFEST), dict[str, Any]()
        head = json.loads(text)
        if head["format"] != FORMAT:
            raise InputError(f"{path} is not a saved fit. Make one with fit.save(path).")
        if head["version"] > VERSION:
            raise InputError(
                f"{path} has format version {head['version']}, from release {head.get('writer')}, "
                f"and this release reads up to version {VERSION}. Upgrade lgcp_spde."
            )

        def restore(item: dict[str, Any]) -> Any:
            if (name := item.get("$array")) is None:
                return float(item["$float"]) if "$float" in item else item
            if name not in arrays:
                arrays[name] = np.lib.format.read_array(io.BytesIO(archive.read(name)), False)
            return arrays[name]

        return json.loads(text, object_hook=restore)
