"""A clause's counts as signed sums of conjunction counts.

A grounding is false when the conjunction of its negated literals holds. Flipping an atom changes
the literals that ground to it, so the change in false groundings has one summand for each subset
of the predicate's literals: those are unified with the atom, and the others keep their present
values. That is exact when an atom occurs twice in a grounding, and for tautologies.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from relearn.catalog.predicates import domain_name
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import WeightedClause
from relearn.logic.terms import Expr, Term, Var

Witnesses: TypeAlias = Callable[[Literal, tuple[Var, ...], Mapping[Var, str], bool], Literal]
"""Gives an atom over some of a literal's variables that holds where values of the others make
the literal true: at least one such value or, when the flag is set, exactly one."""

Equation: TypeAlias = tuple[Term, Term]


class Summand(NamedTuple):
    """`sign` times the groundings of `conjunction`, for each atom that matches `arguments`.

    Variables range over their whole domains, in negated literals too. An `alternating` summand
    changes its sign for true atoms.
    """

    sign: int
    arguments: tuple[Term, ...]
    conjunction: tuple[Literal, ...]
    alternating: bool = False


class Expansion:
    """The summands of one clause."""

    def __init__(
        self, clause: WeightedClause, types: Mapping[Var, str], witnesses: Witnesses
    ) -> None:
        self._types = types
        self._witnesses = witnesses
        self._existential = frozenset(clause.existential)
        self._universal = clause.universal
        self._literals: list[Literal] = []
        self._equal: list[Equation] = []
        self._unequal: list[Equation] = []
        for literal in dict.fromkeys(clause.literals):
            if _is_plain_equality(literal, self._existential):
                is_false_when_equal = literal.negated == (literal.predicate == "=")
                side = self._equal if is_false_when_equal else self._unequal
                side.append((literal.args[0], literal.args[1]))
            else:
                self._literals.append(literal)
        self._false = [self._falsity(literal) for literal in self._literals]

    def false_groundings(self) -> Iterator[Summand]:
        return self._summands(1, (), [], self._false)

    def flips(self, predicate: Signature) -> Iterator[Summand]:
        """Per atom: the true groundings when it is true, less those when it is false."""
        for chosen, rest in self._subsets(predicate):
            apart = [self._renamed_apart(index) for index in chosen]
            arguments = apart[0].args
            equations = [
                pair for lit in apart[1:] for pair in zip(arguments, lit.args, strict=True)
            ]
            for decisive in itertools.product(*map(self._decisive, chosen, apart)):
                conjunction = [*rest, *itertools.chain(*decisive)]
                yield from self._summands(
                    _sign(apart), arguments, equations, conjunction, len(chosen) % 2 == 0
                )

    def choices(self, predicate: Signature, exclusive: Sequence[int]) -> Iterator[Summand]:
        """Per atom: the true groundings when it alone is true in its block, up to a constant.

        Each changed literal is the new choice, less the block's present state.
        """
        shared = [position for position in range(predicate[1]) if position not in exclusive]
        for chosen, rest in self._subsets(predicate):
            literals = [self._literals[index] for index in chosen]
            for new in _nonempty_subsets(literals):
                old = [Literal(*lit[:2]) for lit in literals if lit not in new]
                arguments = new[0].args
                equations = [p for lit in new[1:] for p in zip(arguments, lit.args, strict=True)]
                equations += [(arguments[p], lit.args[p]) for lit in old for p in shared]
                sign = _sign(literals) * (-1) ** len(old)
                yield from self._summands(sign, arguments, equations, [*rest, *old])

    def _is_quantified(self, literal: Literal) -> bool:
        return bool(self._existential) and not self._existential.isdisjoint(literal.variables)

    def _witnessed(self, literal: Literal, *, once: bool) -> Literal:
        kept = tuple(v for v in literal.variables if v not in self._existential)
        return self._witnesses(literal, kept, self._types, once)

    def _falsity(self, literal: Literal) -> Literal:
        if literal.is_builtin or self._is_quantified(literal):
            return self._witnessed(literal, once=False).negate()
        return literal.negate()

    def _renamed_apart(self, index: int) -> Literal:
        """EXIST distributes over a disjunction, so each literal has witnesses of its own."""
        literal = self._literals[index]
        if not self._existential:
            return literal
        return literal.substitute({v: Var(f"{v.name}#{index}") for v in self._existential})

    def _decisive(self, index: int, renamed: Literal) -> list[tuple[Literal, ...]]:
        """The disjoint cases in which the flipped atom decides its literal."""
        literal = self._literals[index]
        if not self._is_quantified(literal):
            return [()]
        return [(self._false[index],), (renamed, self._witnessed(literal, once=True))]

    def _subsets(self, predicate: Signature) -> Iterator[tuple[tuple[int, ...], list[Literal]]]:
        matching = [i for i, literal in enumerate(self._literals) if literal.signature == predicate]
        for chosen in _nonempty_subsets(matching):
            yield chosen, [false for i, false in enumerate(self._false) if i not in chosen]

    def _summands(
        self,
        sign: int,
        arguments: tuple[Term, ...],
        equations: list[Equation],
        conjunction: Sequence[Literal],
        alternating: bool = False,
    ) -> Iterator[Summand]:
        for size in range(len(self._unequal) + 1):  # [x ≠ y] is 1 − [x = y].
            for assumed in itertools.combinations(self._unequal, size):
                unifier = most_general_unifier([*equations, *self._equal, *assumed])
                if unifier is None:
                    continue
                body = dict.fromkeys(
                    [lit.substitute(unifier) for lit in conjunction] if unifier else conjunction
                )
                if any(literal.negated and literal.negate() in body for literal in body):
                    continue
                head = tuple(_resolved(term, unifier) for term in arguments)
                used = set(head).union(*[literal.args for literal in body])
                for variable in self._universal:
                    if variable not in used and variable not in unifier:
                        body[Literal(domain_name(self._types[variable]), (variable,))] = None
                yield Summand(sign * (-1) ** size, head, tuple(body), alternating)


def distinct_groundings(head: Literal, body: Sequence[Literal]) -> Iterator[Summand]:
    """Per atom of `head`: the groundings of a positive body in which all atoms differ."""
    alike = [
        list(zip(one.args, other.args, strict=True))
        for one, other in itertools.combinations([head, *body], 2)
        if one.signature == other.signature
    ]
    for size in range(len(alike) + 1):
        for same in itertools.combinations(alike, size):
            unifier = most_general_unifier(itertools.chain(*same))
            if unifier is not None:
                conjunction = tuple(dict.fromkeys(lit.substitute(unifier) for lit in body))
                yield Summand((-1) ** size, head.substitute(unifier).args, conjunction)


def _is_plain_equality(literal: Literal, existential: Collection[Var]) -> bool:
    return literal.predicate in ("=", "\\=") and not any(
        isinstance(term, Expr) or term in existential for term in literal.args
    )


def _sign(literals: Sequence[Literal]) -> int:
    return -((-1) ** sum(not literal.negated for literal in literals))


def _nonempty_subsets(items: Sequence) -> Iterator[tuple]:
    for size in range(1, len(items) + 1):
        yield from itertools.combinations(items, size)


def _resolved(term: Term, unifier: Mapping[Var, Term]) -> Term:
    return unifier.get(term, term) if isinstance(term, Var) else term


def most_general_unifier(equations: Iterable[Equation]) -> dict[Var, Term] | None:
    """None if there is none. It keeps a clause's own variables in preference to witnesses."""
    unifier: dict[Var, Term] = {}
    for one, other in equations:
        kept, gone = _resolved(one, unifier), _resolved(other, unifier)
        if kept == gone:
            continue
        if not isinstance(gone, Var) or (isinstance(kept, Var) and "#" in kept.name):
            kept, gone = gone, kept
        if not isinstance(gone, Var):
            return None
        unifier = {v: kept if term is gone else term for v, term in unifier.items()}
        unifier[gone] = kept
    return unifier
