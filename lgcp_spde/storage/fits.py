"""Saving a result to one file, and reading it back."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import TypeVar

import pandas as pd

from lgcp_spde._util.arrays import Tree
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.data.marks import Marks
from lgcp_spde.data.times import TimeErrors
from lgcp_spde.estimation.automatic.asked import Asked
from lgcp_spde.estimation.automatic.record import Attempt
from lgcp_spde.estimation.automatic.refinement import Refinement, Step
from lgcp_spde.estimation.marks import MarkFit
from lgcp_spde.estimation.result import Result
from lgcp_spde.storage import archive
from lgcp_spde.storage.model import restore_model, store_marks, store_model
from lgcp_spde.storage.schema import contents
from lgcp_spde.storage.solution import restore_solutions, store_solutions

Opened = TypeVar("Opened")
_PLAIN = "found_delay", "interrupted", "widened_prior", "measures", "versions"
OfMarks = tuple[Result, Marks]


def save(
    path: FilePath, result: Result, summary: pd.DataFrame, marks: OfMarks | None = None
) -> None:
    """`marks` is the fit of any marks that have a model of their own."""
    tree = {"writer": version("lgcp-spde")} | _tree(result)
    tree["marks"] = _tree(marks[0]) | {"term": store_marks(marks[1])} if marks else None
    archive.write(path, tree, {"summary.json": summary.to_json(orient="index")})


def _tree(result: Result) -> Tree:
    refinement = tried = None
    if result.refinement:
        steps = [k._asdict() | {"moving": list(k.moving)} for k in result.refinement.steps]
        refinement = vars(result.refinement) | {"steps": steps}
    if result.tried:
        tried = result.tried._asdict() | {"checks": [k._asdict() for k in result.tried.checks]}
    record = {name: getattr(result, name) for name in _PLAIN} | {
        "refinement": refinement,
        "asked": result.asked and result.asked._asdict(),
        "attempts": [each._asdict() for each in result.attempts],
        "rival_shifts": list(result.rival_shifts),
        "tried": tried,
        "time_errors": result.time_errors and result.time_errors._asdict(),
        "marks": vars(result.marks),
        "seed": None if result.seed is None else str(result.seed),
    }
    return {
        "model": store_model(result.problem.spec),
        "solutions": store_solutions([result, *result.siblings]),
        "record": record,
    }


def _result(tree: Tree, kinds: Sequence[type]) -> Result:
    first, *siblings = restore_solutions(tree["solutions"], restore_model(tree["model"], kinds))
    record = tree["record"]
    refinement, tried, errors = record["refinement"], record["tried"], record["time_errors"]
    if refinement:
        refinement = Refinement(**refinement | {"steps": [Step(**k) for k in refinement["steps"]]})
    return Result(
        **vars(first),
        **{name: record[name] for name in _PLAIN},
        siblings=tuple(siblings),
        refinement=refinement,
        asked=record["asked"] and Asked(**record["asked"]),
        attempts=tuple(Attempt(**each) for each in record["attempts"]),
        rival_shifts=tuple(record["rival_shifts"]),
        tried=tried and Tried([Check(**check) for check in tried["checks"]], tried["unmade"]),
        time_errors=errors and TimeErrors(**errors),
        marks=MarkFit(**record["marks"]),
        seed=record["seed"] and int(record["seed"]),
    )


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
