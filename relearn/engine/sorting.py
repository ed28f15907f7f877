"""A fast sort of whole numbers that also tells where each came from."""

from __future__ import annotations

import numpy as np


def sorted_with_order(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers from 0 up in ascending order, and where each was. Ties keep their order.

    Sorting numbers that carry their own position in their lowest bits is several times as fast as
    an argsort. A number that is too long for that gives up its last bits, and the few that they
    would have put in order are sorted again.
    """
    bits = len(numbers).bit_length()
    dropped = max(0, int(numbers.max(initial=0)).bit_length() + bits - 63)
    packed, order = np.right_shift(numbers, dropped, dtype=np.int64), np.arange(len(numbers))
    packed <<= bits
    packed |= order
    packed.sort()
    np.bitwise_and(packed, (1 << bits) - 1, out=order)
    packed >>= bits
    if not dropped:
        return packed, order
    is_tied = np.zeros(len(numbers), bool)
    is_tied[1:] = packed[1:] == packed[:-1]
    is_tied[:-1] |= is_tied[1:].copy()
    tied = np.flatnonzero(is_tied)
    order[tied] = order[tied][numbers[order[tied]].argsort(kind="stable")]
    return numbers.take(order, out=packed, mode="clip"), order
