"""The largest inputs that are accepted. Anything larger is refused before work begins."""

from lgcp_spde._util.errors import InputError

MOST_EVENTS = 50_000_000
MOST_NODES = 5_000_000
MOST_KNOTS = 10_000
MOST_PIXELS = 1_000_000_000
MOST_BYTES = 4_000_000_000


def at_most(count: float, limit: float, what: str, remedy: str) -> None:
    """`what` is a phrase with a place for the count, such as "a.msh claims {} nodes"."""
    if count > limit:
        said = what.replace("{}", f"{count:,.0f}")
        raise InputError(f"{said}, and the limit is {limit:,.0f}. {remedy}")
