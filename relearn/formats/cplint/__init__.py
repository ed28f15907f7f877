"""Learning files of cplint (SLIPCOVER, LEMUR) and LIFTCOVER."""

from relearn.formats.cplint.reader import read_cplint

__all__ = ["read_cplint"]
