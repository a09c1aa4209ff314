"""Checks on scalar arguments, with errors that name the argument."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from lgcp_spde._util.errors import InputError

Seed = int | np.random.Generator | None
_LONGEST_ITEM = 60  # characters
_LONGEST_LISTING = 400


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    limits = [f"above {low:g}"] * (low > -math.inf) + [f"below {high:g}"] * (high < math.inf)
    wanted = f"a finite number {' and '.join(limits)}".strip()
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def non_negative(name: str, value: Any) -> float:
    """`value` as a float that is zero or more."""
    if number(name, value) < 0:
        raise InputError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as a whole number from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    limits = f"from {low} to {high:,}" if high < math.inf else f"of {low} or more"
    raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.") from None


def choice(name: str, value: Any, options: Sequence[str]) -> None:
    """Refuse a `value` that is not among `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def listing(items: Sequence[Any], most: int = 5) -> str:
    """The first few items, for a message.

    >>> listing(range(7))
    '0, 1, 2, 3, 4, ...'
    """
    texts = [str(item) for item in items[:most]]
    texts = [text if len(text) <= _LONGEST_ITEM else f"{text[:_LONGEST_ITEM]}..." for text in texts]
    while len(texts) > 1 and sum(map(len, texts)) > _LONGEST_LISTING:
        texts.pop()
    return ", ".join(texts) + (", ..." if len(items) > len(texts) else "")
