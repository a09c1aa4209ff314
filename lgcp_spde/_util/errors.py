"""The package's exceptions and warnings."""

import re

_LONGEST = 1000  # characters


def within_a_screen(message: str) -> str:
    """The cause comes first and the remedy last, so it is the middle that is cut."""
    message = re.sub(r"\x1b\[[\d;]*m", "", message)
    if message.count("\n") > 10:
        message = " ".join(message.split())
    if len(message) <= _LONGEST:
        return message
    return f"{message[: _LONGEST * 6 // 10]} [...] {message[-_LONGEST * 35 // 100 :]}"


class InputError(ValueError):
    """The data or the model cannot be used as given. The message names the cause and a remedy.

    Examples:
        >>> try:
        ...     ls.Hawkes(link="linear")
        ... except ls.InputError as error:
        ...     print("additive" in str(error))
        True
    """

    def __init__(self, *parts: object) -> None:
        super().__init__(*(within_a_screen(p) if isinstance(p, str) else p for p in parts))


class NoSuchTerm(InputError):
    """The fit was asked about something that its model does not have."""


class ExplosionError(RuntimeError):
    """A simulation passed its event budget, usually because excitation ran away.

    Examples:
        >>> try:
        ...     model.simulate(truth, seed=0, max_events=10)
        ... except ls.ExplosionError:
        ...     print("too many")
        too many
    """


class DataWarning(UserWarning):
    """The input was usable, but was repaired or deserves a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ls.DataWarning)
        ...     strict = model.fit(events, "eb")
    """


class FitWarning(UserWarning):
    """A fit finished without converging, or lost some of its work and did it again.

    Examples:
        >>> issubclass(ls.FitWarning, Warning)
        True
    """
