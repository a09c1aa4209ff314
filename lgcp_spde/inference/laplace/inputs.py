"""How the parameters of the effect and of the observation reach a block's likelihood."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.core.block import Derivatives
from lgcp_spde.inference.laplace.expansions import Expansion
from lgcp_spde.parameters.hyperparameters import Parameter


class Input(NamedTuple):
    """A quantity on which each ℓ depends. `change` has the derivatives of ℓ, ℓ′ and ℓ″ in it.

    `derivatives` has its own in each of some parameters, which are numbered from `first`: the
    effect's working parameters come first, and then the observation's. With `own`, the input is
    itself one of the observation's.
    """

    change: Derivatives
    derivatives: Sequence[Floats]
    first: int
    own: bool

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + len(self.derivatives))


def inputs_of(expansion: Expansion, own: Sequence[Parameter], of_effect: int) -> Iterator[Input]:
    """`own` are the observation's parameters, and `of_effect` counts the effect's."""
    likelihood = expansion.likelihood
    argument = expansion.argument
    if len(likelihood.input_derivatives):
        yield Input(likelihood.by_input(argument), likelihood.input_derivatives, 0, own=False)
    for number, each in enumerate(own, start=of_effect):
        moved = each.scale.value(each.scale.entry(expansion.values[each.name]) + 1j * STEP)
        found = likelihood.derivatives(argument, {**expansion.values, each.name: moved})
        change: list[Numbers] = [np.imag(part) / STEP for part in found]
        yield Input(Derivatives(*change), [np.ones(argument.shape)], number, own=True)
