"""The kinds of measurement. Each is one class, and defining the class is all it takes to add one.

A kind says what it is made of, when the search proposes it, and how it reads. `base.py` lists what
a class may set, and `standard.py` has the classes. `folds.py` is what the engine can work out, and
`pace.py` the windows of time that suit a history.
"""

from relearn.logic.kinds import standard
from relearn.logic.kinds.base import KINDS, Kind, formula_of, kind_of

__all__ = ["KINDS", "Kind", "formula_of", "kind_of", "standard"]
