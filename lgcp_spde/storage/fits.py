"""Saving a result to one file, and reading it back."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import TypeVar

import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde.core.component import Component
from lgcp_spde.estimation.result import Result
from lgcp_spde.storage import archive, format3
from lgcp_spde.storage.model import restore_model, store_model
from lgcp_spde.storage.record import store_record, with_record
from lgcp_spde.storage.solution import restore_result, store_result

Opened = TypeVar("Opened")


def save(path: FilePath, result: Result, summary: pd.DataFrame) -> None:
    tree = {
        "writer": version("lgcp-spde"),
        "model": store_model(result.problem.spec),
        "fit": store_result(result),
        "record": store_record(result),
    }
    archive.write(path, tree, {"summary.json": summary.to_json(orient="index")})


def read(
    path: FilePath, use: Callable[[Result], Opened], kinds: Sequence[type[Component]] = ()
) -> Opened:
    """`use` is given the result. Any failure in it also means that the file is damaged.

    `kinds` are the classes of any components that the user wrote.
    """
    try:
        with open(path, "rb") as file:
            try:
                tree = format3.read(*archive.read(file, path))
                result = restore_result(tree["fit"], restore_model(tree["model"], kinds))
                return use(with_record(result, tree["record"]))
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{path} is damaged, or is not a saved fit ({type(error).__name__}: {error}). "
                    "Copy it again from where it was saved, or fit again."
                ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
