"""A clause's true groundings, and how many of them each ground atom's value decides."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from relearn.engine.engine import JOIN_LIMIT
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import WeightedClause, variable_types
from relearn.logic.terms import Expr, Value, Var
from relearn.mln.counting.conjunctions import CountFactor, Factors
from relearn.mln.counting.inclusion_exclusion import (
    Expansion,
    Summand,
    distinct_groundings,
)
from relearn.mln.data.coding import Atoms, Coding, located
from relearn.mln.data.view import View
from relearn.runtime import running, seconds_left, should_stop

_PREFETCH_SHARE = 0.7
"""Of the time left. The rest is for making use of what has been counted."""


class Change(NamedTuple):
    """One term of a flip count: a product of factors, each read at some of the atom's arguments.

    It applies to the atoms whose `equal` arguments agree and that have these `constants`.
    """

    sign: int
    alternating: bool
    equal: tuple[tuple[int, int], ...]
    constants: tuple[tuple[int, Value], ...]
    factors: tuple[tuple[CountFactor, tuple[int, ...]], ...]


class GroundingCounts:
    """All counts on one view. Those of a clause's components are kept for later clauses.

    Any atom can be asked about, unless `needed` says which constants of the large types matter:
    see `Coding`. A join of more than `join_limit` rows is `TooLarge`. For a search, `ahead` has one
    query count a clause for all the values that its constants may take.
    """

    def __init__(
        self,
        view: View,
        needed: Mapping[str, pa.Table | None] | None = None,
        *,
        join_limit: float = JOIN_LIMIT,
        ahead: bool = False,
    ) -> None:
        self.view, self.coding = view, Coding(view, needed)
        self.factors = Factors(self.coding, join_limit, ahead)
        self._join_limit, self._ahead = join_limit, ahead
        self._true_keys: dict[Signature, np.ndarray] = {}
        self._last: tuple[WeightedClause, Expansion] | None = None

    @classmethod
    def of_examples(cls, view: View, **options: Any) -> GroundingCounts:
        """Counts about the targets' examples alone, whose size does not grow with the facts."""
        return cls(view, Coding.of_examples(view).needed, **options)

    def including(self, constants: Mapping[str, pa.Table | None]) -> GroundingCounts:
        """Counts about these constants of some types too, or for None about all of them."""
        coding = self.coding
        more = {name: table for name, table in constants.items() if not coding.is_whole(name)}
        if coding.needed is None or not more:
            return self
        needed = {**coding.needed, **more}
        return GroundingCounts(self.view, needed, join_limit=self._join_limit, ahead=self._ahead)

    def prefetch_flips(
        self, clauses: Iterable[WeightedClause], predicates: Collection[Signature]
    ) -> None:
        """Batch the queries that `changes` will need for these clauses and predicates."""
        self._prefetch(
            summand
            for clause in self._with_queries(clauses)
            for predicate in dict.fromkeys(atom.signature for atom in clause.atoms)
            if predicate in predicates
            for summand in self.expansion(clause).flips(predicate)
        )

    def prefetch_totals(self, clauses: Iterable[WeightedClause]) -> None:
        """Batch the queries that `true_groundings` will need."""
        expansions = map(self.expansion, self._with_queries(clauses))
        self._prefetch(summand for each in expansions for summand in each.false_groundings())

    def prefetch_chains(self, chains: Iterable[Sequence[Literal]]) -> None:
        """Batch the queries that `continuations` will need. A chain starts with its head."""
        wanted = (each for each in chains if not self._is_small(each))
        self._prefetch(s for head, *body in wanted for s in distinct_groundings(head, body))

    def groundings(self, clauses: Iterable[WeightedClause]) -> np.ndarray:
        """Each clause's number of groundings, over all worlds."""
        return np.array([self._groundings(clause) for clause in clauses])

    def true_groundings(self, clauses: Sequence[WeightedClause]) -> np.ndarray:
        """All groundings, less those of the falsifying conjunction."""
        worlds = self.coding.everything(())
        self.prefetch_totals(clauses)
        false = [
            self.evaluated(self._changes(self.expansion(clause).false_groundings()), worlds).sum()
            for clause in clauses
        ]
        return self.groundings(clauses) - false

    def total(self, conjunction: Iterable[Literal]) -> float:
        """A conjunction's groundings, over all worlds."""
        changes = self._changes([Summand(1, (), tuple(conjunction))])
        return float(self.evaluated(changes, self.coding.everything(())).sum())

    def flips(
        self, clauses: Sequence[WeightedClause], predicate: Signature | str, atoms: pa.Table
    ) -> np.ndarray:
        """Atoms by clauses: the true groundings when the atom is true, less those when false."""
        predicate = self.signature(predicate)
        coded = self.coding.atoms(self.view.declared[predicate].types, atoms)
        truth = self.truth(predicate, coded)
        self.prefetch_flips(clauses, [predicate])
        matrix = np.zeros((len(coded), len(clauses)))
        for column, clause in enumerate(clauses):
            matrix[:, column] = self.evaluated(self.changes(clause, predicate), coded, truth)
        return matrix

    def continuations(self, head: Literal, body: Sequence[Literal], atoms: Atoms) -> np.ndarray:
        """For each atom of `head`, the body's groundings that use no atom twice, nor that one."""
        return self.evaluated(self._changes(distinct_groundings(head, body)), atoms)

    def signature(self, predicate: Signature | str) -> Signature:
        if isinstance(predicate, str):
            return next(signature for signature in self.view.declared if signature[0] == predicate)
        return predicate

    def truth(self, predicate: Signature, atoms: Atoms) -> np.ndarray:
        if predicate not in self._true_keys:
            self._true_keys[predicate] = np.sort(self.factors.facts(predicate).keys())
        found = located(self._true_keys[predicate], atoms.keys())[1]
        return found if atoms.generic is None else found & ~atoms.generic

    def changes(self, clause: WeightedClause, predicate: Signature) -> list[Change]:
        """The terms of each atom's flip count."""
        return self._changes(self.expansion(clause).flips(predicate))

    def choices(self, clause: WeightedClause, predicate: Signature) -> list[Change]:
        """The terms of the true groundings when an atom is its block's true one."""
        exclusive = self.view.declared[predicate].exclusive
        return self._changes(self.expansion(clause).choices(predicate, exclusive))

    def evaluated(
        self, changes: Iterable[Change], atoms: Atoms, truth: np.ndarray | None = None
    ) -> np.ndarray:
        total = np.zeros(len(atoms))
        for sign, alternating, equal, constants, factors in changes:
            rows: slice | np.ndarray = slice(None)
            matching = atoms
            if equal or constants:
                rows, matching = atoms.matching(equal, constants)
            product: float | np.ndarray = float(sign)
            for factor, positions in factors:
                values = factor.at(matching.keys(positions))
                if len(positions) > 1 and matching.generic is not None:
                    values[matching.generic] = 0
                values *= product
                product = values
            if alternating and truth is not None:
                product = np.where(truth[rows], -product, product)
            total[rows] += product
        return total

    def _is_small(self, literals: Iterable[Literal]) -> bool:
        return all(self.factors.is_small(literal.signature) for literal in literals)

    def _with_queries(self, clauses: Iterable[WeightedClause]) -> Iterator[WeightedClause]:
        """The clauses that arrays alone cannot count. A single one gains nothing by a batch."""
        in_time = takewhile(lambda _: not should_stop(), clauses)
        found = (clause for clause in in_time if not self._is_small(clause.atoms))
        if len(first := list(islice(found, 2))) > 1:
            yield from chain(first, found)

    def _prefetch(self, summands: Iterable[Summand]) -> None:
        questions = (
            (each.conjunction, [t for t in dict.fromkeys(each.arguments) if isinstance(t, Var)])
            for each in takewhile(lambda _: not should_stop(), summands)
        )
        with running(_PREFETCH_SHARE * seconds_left()):
            self.factors.prefetch(questions)

    def _groundings(self, clause: WeightedClause) -> float:
        types = variable_types(clause.literals, self.view.declared)
        return float(self.coding.groundings([types[v] for v in clause.universal]).sum())

    def expansion(self, clause: WeightedClause) -> Expansion:
        """The clause's counts as sums of those of conjunctions."""
        if self._last is None or self._last[0] is not clause:
            types = variable_types(clause.literals, self.view.declared)
            self._last = clause, Expansion(clause, types, self.factors.witnesses)
        return self._last[1]

    def _changes(self, summands: Iterable[Summand]) -> list[Change]:
        changes = []
        for sign, arguments, conjunction, alternating in summands:
            first: dict[Var, int] = {}
            equal, constants = [], []
            for position, term in enumerate(arguments):
                assert not isinstance(term, Expr)
                if not isinstance(term, Var):
                    constants.append((position, term))
                elif first.setdefault(term, position) != position:
                    equal.append((first[term], position))
            for product in self.factors.products(conjunction, list(first)):
                factors = tuple(
                    (factor, tuple([first[variable] for variable in variables]))
                    for factor, variables in product.factors
                )
                changes.append(
                    Change(
                        sign * product.sign, alternating, tuple(equal), tuple(constants), factors
                    )
                )
        return changes
