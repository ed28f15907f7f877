"""HDSM: heuristic discriminative structure learning for Markov logic (Dinh's thesis, 4.2.5).

Algorithm 6 is HGSM's Algorithm 3 on the query predicate alone, with its CLL as the measure.
"""

from __future__ import annotations

from relearn.mln.learners.hgsm import BlanketLearner
from relearn.mln.learners.propositional import DiscriminativePropositionalLearner


class HDSM(BlanketLearner, DiscriminativePropositionalLearner):
    """Markov logic clauses for one target, from its Markov blanket in a boolean table."""

    name = "hdsm"
