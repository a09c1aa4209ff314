"""The other forms of a history, for `link="auto"`: its link, decay, spread, mark and widening."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from lgcp_spde.core.neighbours import Change, Neighbour, Obstacle, Standing
from lgcp_spde.history.effect import History
from lgcp_spde.history.free.effect import FreeHistory
from lgcp_spde.history.names import BETA, CENTRE, JUMP, MARK_UNIT, WIDTH

#: The arguments of `Hawkes` that go with each choice.
ARGUMENTS = {
    "link": ["alpha"],
    "decay": ["decay", "beta", "p", "tau"],
    "spread": ["spread", "sigma", "q"],
    "mark": ["mark", "gamma"],
    "widening": ["widening"],
    "shape": [],
}
LINKS = {"log": "the log link", "additive": "the additive link"}
#: Each shape's phrase, from the simplest. A step goes to the next or the last.
_SHAPES = {
    "decay": {
        "exponential": "an exponential decay",
        "power": "a power-law decay",
        "tapered": "a tapered power-law decay",
    },
    "spread": {"gaussian": "a Gaussian spread", "power": "a power-law spread"},
}
#: A power law starts with a core that is this much shorter than the light tail that it replaces,
#: which had to stretch to reach the distant offspring.
_CORE = 3.0
#: A half-life, in periods, at which a shuffle of the times leaves half the pairs under a kernel.
_LASTING = 0.25
_WIDENING = {False: "one width for all marks", True: "a width that grows with the mark"}


def _mark_in_words(column: str | None) -> str:
    return f"{column} as a mark" if column else "no mark"


def _lasts(standing: Standing) -> str:
    """A field's unresolved detail looks like an additive effect that hardly fades: each event marks
    a place that was busy all along. That effect wins on a coarse mesh, keeps the mesh from being
    refined, and forecasts a rate that goes on rising."""
    history = standing.part.effect
    can_refine = any("mesh" in each.open_choices for each in standing.part.field.components)
    if not can_refine or history.half_life(standing.values) < _LASTING * history.window.duration:
        return ""
    return "An additive effect hardly faded, as if places differed all along. That is the field's."


def _free_lasts(standing: Standing) -> str:
    """The same of a free kernel."""
    lasts = standing.part.field.hidden and standing.part.effect.lasts()
    return "It hardly faded, as if places differed all along. That is the field's." * bool(lasts)


@dataclass(frozen=True)
class Forms:
    """`remake` gives the `history` with a link, and other arguments of `Hawkes`."""

    history: History
    remake: Callable[..., History]
    standing: Standing

    def neighbours(self) -> Iterator[Neighbour]:
        """An effect that is not clear has no shape to choose. Only the additive link tries long
        tails: under the log link they would cost a visit to every pair of events."""
        history = self.history
        clear = history.open_choices and history.is_clear(self.standing)
        offers: dict[str, Callable[[], Iterator[Neighbour]]] = {"link": self._links}
        if clear:
            offers |= {"mark": self._marks, "shape": self._free}
        if clear and history.additive:
            offers |= {shape: partial(self._shapes, shape) for shape in _SHAPES}
            offers["widening"] = self._widening
        for choice, offer in offers.items():
            if choice in history.open_choices:
                yield from offer()

    def _links(self) -> Iterator[Neighbour]:
        """The log link can show either sign, so it counts as the simpler. It cannot fit bursts."""
        history, standing = self.history, self.standing
        if not history.additive:
            if history.is_clear(standing) and standing.values[JUMP] > 0:
                change = partial(self._with_link, "additive")
                yield Neighbour(
                    "link", LINKS["additive"], LINKS["log"], change, 1, objection=_lasts
                )
            return

        def to_log() -> Change:
            if history.has_bursts(standing.values, standing.catalogue, standing.fitted):
                raise Obstacle("The log link cannot fit such strong clustering.")
            return self._with_link("log")

        why = _lasts(standing)
        words = LINKS["log"], LINKS["additive"]
        yield Neighbour("link", *words, to_log, -1, needed=bool(why), why=why)

    def _with_link(self, link: str) -> Change:
        plainest = {k: None for k in (*_SHAPES, "widening") if k in self.history.open_choices}
        return Change(effect=self.remake(link, **plainest), start=None)

    def _changed(self, start: Mapping[str, float], **arguments: Any) -> Change:
        """Parameters that are new start at the centres of their priors."""
        catalogue = self.standing.catalogue
        if "mark" in arguments:
            catalogue = catalogue.sized_by(arguments["mark"])
        if "mark" in arguments and catalogue.sizes is not None:
            start = {CENTRE: catalogue.sizes.mean(), MARK_UNIT: 2 * catalogue.sizes.std()}
        effect = self.history.changed(**arguments).scaled_to(catalogue)
        new = {k: each.centre for k, each in effect.named.items() if k not in self.history.named}
        return Change(effect=effect, catalogue=catalogue, start=new | dict(start))

    def _shapes(self, choice: str) -> Iterator[Neighbour]:
        names = list(_SHAPES[choice])
        present = names.index(getattr(self.history.term, choice))
        for other in (k for k in (present + 1, present - 1) if 0 <= k < len(names)):
            start = {}
            if 0 in (present, other):
                shorter = _CORE ** (other - present)
                name, factor = (BETA, shorter) if choice == "decay" else (WIDTH, shorter**-0.5)
                start[name] = self.standing.values[name] * factor
            change = partial(self._changed, start, **{choice: names[other]})
            words = _SHAPES[choice][names[other]], _SHAPES[choice][names[present]]
            yield Neighbour(choice, *words, change, other - present)

    def _marks(self) -> Iterator[Neighbour]:
        present = self.history.term.mark
        for column in [*self.standing.catalogue.spare, None]:
            if column != present:
                change = partial(self._changed, {}, mark=column, gamma=None, widening=None)
                words = _mark_in_words(column), _mark_in_words(present)
                yield Neighbour("mark", *words, change, bool(column) - bool(present))

    def _free(self) -> Iterator[Neighbour]:
        """It counts as two terms, since its support and its prior's shape are chosen too. It has
        no mark, and its link cannot fit bursts."""
        history, standing = self.history, self.standing
        if history.term.mark or history.has_bursts(
            standing.values, standing.catalogue, standing.fitted
        ):
            return
        free = FreeHistory(history.window, instead_of=history)
        change = partial(free.fitted_to, standing)
        voids = tuple(choice for choice in ARGUMENTS if choice != "shape")
        yield Neighbour(
            "shape",
            "a kernel of free shape",
            "a decay times a spread",
            change,
            2,
            voids=voids,
            after_grid=True,
            once=True,
            objection=_free_lasts,
        )

    def _widening(self) -> Iterator[Neighbour]:
        if self.history.term.mark:
            widens = self.history.term.widening is not None
            change = partial(self._changed, {}, widening=not widens)
            words = _WIDENING[not widens], _WIDENING[widens]
            yield Neighbour("widening", *words, change, -1 if widens else 1)
