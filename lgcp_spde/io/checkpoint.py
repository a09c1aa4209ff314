"""Finished pieces of work, kept in a folder so that an interrupted run can resume."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from lgcp_spde.errors import InputError
from lgcp_spde.io.results import prepare_folder


class Checkpoint:
    """One JSON file for each named piece, stamped with a fingerprint of its inputs."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        prepare_folder(self.folder)

    def _path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:24]}.json"

    def load(self, name: str, fingerprint: str) -> Any:
        """What was saved under `name`, or None if nothing was."""
        path = self._path(name)
        if not path.exists():
            return None
        try:
            saved = json.loads(path.read_text("utf-8"))
            stamp, content = saved["fingerprint"], saved["content"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"The checkpoint {path} is damaged. Delete it to redo {name}."
            ) from None
        if stamp != fingerprint:
            raise InputError(
                f"The checkpoint of {name} is from other events, another model, other options or "
                f"another version. Use a new folder, or delete {path}."
            )
        return content

    def save(self, name: str, fingerprint: str, content: Any) -> None:
        """Write and then rename, so that a kill leaves the whole file or none."""
        path = self._path(name)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        with partial.open("w", encoding="utf-8") as file:
            json.dump({"name": name, "fingerprint": fingerprint, "content": content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
