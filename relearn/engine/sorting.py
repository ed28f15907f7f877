"""A fast sort of whole numbers that also tells where each came from."""

from __future__ import annotations

import numpy as np


def sorted_with_order(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers from 0 up in ascending order, and where each was. Ties keep their order."""
    bits = len(numbers).bit_length()
    if int(numbers.max(initial=0)).bit_length() + bits > 63:
        # Too long to carry a position: sort by the lower digits first, and then by the upper.
        _, by_lower = sorted_with_order(numbers & ((1 << (63 - bits)) - 1))
        _, by_upper = sorted_with_order(numbers.take(by_lower) >> (63 - bits))
        order = by_lower.take(by_upper)
        return numbers.take(order), order
    # Sorting numbers that carry their own position is several times as fast as an argsort.
    packed, order = np.left_shift(numbers, bits, dtype=np.int64), np.arange(len(numbers))
    packed |= order
    packed.sort()
    np.bitwise_and(packed, (1 << bits) - 1, out=order)
    packed >>= bits
    return packed, order
