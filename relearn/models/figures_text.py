"""Numbers, shares and effects as people write them."""

from __future__ import annotations

import math
from decimal import Decimal


def rounded_text(number: float, sign: str = "") -> str:
    """Two or three digits, without an exponent where people would not write one.

    >>> [rounded_text(number) for number in (0.04321, 4.126, 15230.2)]
    ['0.043', '4.13', '15,200']
    """
    digits = 2 if abs(number) < 1 else 3
    rounded = Decimal(f"{number + 0.0:.{digits}g}")
    return f"{rounded:{sign},f}" if -9 < rounded.adjusted() < 15 else f"{rounded:{sign}g}"


def percent_text(share: float) -> str:
    """A whole percentage, with more digits where that would hide a rare thing or an exception.

    >>> [percent_text(share) for share in (0.142, 0.0068, 0.9991, 1.0)]
    ['14%', '0.68%', '99.9%', '100%']
    """
    if 0 < share < 0.01:
        return f"{rounded_text(100 * share)}%"
    return f"{min(share, 0.999):.1%}" if 0.99 < share < 1 else f"{share:.0%}"


def effect_number(effect: float, unit: str) -> str:
    """An effect as an `amount`, or as what it multiplies the `odds` or the prediction by."""
    if unit == "amount":
        return rounded_text(effect, "+" if effect else "")
    times = math.exp(min(effect, 700))
    return rounded_text(float(f"{times:.2g}") if unit == "odds" else times)


def with_unit(number: str, unit: str) -> str:
    """An effect's number, with the sign that says how it is applied."""
    return {"amount": "", "odds": "odds × ", "multiple": "× "}[unit] + number


def effect_text(effect: float, unit: str) -> str:
    """
    >>> effect_text(1.41, "odds"), effect_text(-12.54, "amount"), effect_text(0.34, "multiple")
    ('odds × 4.1', '-12.5', '× 1.4')
    """
    number = effect_number(effect, unit)
    # A sloped piece's weight is for one unit, and may be far too slight for two digits.
    if unit != "amount" and number == "1" and 0 < abs(effect) < 0.05:
        number = f"{math.exp(effect):.{min(1 - math.floor(math.log10(abs(effect))), 12)}f}"
    return with_unit(number, unit)
