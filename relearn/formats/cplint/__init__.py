"""Learning files of cplint (SLIPCOVER, LEMUR) and LIFTCOVER.

Read `reader.py` first: it makes one pass over a file, and sorts its facts into worlds. `folds.py`
and `settings.py` read the file's folds and its settings for the learner.
"""

from relearn.formats.cplint.reader import read_cplint

__all__ = ["read_cplint"]
