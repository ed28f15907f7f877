"""MSL, after Kok and Domingos's "Learning the structure of Markov logic networks"."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from relearn.learning.beam import Scored, beam_search
from relearn.learning.settings import setting
from relearn.learning.ties import by_score
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.candidates import EvaluatedClause
from relearn.mln.search.clause_operators import (
    OPERATORS_AS_PUBLISHED,
    ClauseSpace,
    OperatorSettings,
)
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.structure import Structure
from relearn.runtime import should_stop


class MSL(OperatorSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, top down: by beam search, or shortest first."""

    name = "msl"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **OPERATORS_AS_PUBLISHED,
        "min_weight": 0.01,
        "max_literals": 6,
    }

    search: Literal["beam", "shortest-first"] = setting(
        "beam",
        "Add the best clause of any length, or all good clauses of one length after another.",
    )
    beam_size: int = setting(5, "The clauses that are changed at each step (b).", minimum=1)
    patience: int = setting(2, "Steps without a better clause that end a beam search.", minimum=1)
    at_a_time: int = setting(10, "The clauses that shortest-first adds at once (k).", minimum=1)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        space = ClauseSpace(structure, self)
        if self.search == "shortest-first":
            self._shortest_first(space)
        else:
            while not should_stop() and any(map(space.add, self._beam(space))):
                pass
        structure.prune()
        return {}

    def _beam(self, space: ClauseSpace) -> list[EvaluatedClause]:
        """The best clauses that a beam meets, from the clauses of the present network."""
        met: list[EvaluatedClause] = []
        gain_of = space.structure.penalized_gain

        def score(clauses: Sequence[Disjunction]) -> list[Scored[Disjunction]]:
            met.extend(best := space.best(clauses, self.beam_size))
            return [Scored(gain_of(candidate), candidate.clause) for candidate in best]

        with share_of_time(0.5):
            for _ in beam_search(
                [*space.units, *space.structure.learned],
                lambda beam: (other for clause in beam for other in space.neighbours(clause)),
                score,
                space.structure.key,
                width=self.beam_size,
                iterations=2 * self.max_literals,  # Enough to add every literal and flip it.
                patience=self.patience,
            ):
                pass
        return by_score(met, gain_of)[: self.refitted]

    def _shortest_first(self, space: ClauseSpace) -> None:
        """Only the clauses added, and the best of those left over, are lengthened."""
        shorter = space.units
        for length in range(2, space.structure.limits.max_literals + 1):
            clauses = [c for each in shorter for c in space.neighbours(each) if len(c) == length]
            with share_of_time(0.5):
                while best := space.best(clauses, max(self.at_a_time, self.beam_size)):
                    if not [each for each in best[: self.at_a_time] if space.add(each)]:
                        break
            shorter = [clause for clause in space.structure.learned if len(clause) == length]
            shorter += [candidate.clause for candidate in best[: self.beam_size]]
