"""Flags whose value is a list: some plain words, and then KEY=VALUE, with commas between."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

from lgcp_spde._util.errors import InputError


class Listed(NamedTuple):
    """`first` names the words that it begins with. The values of `texts` are never numbers."""

    flag: str
    first: Sequence[str]
    keys: Sequence[str] = ()
    switches: Sequence[str] = ()
    texts: Sequence[str] = ()

    @property
    def usage(self) -> str:
        return ",".join(self.first) + "[,KEY=VALUE...]"

    @property
    def choices(self) -> str:
        return ", ".join([*self.keys, *self.texts, *self.switches])

    def parse(self, text: str) -> tuple[list[str], dict[str, Any]]:
        """
        >>> Listed("--field", ["NAME"], ["knots", "range"], ["up"]).parse("a,knots=4,range=b,up")
        (['a'], {'knots': 4, 'range': 'b', 'up': True})
        """
        parts = [part.strip() for part in text.split(",")]
        words = parts[: len(self.first)]
        if len(words) < len(self.first) or not all(word and "=" not in word for word in words):
            raise InputError(f"{self.flag} takes {self.usage}, and not {text!r}.")
        given: dict[str, Any] = {}
        for part in parts[len(words) :]:
            key, equals, value = part.partition("=")
            if key not in ([*self.keys, *self.texts] if equals else self.switches):
                alone = f"{', '.join(self.switches)}, and " * bool(self.switches)
                raise InputError(
                    f"{self.flag} has {part!r}. After the {self.first[-1].lower()} it takes "
                    f"{alone}KEY=VALUE for {', '.join([*self.keys, *self.texts])}."
                )
            given[key] = (value if key in self.texts else _value(value)) if equals else True
        return words, given


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def needs(options: Namespace, flag: str, other: str) -> None:
    """Refuse a `flag` that was given without the `other`, whose detail it sets."""
    if getattr(options, flag) is not None and getattr(options, other) is None:
        flag, other = (f"--{name.replace('_', '-')}" for name in (flag, other))
        raise InputError(f"{flag} goes with {other}: give both, or neither.")
