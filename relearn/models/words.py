"""Clauses in plain words, for people who know the data and no logic."""

from __future__ import annotations

import math
from collections.abc import Mapping

from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.logic.clauses import AggregateTest, Clause
from relearn.logic.terms import MOMENT, Expr, Term, Var, term_variables
from relearn.models.entities import Entity
from relearn.models.grammar import a
from relearn.models.naming import (
    Context,
    clock_of,
    head_arguments,
    plural,
    readable,
    type_noun,
    vocabulary_of,
)
from relearn.models.sentences import (
    DURATIONS,
    EQUALITIES,
    OPERATIONS,
    ORDERS,
    Teller,
    gap_text,
    listed,
    span_of,
    value_text,
)

__all__ = ["describe", "readable", "value_text"]

_SUMMARIES = {"sum": "total", "mean": "mean", "min": "lowest", "max": "highest"}
_BY_AGE = {
    "min": "the latest of {} is dated",
    "max": "the earliest of {} is dated",
    "mean": "{} are dated on average",
}


def describe(clause: Clause, context: Context) -> str:
    """The body as a sentence, such as "the loan's account has a card with type gold"."""
    vocabulary = vocabulary_of(context)
    arguments = head_arguments(clause.head, context)
    roots = {v: type_noun(argument.type, vocabulary) for v, argument in arguments.items()}
    clock = clock_of(context)
    statements = Teller(roots, clause.literals, vocabulary, clock).statements()
    tests = (test for test in clause.body if isinstance(test, AggregateTest))
    statements += [_AggregateTeller(roots, test, vocabulary, clock).sentence() for test in tests]
    return "; ".join(statements) or "always"


def _how_many(test: AggregateTest) -> tuple[str, bool]:
    """ "2 or more", for a test on a whole number, and whether a plural follows."""
    bound, comparison = test.bound, test.comparison
    if comparison in (">", ">="):
        least = math.floor(bound) + 1 if comparison == ">" else math.ceil(bound)
        return ("at least one", False) if least == 1 else (f"{least:,} or more", True)
    if comparison in ("<", "=<"):
        most = math.floor(bound) if comparison == "=<" else math.ceil(bound) - 1
        return {0: ("no", True), 1: ("at most one", False)}.get(most, (f"at most {most:,}", True))
    if bound == 0:
        return ("no", True) if comparison == "=" else ("at least one", False)
    return f"{'not ' * (comparison != '=')}exactly {value_text(float(bound))}", bound != 1


def _portion(test: AggregateTest) -> str:
    named = {(">=", 1): "all", ("<", 1): "not all", ("=<", 0): "none", (">", 0): "some"}
    spelled = f"{DURATIONS[test.comparison]}{100 * test.bound:.4g}%"
    return named.get((test.comparison, test.bound), spelled)  # type: ignore[arg-type]


