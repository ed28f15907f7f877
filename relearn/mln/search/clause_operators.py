"""The moves of MSL and ILS between clauses, and how the clauses that they reach are rated."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from relearn.learning.settings import setting
from relearn.learning.ties import by_score, one_of_each_tie
from relearn.logic.clauses import Literal
from relearn.logic.terms import Term
from relearn.mln.search.candidates import EvaluatedClause
from relearn.mln.search.cut_short import capped
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected, is_horn
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import variable
from relearn.runtime import progress, should_stop

_REFRESHED = 40
"""Old estimates renewed at once. Each renewal first scores the whole network, so few are dear."""


@dataclass(kw_only=True)
class OperatorSettings:
    """The settings of a learner that changes clauses one literal at a time."""

    max_variables: int = setting(6, "The most variables in a clause.", minimum=1)
    refitted: int = setting(5, "The best clauses of a step that are fitted exactly.", minimum=1)
    screen: bool = setting(
        True, "Rate the others on a sample, and again only while they lead. False fits each."
    )


OPERATORS_AS_PUBLISHED = {"screen": False, "refitted": 10, "length_penalty": 0.01}


class ClauseSpace:
    """The clauses that could join one structure, rated against its network as it then stands."""

    def __init__(self, structure: Structure, settings: OperatorSettings) -> None:
        self.structure, self._settings = structure, settings
        self._targets = structure.targets
        self.units: list[Disjunction] = [(symbol.atom,) for symbol in structure.heads]
        self._neighbours: dict[Disjunction, list[Disjunction]] = {}
        # Each beside the learned clauses at the time, which tell whether it is still fresh.
        self._estimates: dict[Disjunction, tuple[float, tuple[Disjunction, ...]]] = {}
        self._trials: dict[tuple[Disjunction, tuple[Disjunction, ...]], EvaluatedClause] = {}

    def neighbours(self, clause: Disjunction) -> list[Disjunction]:
        """The clause with a literal added or removed, or a sign flipped, in canonical form."""
        if clause not in self._neighbours:
            changed = list(self._longer(clause))
            for place, literal in enumerate(clause):
                before, after = clause[:place], clause[place + 1 :]
                changed += [(*before, *after), (*before, literal.negate(), *after)]
            found = dict.fromkeys(map(canonical, filter(self._is_legal, changed)))
            self._neighbours[clause] = list(map(self._readable, found))
        return self._neighbours[clause]

    def some(self, clauses: Sequence[Disjunction], most: int | None) -> list[Disjunction]:
        """The clauses that were rated before, and a draw of at most `most` from the others."""
        new = [clause for clause in clauses if clause not in self._estimates]
        drawn = (new[place] for place in self.structure.rng.permutation(len(new)))
        known = [clause for clause in clauses if clause in self._estimates]
        return known + capped(drawn, most or len(new), "max_neighbours")

    def best(self, clauses: Iterable[Disjunction], least: int = 1) -> list[EvaluatedClause]:
        """The few clauses that would add most to the network, fitted exactly, the best first."""
        structure, count = self.structure, max(least, self._settings.refitted)
        learned = set(map(structure.key, structure.learned))
        options = [c for c in dict.fromkeys(clauses) if structure.key(c) not in learned]
        self._estimate([clause for clause in options if clause not in self._estimates])
        # A clause seldom gains more as the network grows, so an old estimate is an upper bound.
        while True:
            options = by_score(
                options, lambda c: self._estimates[c][0] - structure.penalty * len(c)
            )
            stale = [c for c in options if self._estimates[c][1] != structure.learned]
            leaders = self._distinct(options, count)
            if not stale or (self._settings.screen and set(stale).isdisjoint(leaders)):
                return by_score(map(self._trial, leaders), structure.penalized_gain)
            self._estimate(stale[:_REFRESHED] if self._settings.screen else stale)

    def add(self, candidate: EvaluatedClause) -> bool:
        """Add the clause if its weight is large enough and it pays its penalty."""
        structure = self.structure
        if not structure.is_good(candidate) or not structure.add(candidate.clause):
            return False
        progress("Adding clauses", len(structure.learned), None, -structure.objective)
        return True

    def _distinct(self, ranked: Sequence[Disjunction], count: int) -> list[Disjunction]:
        """The first of each estimate: clauses with equal gains are nearly always equivalent."""
        firsts = one_of_each_tie([self._estimates[clause][0] for clause in ranked])
        return [ranked[place] for place in sorted(firsts)[:count]]

    def _trial(self, clause: Disjunction) -> EvaluatedClause:
        key = clause, self.structure.learned
        if key not in self._trials:
            self._trials[key] = (
                EvaluatedClause(clause) if should_stop() else self.structure.trial(clause)
            )
        return self._trials[key]

    def _estimate(self, clauses: Sequence[Disjunction]) -> None:
        structure, gains = self.structure, dict.fromkeys(clauses, 0.0)
        if self._settings.screen:
            for predicate in self._targets:
                names = {symbol.name for symbol in structure.symbols.of(predicate)}
                if about := [c for c in clauses if any(x.predicate in names for x in c)]:
                    found = structure.screened(predicate, about, current=True)
                    for clause, gain in zip(about, found.tolist(), strict=True):
                        gains[clause] += gain
        else:
            for clause in clauses:
                gains[clause] = 0.0 if should_stop() else structure.trial(clause, loosely=True).gain
        self._estimates.update((c, (gain, structure.learned)) for c, gain in gains.items())

    def _longer(self, clause: Disjunction) -> Iterator[Disjunction]:
        """Each argument of the new literal is a variable of its type, or a new one."""
        symbols = self.structure.symbols
        types: dict[Term, str] = {}
        for literal in clause:
            types.update(zip(literal.args, symbols[literal.predicate].types, strict=True))
        unused = (v for v in map(variable, itertools.count()) if v not in types)
        fresh = list(itertools.islice(unused, max(len(s.types) for s in symbols.populated)))
        for symbol, negated in itertools.product(symbols.populated, (True, False)):
            options = [
                [*(term for term in types if types[term] == name), new]
                for name, new in zip(symbol.types, fresh, strict=False)
            ]
            for terms in itertools.product(*options) if negated or not symbol.is_given else ():
                if len(set(terms)) == len(terms):
                    yield (*clause, Literal(symbol.name, terms, negated))

    def _is_legal(self, clause: Disjunction) -> bool:
        structure, limits = self.structure, self.structure.limits
        predicates = [structure.symbols[literal.predicate].predicate for literal in clause]
        # Negating the only query literal of a clause just negates its weight.
        signs = [literal.negated for literal in clause if literal.predicate == limits.query]
        return (
            len({literal[:2] for literal in clause}) == len(clause) > 1
            and signs != [True]
            and any(predicate in self._targets for predicate in predicates)
            and len({t for literal in clause for t in literal.args}) <= self._settings.max_variables
            and limits.fit(clause)
            and is_connected(clause)
            and (is_horn(clause) or not limits.horn)
            and structure.admits(clause)
        )

    def _readable(self, clause: Disjunction) -> Disjunction:
        """The positive literals first, and the variables named A, B... as they appear."""
        query = self.structure.limits.query
        ordered = sorted(clause, key=lambda literal: (literal.predicate != query, literal.negated))
        old = dict.fromkeys(term for literal in ordered for term in literal.variables)
        names = {term: variable(number) for number, term in enumerate(old)}
        return tuple(literal.substitute(names) for literal in ordered)
