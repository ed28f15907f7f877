"""Two ways to handle many candidate clauses: fit only a shortlist, or add them all at once."""

from __future__ import annotations

from collections.abc import Sequence

from relearn.engine.engine import TooLarge
from relearn.learning.ties import one_of_each_tie
from relearn.mln.search.candidates import EvaluatedClause, by_gain
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.structure import Structure
from relearn.runtime import progress, should_stop


def shortlisted(
    structure: Structure, clauses: Sequence[Disjunction], most: int | None, *, current: bool = False
) -> list[EvaluatedClause]:
    """The `most` clauses that promise most for each predicate, evaluated, by falling gain.

    A clause with positive literals is screened on those alone: they are what it predicts.
    """
    clauses = list({structure.key(c): c for c in clauses if structure.admits(c)}.values())
    if most is None:
        return by_gain(structure.evaluate_all(clauses))
    targets = structure.targets
    about: dict[object, list[Disjunction]] = {predicate: [] for predicate in targets}
    for clause in clauses:
        aimed = [x for x in clause if structure.symbols[x.predicate].predicate in about]
        heads = [literal for literal in aimed if not literal.negated] or aimed[:1]
        for predicate in dict.fromkeys(structure.symbols[x.predicate].predicate for x in heads):
            about[predicate].append(clause)
    chosen: list[Disjunction] = []
    for predicate in filter(about.get, targets):
        gains = structure.screened(predicate, about[predicate], current=current)
        ranked = one_of_each_tie(gains)  # Equal gains mean equivalent clauses.
        note_cut("shortlist", sum(gains[place] > 0 for place in ranked[most:]))
        chosen += [about[predicate][place] for place in ranked[:most] if gains[place] > 0]
    return by_gain(structure.evaluate_all(dict.fromkeys(chosen)))


def add_together(structure: Structure, clauses: Sequence[Disjunction]) -> None:
    """Add every clause, fit all weights at once, and drop those under `min_weight`."""
    network = structure.network
    structure.prefetch(clauses)
    for done, clause in enumerate(clauses):
        progress("Counting clauses", done, len(clauses))
        if should_stop():
            break
        try:
            network = network.plus(clause, structure.symbols.clause(clause))
        except TooLarge:
            note_cut("max_join_rows")
    structure.network = network = network.fitted()
    for clause in structure.learned:
        if abs(structure.weight(clause)) < structure.criteria.min_weight:
            network = network.without(clause)
    structure.network = network.fitted()
