"""BoostSRL's folders of examples, facts and modes.

Read `reader.py` first, which finds the files. `syntax.py` reads their statements.
"""

from relearn.formats.boostsrl.reader import read_boostsrl

__all__ = ["read_boostsrl"]
