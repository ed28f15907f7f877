"""Whole conditions in the place of single literals, for data without written modes.

On tables, one test of a related row takes a join, a column and a comparison. A search literal by
literal would spend its nodes before it met any. So each path with its tests becomes one piece.
"""

from __future__ import annotations

import random
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from relearn.ilp.coverage import Coverage
from relearn.ilp.evaluation_functions import evaluation
from relearn.ilp.lattice import Lattice, Piece
from relearn.learning.conditions import EACH, NONE, ConditionPath, Paths, Quantifier, quantified
from relearn.learning.constants import Constants
from relearn.learning.mode_refinement import head_candidates
from relearn.learning.refinement import ModeLanguage
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Clause
from relearn.runtime import progress, should_stop, warn

_MOST_PATHS = 40
"""Paths of each length that are explored. A usual schema has fewer; a dense one has thousands."""
_DEEPENED = 12
"""How many of the best paths get a second test on the same rows. Each costs a query per column."""


class _Condition(NamedTuple):
    path: ConditionPath
    quantifier: Quantifier
    cover: int


class ConditionPool:
    """Every path of up to `joins` joins from the head, with a test or two, and its negation."""

    def __init__(
        self, language: ModeLanguage, coverage: Coverage, joins: int, rng: random.Random
    ) -> None:
        root = head_candidates(language)[0]
        self._head, self._coverage = root.clause.head, coverage
        self._grammar = Paths(language, Constants(language, joins + 1, rng))
        with share_of_time(0.5):  # The other half is for combining conditions.
            found = self._explored(ConditionPath((), root.slots), joins)
        everyone = coverage.positives | coverage.negatives
        found += [_Condition(path, NONE, everyone & ~cover) for path, _, cover in found]
        shortest: dict[int, _Condition] = {}
        for condition in sorted(found, key=lambda c: c.path.size + c.quantifier.size):
            shortest.setdefault(condition.cover, condition)
        self._conditions = [c for c in shortest.values() if c.cover not in (0, everyone)]

    def whole(self) -> Lattice:
        """The conjunctions of any conditions."""
        return self._lattice(self._conditions)

    def bottom(self, seed: int, positives: int, size: int) -> Lattice:
        """The conjunctions of the `size` conditions on the seed that best mark out `positives`."""
        holding = [condition for condition in self._conditions if condition.cover >> seed & 1]
        return self._lattice(self._best(holding, positives)[:size])

    def _explored(self, start: ConditionPath, most_joins: int) -> list[_Condition]:
        own = len(start.slots)
        frontier = {start: range(own)}
        found: list[_Condition] = []
        for depth in range(most_joins + 1):
            progress("Trying conditions", depth, most_joins + 2)
            joins = {}
            for path, focus in frontier.items():
                found += self._counted(list(self._grammar.tests(path, focus)))
                for join in self._grammar.joins(path, focus) if depth < most_joins else ():
                    joins[join] = range(len(path.slots), len(join.slots))
            joined = self._counted(list(joins))
            found += joined
            if len(joined) > _MOST_PATHS:
                warn(
                    f"Only {_MOST_PATHS} of the {len(joined):,} paths of {depth + 1} joins were "
                    "explored. To choose which, leave tables out with --exclude."
                )
                joined.sort(
                    key=lambda condition: (
                        -self._relative_accuracy(condition, self._coverage.positives)
                    )
                )
            frontier = {path: joins[path] for path, _, _ in joined[:_MOST_PATHS]}
        related = [c for c in found if c.path.size % 1 and c.path.size > 1]  # Joined and tested.
        for path, _, _ in self._best(related, self._coverage.positives)[:_DEEPENED]:
            found += self._counted(list(self._grammar.tests(path, range(own, len(path.slots)))))
        return found

    def _counted(self, paths: Sequence[ConditionPath]) -> list[_Condition]:
        """The paths that hold for some example. Once time is up, only those without a join."""
        paths = [path for path in paths if path.size == 1] if should_stop() else paths
        covers = self._coverage.covers([Clause(self._head, path.literals) for path in paths])
        return [_Condition(p, EACH, cover) for p, cover in zip(paths, covers, strict=True) if cover]

    def _relative_accuracy(self, condition: _Condition, positives: int) -> float:
        """How many more of `positives` it covers than chance would: weighted relative accuracy."""
        size, negatives = self._coverage.size, self._coverage.negatives
        function = evaluation("wracc", size(positives), size(negatives))
        return function(size(condition.cover & positives), size(condition.cover & negatives), 1)

    def _best(self, conditions: Sequence[_Condition], positives: int) -> list[_Condition]:
        """The best first, with one threshold or constant for each side of each column."""
        best: dict[Hashable, _Condition] = {}
        for condition in sorted(
            conditions, key=lambda each: -self._relative_accuracy(each, positives)
        ):
            path = condition.path
            side = (path.literals[-1].predicate == "<") == (condition.quantifier == NONE)
            best.setdefault((path.family, side), condition)
        return list(best.values())

    def _lattice(self, conditions: Sequence[_Condition]) -> Lattice:
        pieces = [
            Piece(quantified(path.literals, quantifier, self._head.variables, tag))
            for tag, (path, quantifier, _) in enumerate(conditions)
        ]
        lattice = Lattice(self._coverage, self._head, pieces)
        lattice.part_covers.update({(i,): each.cover for i, each in enumerate(conditions)})
        return lattice
