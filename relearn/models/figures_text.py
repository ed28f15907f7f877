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


def effect_number(effect: float, kind: str) -> str:
    """An effect as a multiple of the odds, or for a `numeric` target as an amount."""
    if kind == "numeric":
        return rounded_text(effect, "+" if effect else "")
    return rounded_text(float(f"{math.exp(min(effect, 700)):.2g}"))


def effect_text(effect: float, kind: str) -> str:
    """
    >>> effect_text(1.41, "binary"), effect_text(-12.54, "numeric")
    ('odds × 4.1', '-12.5')
    """
    number = effect_number(effect, kind)
    if kind == "numeric":
        return number
    # A sloped piece's weight is for one unit, and may be far too slight for two digits.
    if number == "1" and 0 < abs(effect) < 0.05:
        number = f"{math.exp(effect):.{min(1 - math.floor(math.log10(abs(effect))), 12)}f}"
    return f"odds × {number}"
