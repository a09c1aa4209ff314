"""Numbers as a reader wants them: no more digits than mean anything, and no minus zero."""

import math
from decimal import Decimal

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def to_place(value: float, place: int) -> str:
    """Rounded to a multiple of 10 to that power.

    >>> to_place(-0.004, -2), to_place(15217.3, 1), to_place(8.468e-6, -7)
    ('0.00', '15,220', '8.5×10⁻⁶')
    """
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    value = round(value, -place) + 0.0
    if value and not -4 < (power := _power(value)) < 7:
        text = f"{Decimal(value).scaleb(-power):.{min(max(power - place, 0), 6)}f}"
        return text.replace("-", "−") + "×10" + str(power).translate(_RAISED)
    decimals = 0 if not value and place < -4 else max(-place, 0)
    return f"{value:,.{decimals}f}".replace("-", "−")


def significant(value: float, digits: int = 3) -> str:
    """
    >>> significant(10.0176), significant(2.0), significant(0.012345, 2)
    ('10', '2', '0.012')
    """
    if not (value and math.isfinite(value)):
        return to_place(value, 0)
    mantissa, times, power = to_place(value, _power(value) + 1 - digits).partition("×")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + times + power


def to_error(value: float, error: float) -> str:
    """To the second digit of its `error`, with at least two digits if it is far the smaller.

    >>> to_error(6.9021, 1.233), to_error(-0.82614, 0.1122), to_error(0.0312, 50.0)
    ('6.9', '−0.83', '0.031')
    """
    if not (0 < error < math.inf and value and math.isfinite(value)):
        return significant(value)
    place = _power(error) - 1
    if not 1e-2 < abs(value) / error < 1e6:
        return significant(value, 2 if abs(value) < error else 7)
    return to_place(value, place if abs(value) >= 10**place else _power(value))


def chance(p_value: float) -> str:
    """
    >>> chance(0.0), chance(0.0412)
    ('p < 1e-10', 'p = 0.041')
    """
    return "p < 1e-10" if p_value < 1e-10 else f"p = {p_value:.2g}"
