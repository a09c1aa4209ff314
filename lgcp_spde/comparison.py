"""Several fits of the same events, side by side."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import FitWarning, InputError
from lgcp_spde._util.validation import listing
from lgcp_spde.fit import Fit
from lgcp_spde.geometry.window import Window
from lgcp_spde.inference.problem import Problem


def compare(
    fits: Mapping[Any, Fit], events: Any = None, *, time: Any = None, outside: str = "error"
) -> pd.DataFrame:
    """Set several fits of the same events side by side.

    Args:
        fits: A dict of name: fit.
        events: Held-out events. With them, each fit also gets its `Fit.score`.
        time: The period to score.
        outside: As for `Model.fit`.

    Returns:
        A row for each fit, with its log marginal likelihood and its failed checks. The columns
        that end in `_difference` count from the best model.

    Examples:
        >>> table = ls.compare({"full": fit, "flat": ls.Model(window).fit(events)})
        >>> table["log_marginal_likelihood"].idxmax()
        'full'
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a dict of name: fit, where each fit is model.fit(events).")
    if events is None and time is not None:
        raise InputError("time is the period of the held-out events, so give those events too.")
    _check_alike(fits)
    widened = [
        name for name, fit in fits.items() if fit._result.widened_prior and fit.method != "ml"
    ]
    if widened and events is None and len(fits) > 1:
        warnings.warn(
            f"The mean of {listing(widened)} is so steep that its prior was centred on the data. "
            "That flatters its log marginal likelihood, so compare by held-out events instead.",
            FitWarning,
            stacklevel=2,
        )
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    evidence = np.array([fit.log_marginal_likelihood for fit in fits.values()])
    table = pd.DataFrame({"parameters": [len(fit.summary()) for fit in fits.values()]}, index)
    table["log_marginal_likelihood"] = evidence
    table["likelihood_difference"] = evidence - evidence.max()
    if events is not None:
        scores = [fit.score(events, time=time, outside=outside) for fit in fits.values()]
        table["score"] = [score["score"].iloc[0] for score in scores]
        table["score_difference"] = table["score"] - table["score"].max()
    table["converged"] = [fit.converged for fit in fits.values()]
    table["failed_checks"] = [
        "; ".join(f.checks().query("~passed")["check"]) for f in fits.values()
    ]
    return table


def _data_of(fit: Fit) -> list[bytes]:
    """Of each model, in an order that does not depend on which leads."""
    catalogues = [replace(each, marks=None) for each in fit._result.problem.catalogues]
    own = (
        fit._parts.marks.catalogue.responses if fit._parts.marks else fit._analysis.catalogue.marks
    )
    marks = [] if own is None else [np.sort(own)]
    return sorted((each + 0.0).tobytes() for each in (*(k.recorded for k in catalogues), *marks))


def _same_window(a: Window, b: Window) -> bool:
    if any(getattr(a, k) != getattr(b, k) for k in ("time", "gaps", "spatial", "first_event")):
        return False
    if a.spatial and a.outline.symmetric_difference(b.outline).area > 1e-9 * a.area:
        return False
    return np.array_equal(a.spans, b.spans)


def _has_windows_of(one: Problem, other: Problem) -> bool:
    """Those of all its models, whichever leads."""
    windows = [part.window for part in one.spec.parts]
    return all(any(_same_window(a, part.window) for a in windows) for part in other.spec.parts)


def _check_alike(fits: Mapping[Any, Fit]) -> None:
    (name, first), *others = fits.items()
    one = first._result.problem
    for other_name, fit in others:
        two = fit._result.problem
        pair = f"{name!r} and {other_name!r}"
        if not (_has_windows_of(one, two) and _has_windows_of(two, one)):
            raise InputError(f"{pair} have different windows. Fit every model on one Window.")
        if bool(one.spec.mark_names or first._parts.marks) != bool(
            two.spec.mark_names or fit._parts.marks
        ):
            raise InputError(
                f"Of {pair}, only one models the marks. Give marks= to both or neither."
            )
        if _data_of(first) != _data_of(fit):
            raise InputError(
                f"{pair} were fitted to different events or data. Fit every model to the same."
            )
        if (first.method == "ml") != (fit.method == "ml"):
            raise InputError(
                f"Of {pair}, one has method='ml'. A maximum of the likelihood cannot be compared "
                "with an integral of it, so refit with one method."
            )
