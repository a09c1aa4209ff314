"""One row of the table of checks."""

from typing import NamedTuple


class Check(NamedTuple):
    check: str
    passed: bool
    value: float
    finding: str
    remedy: str
