"""How many columns a formula's design will have, found before any of them is made."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.limits import MOST_COEFFICIENTS, at_most
from lgcp_spde._util.threads import memory_limit

_COPIES = 6  # of the design, at the peak of building and standardising it
_FEWER = "Use fewer, or s(), which chooses its own smoothness."
_POOL = "Merge levels, or give each a random effect, with iid(). If it is a number, make it one."


def _basis(columns: Any) -> Any:
    at_most(columns, MOST_COEFFICIENTS, "A basis in the formula has {} terms", _FEWER)
    return np.zeros((1, int(columns)))


def _spline(
    values: Any, df: Any = None, knots: Any = None, degree: Any = 3, *_: Any, **__: Any
) -> Any:
    return _basis(max(df or 0, degree + (0 if knots is None else len(knots))))


def _cubic(values: Any, df: Any = None, knots: Any = None, *_: Any, **__: Any) -> Any:
    return _basis(df or len(knots) + 2)


def _polynomial(values: Any, degree: Any = 1, *_: Any, **__: Any) -> Any:
    return _basis(degree)


def _bumps(values: Any, centres: Any = None, width: Any = None, df: Any = None) -> Any:
    return _basis(df or np.size(centres))


def _steps(values: Any, cuts: Any) -> Any:
    return _basis(np.size(cuts) + 1)


def _hashed(values: Any, levels: Any, *_: Any, **__: Any) -> Any:
    return _basis(levels)


def _category(values: Any, *_: Any, levels: Any = None, **__: Any) -> Any:
    return pd.Categorical(values if levels is None else list(levels))


#: Each takes the arguments of the function of that name, and gives a value that is as wide.
_STAND_INS = {
    **dict.fromkeys(("cr", "cs", "cc", "ns"), _cubic),
    "bs": _spline,
    "poly": _polynomial,
    "rbf": _bumps,
    "steps": _steps,
    "hashed": _hashed,
    "C": _category,
}


def _value_of(factor: Any, sample: pd.DataFrame, functions: Mapping[str, Any]) -> Any:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    if factor.eval_method.value != "python":
        return sample.get(factor.expr, 0.0)
    names = {**TRANSFORMS, **functions, **_STAND_INS, **sample}
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.expr, names, None, None, None)
    except InputError:
        raise
    except Exception:  # making the design says what is wrong
        return 0.0


def _columns_of(name: str, value: Any) -> int:
    if np.ndim(value) == 2:
        return int(np.shape(value)[1])
    if np.ndim(value) != 1 or pd.api.types.is_numeric_dtype(pd.Series(value).dtype):
        return 1
    levels = len(pd.Categorical(value).categories)
    at_most(levels, MOST_COEFFICIENTS, f"The category {name} has {{}} levels", _POOL)
    return levels


def refuse_too_wide(
    terms: Any, sample: pd.DataFrame, functions: Mapping[str, Any], shown: Mapping[str, str]
) -> None:
    """An interaction has the product of its factors' columns. `shown` has the factors' names."""
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    widths = {
        code: _columns_of(shown.get(code, code), _value_of(factor, sample, functions))
        for code, factor in factors.items()
    }
    columns = sum(math.prod(widths[factor.expr] for factor in term.factors) for term in terms)
    remedy = "Use fewer interactions, levels or splines, or iid() and s() in their place."
    # An intercept adds nothing to a category, whose baseline it stands for.
    at_most(columns - ("1" in factors), MOST_COEFFICIENTS, "The formula has up to {} terms", remedy)
    most = memory_limit() / (8 * _COPIES * max(len(sample), 1))
    what = f"For {len(sample):,} rows in this machine's memory, the formula has up to {{}} terms"
    at_most(columns, max(most, 1), what, remedy)
