"""The package's exceptions and warnings."""


class InputError(ValueError):
    """The data or the model cannot be used as given. The message names the cause and a remedy."""


class ExplosionError(RuntimeError):
    """A simulation passed its event budget, usually because excitation ran away."""


class DataWarning(UserWarning):
    """The input was usable, but was repaired or deserves a second look."""


class FitWarning(UserWarning):
    """A fit finished without converging."""
