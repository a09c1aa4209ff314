"""Whether a saved fit's formulas are in Python's own arithmetic.

Versions before 6 ran a formula as Python has it, with `^` for exclusive or, and whole numbers that
overflow. Their coefficients belong to those terms, so such a fit keeps them, however often it is
saved again.
"""

from collections.abc import Iterator

from lgcp_spde._util.arrays import Tree
from lgcp_spde.core.specification import Specification
from lgcp_spde.mean.design import Mean


def _means(spec: Specification) -> Iterator[Mean]:
    for part in spec.parts:
        yield from (*part.spec.means, *part.spec.observation.variables)


def store(spec: Specification) -> Tree:
    return {"python_arithmetic": any(mean.python_arithmetic for mean in _means(spec))}


def restore(checked: Tree, spec: Specification) -> Specification:
    for mean in _means(spec):
        mean.python_arithmetic = checked["python_arithmetic"]
    return spec