class _AggregateTeller:
    """Tells a test on an aggregate, around the row whose instances it runs over."""

    def __init__(
        self,
        roots: Mapping[Var, str],
        test: AggregateTest,
        vocabulary: Vocabulary,
        clock: Predicate | None,
    ) -> None:
        self._test, self._aggregate = test, test.aggregate
        body, value = self._aggregate.body, self._aggregate.value
        measured = [] if value is None else list(term_variables(value))
        measured += [v for literal in self._aggregate.part for v in literal.variables]
        self._teller = Teller(roots, body, vocabulary, clock, measured)
        self._whole = Teller(roots, body + self._aggregate.part, vocabulary, clock)
        many = [e for e in self._teller.tree.entities.values() if e.is_one_of_many]
        self._counted = many[-1] if many else None
        if self._counted and self._counted.is_mere_link:
            self._counted = self._counted.children[0]
        others = listed(self._teller.statements(self._counted.lineage() if self._counted else ()))
        self._where = f" where {others}" if others else ""

    def sentence(self) -> str:
        function, value = self._aggregate.function, self._aggregate.value
        if function == "share":
            return f"{_portion(self._test)} of {self._population()} {self._part()}"
        if function == "count" or value is None:
            return self._count()
        if function == "distinct":
            amount, many = _how_many(self._test)
            different = "different " * (many and amount != "no")
            row = self._teller.tree.entities.get(value) if isinstance(value, Var) else None
            if row is not None and row is not self._counted:
                noun = plural(row.title) if many else row.title
                return f"{self._population()} have {amount} {different}{noun}"
            kinds = f"{different}{self._measured(value)}"
            return f"{self._population()} have {amount} {kinds} value{'s' * many}"
        bound = value_text(float(self._test.bound))
        outcome = (EQUALITIES | ORDERS)[self._test.comparison] + bound
        span = span_of(value)
        if self._counted is None and not self._teller.rest:
            said = f"{self._teller.term(value)} is {outcome}"
            if span:
                start, end = map(self._teller.term, span)
                gap = gap_text(self._test.comparison, self._test.bound, start, later=True)
                said = f"{end} is {gap}"
            return listed([said, *self._teller.statements()])
        is_age = isinstance(value, Expr) and value.op == "days" and value.args[1:] == (MOMENT,)
        if is_age and function in _BY_AGE:
            subject = _BY_AGE[function].format(self._population())
            moment = self._teller.term(MOMENT)
            return f"{subject} {DURATIONS[self._test.comparison]}{bound} days before {moment}"
        if span and function in _BY_AGE and (dated := self._against_one_date(*span)):
            return dated
        summary = f"{_SUMMARIES[function]} {self._measured(value)}"
        return f"the {summary} of {self._population()} is {outcome}"

    def _against_one_date(self, start: Term, end: Term) -> str | None:
        """A summary of the days between the counted rows' dates and a date of the example's."""
        columns = self._teller.tree.columns
        for own, other, later in (start, end, False), (end, start, True):
            rows = [columns[v][0] for v in (own, other) if isinstance(v, Var) and v in columns]
            if [row.is_definite for row in rows] == [False, True]:
                function = self._aggregate.function
                extreme = "latest" if (function == "max") == later else "earliest"
                summary = f"{'mean' if function == 'mean' else extreme} {self._measured(own)}"
                when = self._teller.term(other)
                gap = gap_text(self._test.comparison, self._test.bound, when, later=later)
                return f"the {summary} of {self._population()} is {gap}"
        return None

    def _count(self) -> str:
        amount, many = _how_many(self._test)
        there = f"there {'are' if many else 'is'} {amount}"
        if self._counted is None:
            tree = self._teller.tree
            told = {*tree.entities, *tree.columns}
            is_yes_or_no = self._where and all(told >= set(lit.variables) for lit in tree.rest)
            if is_yes_or_no and amount in ("no", "at least one"):
                return "it is not true that " * many + self._where.removeprefix(" where ")
            return f"{there} case{'s' * many}{self._where}"
        via, owner = _above(self._counted)
        if not owner.is_definite:
            return (
                f"{there} {self._group(self._counted, many=many).removeprefix('the ')}{self._where}"
            )
        kind = self._teller.kind_of(self._counted, many=many, via=via)
        qualities = self._teller.qualities(self._counted)
        return f"{self._teller.name(owner)} has {amount} {kind}{qualities}{self._where}"

    def _population(self) -> str:
        return (self._group(self._counted) if self._counted else "the cases") + self._where

    def _group(self, entity: Entity, below: Entity | None = None, many: bool = True) -> str:
        """All the rows that `entity` stands for: "the loan's account's cards with type gold"."""
        via, owner = _above(entity)
        kind = self._teller.kind_of(entity, many=many, via=via)
        qualities = self._teller.qualities(entity, below)
        if owner.is_definite:
            return f"{self._teller.name(owner)}'s {kind}{qualities}"
        return (
            f"the {kind}{qualities}{',' * bool(qualities)} of {self._group(owner, via or entity)}"
        )

    def _measured(self, value: Term) -> str:
        tree = self._teller.tree
        if isinstance(value, Var) and value in tree.columns:
            owner, noun = tree.columns[value]
            if owner.is_definite:
                return self._teller.term(value)
            return noun if owner is self._counted else f"{owner.title} {noun}"
        if isinstance(value, Var) and value in tree.entities:
            return tree.entities[value].noun
        if isinstance(value, Expr) and value.op in OPERATIONS and len(value.args) == 2:
            left, right = map(self._measured, value.args)
            return f"({left} {OPERATIONS[value.op]} {right})"
        return self._teller.term(value).removeprefix("the ")

    def _part(self) -> str:
        """What a share's part says beyond its whole."""
        base, whole = self._teller, self._whole
        facts = []
        for variable, entity in whole.tree.entities.items():
            before = base.tree.entities.get(variable)
            owner = "" if before is self._counted else f"{entity.title} "
            known = base.facts(before) if before else []
            new = [fact for fact in whole.facts(entity) if fact not in known]
            facts += [f"{owner}{noun} {said}" for noun, said in new]
        rest = listed(
            whole.statement(literal) for literal in whole.rest if literal not in base.rest
        )
        added = [entity for v, entity in whole.tree.entities.items() if v not in base.tree.entities]
        if added and not facts and not rest:
            again = whole.tree.entities.get(self._counted.variable) if self._counted else None
            if again is not None and again.parent in added:
                return f"are among {self._group(again)}"
            facts = [a(added[-1].noun)]
        return listed([f"have {listed(facts)}" * bool(facts), f"are such that {rest}" * bool(rest)])


def _above(entity: Entity) -> tuple[Entity | None, Entity]:
    """The link row that leads to an entity, if any, and the row that it hangs from."""
    parent = entity.parent
    assert parent is not None
    return (parent, parent.parent) if parent.is_mere_link and parent.parent else (None, parent)
