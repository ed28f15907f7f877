"""The groundings of a weighted disjunction that the evidence leaves open, as conjunctions.

A grounding is open when no literal is known to be true and one is unknown. Groundings are told
apart by their first unknown literal, so that each conjunction joins the unknown atoms.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.catalog.predicates import domain_name
from relearn.engine.engine import COUNT, WORLD, Engine
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.markov import WeightedClause
from relearn.logic.terms import Var


class AtomRelations(NamedTuple):
    """The names of the relations that list a predicate's atoms. None stands for an empty one."""

    unknown: str | None
    true: str | None
    possible: str | None
    """True or unknown. Here None stands for every atom."""
    active: str | None = None
    """For lazy grounding: true, or unknown and likely enough to matter."""
    mostly_known: bool = False
    """Whether the unknown atoms are few beside the true ones."""


class OpenConjunction(NamedTuple):
    """Each binding of `variables` is a ground clause of those of `literals` that are unknown."""

    body: tuple[Literal, ...]
    variables: tuple[Var, ...]
    literals: tuple[Literal, ...]


def _of(relation: str, literal: Literal, *, negated: bool = False) -> Literal:
    return Literal(relation, literal.args, negated)


class OpenGroundings:
    """Predicates without `knowledge` are closed: the engine's facts are true, the rest false."""

    def __init__(
        self,
        engine: Engine,
        worlds: Sequence[str] | None,
        knowledge: Mapping[Signature, AtomRelations],
    ) -> None:
        self.engine, self.worlds, self.knowledge = engine, worlds, knowledge
        self._helpers: list[Signature] = []
        self._places = itertools.count()

    def define(self, role: str, rows: pa.Table | exp.Query) -> str:
        """Hold a relation until `release`, and return its name."""
        name = f"${role} {len(self._helpers)}"
        predicate = self.engine.stored(name, rows)
        self.engine = self.engine.knowing(predicate)
        self._helpers.append(predicate.signature)
        return name

    def amended(
        self, role: str, predicate: Signature, removed: str | None, added: str | None
    ) -> str:
        """A copy of a predicate inside the database, less one relation's atoms and plus another's.

        An atom that is `added` must be false, or `removed` too.
        """
        if removed is None and added is None:
            return predicate[0]
        atom = Literal(predicate[0], tuple(Var(f"a{place}") for place in range(predicate[1])))
        bodies = [[atom, _of(removed, atom, negated=True)] if removed else [atom]]
        if added:
            bodies.append([_of(added, atom)])
        parts = [self.engine.relation(body, atom.variables, self.worlds) for body in bodies]
        return self.define(role, sql.union_all(parts))

    def release(self) -> None:
        for signature in self._helpers:
            self.engine.release(signature)

    def uncertain(self, clause: WeightedClause) -> list[Literal]:
        """The literals that may be unknown, in the order that keeps `pieces` small.

        Those that are mostly known come first, since later pieces sum over their true atoms.
        Negative ones come next: they bind variables.
        """
        found = [
            literal
            for literal in clause.atoms
            if literal.signature in self.knowledge and self.knowledge[literal.signature].unknown
        ]
        return sorted(
            found, key=lambda x: (not self.knowledge[x.signature].mostly_known, not x.negated)
        )

    def pieces(self, clause: WeightedClause, types: Mapping[Var, str]) -> Iterator[OpenConjunction]:
        """Conjunctions that have each open grounding once between them.

        Under EXIST, a grounding that is known to be false may be among them.
        """
        uncertain = self.uncertain(clause)
        if not uncertain:
            return
        untrue = {literal: self._untrue(literal, clause, types) for literal in clause.literals}
        if any(v in clause.existential for v in variables_of(uncertain)):
            kept = tuple(v for v in variables_of(uncertain) if v not in clause.existential)
            body = self._bound(list(untrue.values()), clause, types)
            yield OpenConjunction(body, kept, tuple(uncertain))
            return
        for place, first in enumerate(uncertain):
            rest = tuple(uncertain[place:])  # The earlier ones are false, and only counted.
            is_unknown = [_of(str(self.knowledge[first.signature].unknown), first)]
            conditions = [*(untrue | {first: is_unknown}).values()]
            for activity in self._activities(clause, uncertain):
                body = self._bound([*conditions, activity], clause, types)
                yield OpenConjunction(body, tuple(variables_of(rest)), rest)
            is_false = self._false(first)
            if is_false is None:
                return
            untrue[first] = [is_false]

    def violation(self, clause: WeightedClause, types: Mapping[Var, str]) -> pa.Table | None:
        """A grounding that the evidence alone makes false, if there is one."""
        conditions = []
        for literal in clause.literals:
            is_false = (
                self._false(literal) if literal.signature in self.knowledge else literal.negate()
            )
            if is_false is None:
                return None
            conditions.append([self._for_all(is_false, clause, types)])
        body = self._bound(conditions, clause, types)
        found = self.engine.bindings(body, clause.universal, self.worlds, limit=1)
        return found if len(found) and found[COUNT][0].as_py() else None

    def _false(self, literal: Literal) -> Literal | None:
        """The condition that a literal is known to be false, or None if it never is."""
        known = self.knowledge[literal.signature]
        relation = known.true if literal.negated else known.possible
        return None if relation is None else _of(relation, literal, negated=not literal.negated)

    def _untrue(
        self, literal: Literal, clause: WeightedClause, types: Mapping[Var, str]
    ) -> list[Literal]:
        """The conditions that a literal is not known to be true."""
        known = self.knowledge.get(literal.signature)
        if known is None:
            return [self._for_all(literal.negate(), clause, types)]
        relation = known.possible if literal.negated else known.true
        if relation is None:
            return []
        return [self._for_all(_of(relation, literal, negated=not literal.negated), clause, types)]

    def _for_all(
        self, condition: Literal, clause: WeightedClause, types: Mapping[Var, str]
    ) -> Literal:
        """The condition, for every value of its existential variables."""
        inner = [v for v in condition.variables if v in clause.existential]
        if not inner:
            return condition
        if condition.negated and not condition.is_builtin:
            place = next(self._places)
            return condition.substitute({v: Var(f"_{v.name}_{place}") for v in inner})
        outer = tuple(v for v in condition.variables if v not in inner)
        domains = [Literal(domain_name(types[v]), (v,)) for v in condition.variables]
        exceptions = self.engine.relation((*domains, condition.negate()), outer, self.worlds)
        return Literal(self.define("exceptions", exceptions), outer, negated=True)

    def _activities(self, clause: WeightedClause, uncertain: list[Literal]) -> list[list[Literal]]:
        """The ways for at most one negated atom to be inactive.

        Leaving out the other groundings of a clause of positive weight only makes their atoms
        look likelier, so that they are activated.
        """
        active = [
            _of(relation, literal)
            for literal in uncertain
            if literal.negated and (relation := self.knowledge[literal.signature].active)
        ]
        if len(active) < 2 or clause.weight < 0:
            return [[]]
        return [
            [literal.negate() if n == inactive else literal for n, literal in enumerate(active)]
            for inactive in range(len(active) + 1)
        ]

    def _bound(
        self, conditions: list[list[Literal]], clause: WeightedClause, types: Mapping[Var, str]
    ) -> tuple[Literal, ...]:
        """The conditions as one body, with a domain for each variable that no fact binds."""
        body = list(dict.fromkeys(literal for group in conditions for literal in group))
        bound = variables_of(lit for lit in body if not (lit.negated or lit.is_builtin))
        free = [v for v in clause.universal if v not in bound]
        body = [*(Literal(domain_name(types[v]), (v,)) for v in free), *body]
        if all(literal.negated or literal.is_builtin for literal in body):
            # No variable and no fact: there is one grounding in each world.
            rows = {COUNT: [1.0]} if self.worlds is None else {WORLD.name: list(self.worlds)}
            body.append(Literal(self.define("worlds", pa.table(rows))))
        return tuple(body)
