"""ILS, after Biba, Ferilli and Esposito: iterated local search for Markov logic clauses.

Their paper is "Structure learning of Markov logic networks through iterated local search".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from relearn.learning.settings import setting
from relearn.learning.ties import exceeds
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


@dataclass(kw_only=True)
class LocalSearchSettings(OperatorSettings):
    """The settings of ILS and ILS-DSL."""

    refitted: int = setting(2, "The best clauses of a step that are fitted exactly.", minimum=1)
    max_neighbours: int | None = setting(
        40, "The most new clauses rated in a step from three literals or more.", minimum=1
    )
    perturbations: int = setting(2, "Fruitless perturbations that end one search.", minimum=0)
    patience: int = setting(2, "Fruitless searches in a row that end the learning.", minimum=1)
    every_unit: bool = setting(
        True, "Do not end before each unit clause has been searched in vain."
    )


LOCAL_SEARCH_AS_PUBLISHED = {**OPERATORS_AS_PUBLISHED, "every_unit": False, "max_neighbours": None}


class ILS(LocalSearchSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, by climbing to a best clause and jumping off it."""

    name = "ils"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **LOCAL_SEARCH_AS_PUBLISHED,
    }

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        return add_local_optima(structure, self)


def add_local_optima(structure: Structure, settings: LocalSearchSettings) -> Mapping[str, Any]:
    """Search from a random unit clause and add the best clause found, until that stops helping."""
    space = ClauseSpace(structure, settings)
    promising, fruitless = list(space.units), 0
    while space.units and not should_stop():
        units = promising if promising and settings.every_unit else space.units
        unit = units[structure.rng.integers(len(units))]
        with share_of_time(0.5):
            best = best_local_optimum(space, unit, settings)
        if space.add(best):
            fruitless = 0
            continue
        fruitless += 1
        promising = [other for other in promising if other != unit]
        if fruitless >= settings.patience and not (promising and settings.every_unit):
            break
    structure.prune()
    return {}


def best_local_optimum(
    space: ClauseSpace, start: Disjunction, settings: LocalSearchSettings
) -> EvaluatedClause:
    """Climb, jump to a random clause two moves away, climb again, and go on from the better top.

    After a single move the climb would mostly step straight back.
    """
    score = space.structure.penalized_gain
    best, fruitless = _climbed(space, start, settings.max_neighbours), 0
    while fruitless < settings.perturbations and not should_stop():
        clause = best.clause
        for _ in range(2):
            options = space.neighbours(clause) or [clause]
            clause = options[space.structure.rng.integers(len(options))]
        other = _climbed(space, clause, settings.max_neighbours)
        is_better = exceeds(score(other), score(best))
        best, fruitless = (other, 0) if is_better else (best, fruitless + 1)
    return best


def _climbed(space: ClauseSpace, start: Disjunction, breadth: int | None) -> EvaluatedClause:
    """Move to the best neighbour while that is better. The first move is always made.

    From three literals on a clause has hundreds of neighbours, and `breadth` of them are drawn.
    """
    score = space.structure.penalized_gain
    here, best = EvaluatedClause(start), -math.inf
    while not should_stop():
        neighbours = space.neighbours(here.clause)
        # Shorter clauses lead back towards good ones, so the draw never leaves them out.
        shorter = [clause for clause in neighbours if len(clause) < len(here.clause)]
        drawn = space.some(neighbours, breadth if len(here.clause) > 2 else None)
        there = space.best([*shorter, *drawn])[:1]
        if not there or not exceeds(score(there[0]), best):
            break
        here, best = there[0], score(there[0])
    return here
