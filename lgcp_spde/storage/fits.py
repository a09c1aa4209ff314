"""Saving a result to one file, and reading it back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import TypeVar

import pandas as pd

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde.data.marks import Marks
from lgcp_spde.estimation.result import Result
from lgcp_spde.latent.formula.smooth import Smooth
from lgcp_spde.storage import archive, arithmetic
from lgcp_spde.storage.model import (
    restore_model,
    store_labels_of,
    store_marks,
    store_model,
    store_part,
)
from lgcp_spde.storage.record import store_record, with_record
from lgcp_spde.storage.schema import contents
from lgcp_spde.storage.solution import restore_result, store_data, store_result

Opened = TypeVar("Opened")
OfMarks = tuple[Result, Marks]


def save(
    path: FilePath, result: Result, summary: pd.DataFrame, marks: OfMarks | None = None
) -> None:
    """`marks` is the fit of any marks that have a model of their own."""
    tree = {"writer": version("lgcp-spde")} | _tree(result)
    tree["marks"] = _tree(marks[0]) | {"term": store_marks(marks[1])} if marks else None
    archive.write(path, tree, {"summary.json": summary.to_json(orient="index")})


def _tree(result: Result) -> Tree:
    spec = result.problem.spec
    return {
        "model": store_model(spec),
        "fit": store_result(result),
        "record": store_record(result),
        "models": [store_part(part) | store_data(result, k) for k, part in enumerate(spec.parts)],
        "units": {k.name: k.unit for k in spec.field.components if isinstance(k, Smooth)},
        "measures": dict(result.measures),
        "origin": {
            "seed": None if result.seed is None else str(result.seed),
            "versions": dict(result.versions),
        },
        "labels": [store_labels_of(part.spec.window) for part in spec.parts],
    } | arithmetic.store(spec)


def _result(tree: Tree, kinds: Sequence[type]) -> Result:
    spec = arithmetic.restore(tree, restore_model(tree, kinds))
    result = with_record(restore_result(tree, spec), tree["record"])
    seed = tree["origin"]["seed"]
    return replace(result, seed=seed and int(seed), versions=tree["origin"]["versions"])


def read(
    path: FilePath,
    use: Callable[[Result, OfMarks | None], Opened],
    kinds: Sequence[type] = (),
) -> Opened:
    """`use` is given the result, and that of any marks. A failure in it means a damaged file.

    `kinds` are the classes of any components and families that the user wrote.
    """
    try:
        with open(path, "rb") as file:
            try:
                tree = contents.read(*archive.read(file, path))
                own = tree["marks"]
                marks = (_result(own, kinds), Marks(**own["term"])) if own else None
                return use(_result(tree, kinds), marks)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{path} is damaged, or is not a saved fit ({type(error).__name__}: {error}). "
                    "Copy it again from where it was saved, or fit again."
                ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
