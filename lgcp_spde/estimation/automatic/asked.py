"""What a user left to the data, so that a part of the data can choose it again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from lgcp_spde.core.neighbours import Change
from lgcp_spde.core.parts.specification import Specification
from lgcp_spde.data.catalogue import Catalogues
from lgcp_spde.estimation.automatic.levels import open_components
from lgcp_spde.latent.fields import reopened


class Asked(NamedTuple):
    """effect: the open choices of the leader's.
    fields: those of each component that the user gave, by its name.
    budgets: any that the user gave those.
    """

    effect: Sequence[str]
    fields: Mapping[str, Sequence[str]]
    budgets: Mapping[str, int]

    @classmethod
    def of(cls, spec: Specification) -> "Asked":
        fields = {each.name: list(each.open_choices) for each in spec.field.components}
        budgets = {each.name: each.budget for each in open_components(spec) if each.budget}
        return cls(list(spec.leader.effect.open_choices), fields, budgets)

    def restore(
        self, chosen: Specification, catalogues: Catalogues, found_delay: bool
    ) -> tuple[Specification, Catalogues]:
        """The model as it was asked for, and its data. A mark that was chosen becomes the one
        column to try."""
        components = chosen.field.components
        given = [
            reopened(each, self.fields[each.name], self.budgets.get(each.name))
            for each in components
            if each.name in self.fields
        ]
        added = [each.name for each in components if each.name not in self.fields]
        effect = chosen.leader.effect
        own = catalogues[0]
        if "mark" in self.effect and effect.column and own.sizes is not None:
            own = replace(own, spare={effect.column: (own.sizes, own.others[:, 3])}).sized_by(None)
        effect = effect.reopened(tuple(self.effect), found_delay)
        return chosen.after(Change(given, added, effect)), (own, *catalogues[1:])
