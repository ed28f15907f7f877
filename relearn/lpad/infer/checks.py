"""What can be said of a program before it is grounded."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

from relearn.catalog.predicates import Vocabulary
from relearn.errors import RelearnError, nearest
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.printing import literal_text
from relearn.logic.values import ArithmeticTerm
from relearn.lpad.infer.body_plans import goals_of, ordered, place_of
from relearn.lpad.infer.graphs import reachable, strong_components


class Dependencies:
    """Which of a program's predicates call which."""

    def __init__(
        self, clauses: Sequence[AnnotatedClause], observed: Collection[Signature] = ()
    ) -> None:
        """The `observed` predicates are read from the data, whatever clauses they have."""
        self.clauses = clauses
        self.heads: dict[Signature, list[tuple[int, int]]] = {}
        """For each predicate, the number of each clause and head that concludes it."""
        self._calls: dict[Signature, dict[Signature, AnnotatedClause]] = {}
        for number, clause in enumerate(clauses):
            for position, head in enumerate(clause.heads):
                signature = head.signature
                if signature in observed:
                    continue
                self.heads.setdefault(signature, []).append((number, position))
                for literal in clause.body:
                    if not literal.is_builtin:
                        self._calls.setdefault(signature, {}).setdefault(literal.signature, clause)
        layers = strong_components(self.heads, self.callees)
        self.stratum = {member: rank for rank, layer in enumerate(layers) for member in layer}
        """Higher for a caller than for its callee, unless they call each other."""

    def limited(self, signature: Signature, heads: list[tuple[int, int]]) -> Dependencies:
        """A copy in which only these heads conclude the predicate."""
        limited = copy.copy(self)
        limited.heads = self.heads | {signature: heads}
        return limited

    def callees(self, signature: Signature) -> Iterable[Signature]:
        return self._calls.get(signature, ())

    def is_recursive(self, signature: Signature) -> bool:
        return any(self.stratum[c] == self.stratum[signature] for c in self.callees(signature))

    def needed_by(self, signatures: Iterable[Signature]) -> list[Signature]:
        return reachable(signatures, self.callees)

    def uncertain(self) -> list[Signature]:
        """The predicates that depend on a random choice."""
        found: set[Signature] = set()
        for layer in strong_components(self.heads, self.callees):
            own = (self.clauses[n] for member in layer for n, _ in self.heads.get(member, ()))
            called = (callee for member in layer for callee in self.callees(member))
            if not all(clause.is_certain for clause in own) or not found.isdisjoint(called):
                found.update(layer)
        return [signature for signature in self.heads if signature in found]

    def check_defined(self, asked: Iterable[Signature], data: Vocabulary | None) -> None:
        """Every predicate that these call must have clauses, or be in the data."""
        for caller in self.needed_by(asked):
            for callee, clause in self._calls.get(caller, {}).items():
                self.check_known(callee, data, place_of(clause))

    def check_known(self, signature: Signature, data: Vocabulary | None, place: str) -> None:
        if signature in self.heads or (data is not None and signature in data):
            return
        if data is not None and signature in data.unavailable:
            raise RelearnError(f"{place}: {data.unavailable[signature]}")
        wanted = f"{signature[0]}/{signature[1]}"
        known = [*self.heads, *(predicate.signature for predicate in data or ())]
        names = [f"{name}/{arity}" for name, arity in known if not name.startswith("$")]
        where = (
            "the program, and no --data was given" if data is None else "the program or the data"
        )
        raise RelearnError(f"{place}: {wanted} is not defined in {where}. {nearest(wanted, names)}")


def check_clauses(clauses: Sequence[AnnotatedClause]) -> None:
    """Refuse a clause that no call could run, and a cycle through negation among ground atoms."""
    calls: dict[Literal, list[Literal]] = {}
    negations = []
    for clause in clauses:
        if not clause.body and len(clause.heads) == 1:
            continue
        goals = goals_of(clause, lambda _: False)
        for head in clause.heads:
            ordered(clause, goals, head.variables)
        ground_heads = [head for head in clause.heads if not head.variables]
        for literal in clause.body:
            if not literal.is_builtin and not literal.variables:
                atom = literal._replace(negated=False)
                for head in ground_heads:
                    calls.setdefault(head, []).append(atom)
                    if literal.negated:
                        negations.append((head, atom, clause))
    if negations:
        layers = strong_components(calls, lambda atom: calls.get(atom, ()))
        stratum = {atom: rank for rank, layer in enumerate(layers) for atom in layer}
        for head, atom, clause in negations:
            if stratum[head] == stratum[atom]:
                raise negative_cycle(place_of(clause), atom)


def negative_cycle(place: str, atom: Literal) -> RelearnError:
    return RelearnError(
        f"{place}: negation through a cycle: {literal_text(atom)} depends on its own negation. "
        "Rewrite the clauses so that they are stratified."
    )


def with_probabilities(clause: AnnotatedClause, values: Sequence[Any]) -> AnnotatedClause:
    """The clause with the probabilities that one grounding of its body has worked out."""
    values = [value.number if type(value) is ArithmeticTerm else value for value in values]
    for value in values:
        if isinstance(value, str | tuple) or not 0 <= value <= 1:
            raise RelearnError(
                f"{place_of(clause)}: {value} is no probability. Give one from 0 to 1."
            )
    total = float(sum(values))
    if total > 1 + 1e-5:
        raise RelearnError(
            f"{place_of(clause)}: the head's probabilities sum to {total:g}. They may sum to 1 at "
            "most."
        )
    probabilities = tuple(float(value) / max(total, 1) for value in values)
    return replace(clause, probabilities=probabilities, fixed=False, computed=())
