"""What every term of a model answers for: a component, an effect or an observation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from copy import copy
from typing import TypeVar

from lgcp_spde._util.arrays import Numbers, Tree, Values
from lgcp_spde.core.findings import Picture
from lgcp_spde.core.neighbours import Neighbour, Standing
from lgcp_spde.data.catalogue import Catalogue
from lgcp_spde.geometry.window import Window
from lgcp_spde.parameters.hyperparameters import Parameter, Parameterisation
from lgcp_spde.parameters.priors import Setting

Same = TypeVar("Same", bound="Term")


class Term(ABC):
    """A term is bound to its window, and never changes. It holds no factor or other scratch.

    usual_names: whether its parameters' names, such as "phi", mean what they do in the manual.
    pictures: those that the report shows of it.
    open_choices: the names of whatever it leaves to the data.
    """

    parameters: tuple[Parameter, ...] = ()
    usual_names = True
    pictures: tuple[Picture, ...] = ()

    @property
    def open_choices(self) -> tuple[str, ...]:
        return ()

    def neighbours(self, standing: Standing) -> Iterable[Neighbour]:
        """The other forms of it that a fit should try, among its `open_choices`."""
        return ()

    def settled(self: Same) -> Same:
        """The same as it now is, with nothing left for a later fit to choose."""
        return self

    def parameterisation(
        self, catalogue: Catalogue, start: Mapping[str, float], bayesian: bool
    ) -> Parameterisation:
        """The coordinates in which to search for the parameters."""
        return Parameterisation(self.parameters, start)

    def derived(self, values: Values) -> dict[str, Numbers]:
        """The term's rows of `Fit.derived`: quantities easier to read than its parameters."""
        return {}

    @abstractmethod
    def saved(self) -> Tree:
        """All that defines the term, other than its window and settings, as plain data."""

    def holding(self: Same, name: str, value: Setting) -> Same:
        """The same term with another value or prior for a parameter, if it is one of its own."""
        other = copy(self)
        other.parameters = tuple(
            each.given(value) if each.name == name else each for each in self.parameters
        )
        return other

    def during(self: Same, window: Window) -> Same:
        """The same term over the period of another `window`, which may reach into the future."""
        return self
