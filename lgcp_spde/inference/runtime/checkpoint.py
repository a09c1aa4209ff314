"""Finished pieces of work, kept in a folder so that an interrupted run can resume."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import prepare_folder, written_whole
from lgcp_spde.inference.runtime.work import Record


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
            stamp = saved["fingerprint"]
            content = saved["content"]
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
        text = json.dumps({"name": name, "fingerprint": fingerprint, "content": content})
        with written_whole(self._path(name)) as file:
            file.write(text.encode())


class FolderJournal:
    """The evaluations of one fit, as a file of arrays for each."""

    def __init__(self, folder: str | os.PathLike[str], fingerprint: str) -> None:
        checkpoint = Checkpoint(folder)
        if checkpoint.load("this fit", fingerprint) is None:
            checkpoint.save("this fit", fingerprint, True)
        self._folder = checkpoint.folder
        self._prefix = fingerprint[:12]

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._prefix}-{key}.npz"

    def get(self, key: str) -> Record | None:
        """None if the file is missing or damaged: the fit then computes the record again."""
        try:
            with self._path(key).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (FileNotFoundError, EOFError, ValueError, BadZipFile):
            return None

    def __setitem__(self, key: str, record: Record) -> None:
        with written_whole(self._path(key)) as file:
            np.savez(file, **record)
