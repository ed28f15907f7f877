"""What a learner written outside relearn needs. These names stay here in every release.

Subclass `Learner`, declare settings with `setting`, ask a `Counter` how many groundings each
`Clause` has per example, and return a model. `docs/architecture.md` has a whole example.
"""

from relearn.engine.counter import Counter
from relearn.learning.base import Learner
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from relearn.models.noisy_or import NoisyOrModel
from relearn.runtime import should_stop, warn

__all__ = [
    "Clause",
    "Counter",
    "Learner",
    "Literal",
    "NoisyOrModel",
    "Var",
    "setting",
    "should_stop",
    "warn",
]
