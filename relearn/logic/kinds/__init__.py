"""The kinds of measurement. Each is one class, and defining the class is all it takes to add one.

A kind says what it is made of, when the search proposes it, and how it reads. `base.py` lists what
a class may set, and `standard.py` and `relative.py` have the classes. `contrasts.py` sets two
measurements against each other, `folds.py` is what the engine can work out, and `pace.py` has the
windows of time that suit a history.
"""

# isort: off
# The search proposes kinds in the order in which they are defined.
from relearn.logic.kinds import standard, relative

# isort: on
from relearn.logic.kinds.base import KINDS, Kind, formula_of, kind_of, yield_of

__all__ = ["KINDS", "Kind", "formula_of", "kind_of", "relative", "standard", "yield_of"]
