"""The largest inputs that are accepted. Anything larger is refused before work begins."""

from lgcp_spde._util.errors import InputError

MOST_EVENTS = 50_000_000
MOST_NODES = 5_000_000
MOST_KNOTS = 10_000
MOST_COEFFICIENTS = 2_000  # of a formula's fixed terms, whose design is dense
MOST_PIXELS = 1_000_000_000
MOST_BYTES = 4_000_000_000
MOST_MEMBERS = 10_000  # of a zip file


def most_unpacked(packed: int) -> int:
    """The bytes that a compressed file may unpack to. Real tables shrink far less."""
    return min(200_000_000 + 100 * packed, MOST_BYTES)


def at_most(count: float, limit: float, what: str, remedy: str) -> None:
    """`what` is a phrase with a place for the count, such as "a.msh claims {} nodes"."""
    if count > limit:
        said = what.replace("{}", f"{count:,.0f}")
        raise InputError(f"{said}, and the limit is {limit:,.0f}. {remedy}")
