"""The rules of a knowledge graph as a scorecard's factors: in words, as clauses, and in SQL."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine.group_constants import rounded_sql
from relearn.engine.links.graph import DECIMALS
from relearn.engine.links.patterns import (
    Atom,
    Constant,
    Degree,
    Pattern,
    Same,
    StepTables,
    TripleMeasure,
    WeightedRule,
    X,
    Y,
    suggests,
)
from relearn.engine.links.steps import best, col, cols, grouped, join, or_zero, real, source, total
from relearn.engine.links.triples import TripleStep
from relearn.engine.named_queries import NamedQueries
from relearn.engine.scoring import safe_exp
from relearn.formats.triples import COLUMNS, predicate_name
from relearn.logic.clauses import Clause, Literal
from relearn.logic.printing import clause_text
from relearn.logic.terms import Var
from relearn.models.factors import Factor, Knot, Level
from relearn.models.figures_text import rounded_text
from relearn.models.rules import Rule
from relearn.models.words.grammar import series

LINKED = "any_link"
"""The predicate that stands for a triple of any relation, in either direction."""
_ERRORS = 1.96
"""An interval of so many standard errors holds the truth 95 times in 100."""
_WIDEST_UNION = 100
"""Engines limit the queries in one UNION."""
_FORMS = {"any": "", "count": ", counted", "weight": ", counting hubs less"}


class FittedRule(NamedTuple):
    """A rule with the standard error of its weight, and the pairs for which its body holds."""

    rule: WeightedRule
    error: float
    support: int
    pairs: int
    is_exact: bool

    @property
    def clarity(self) -> float:
        return abs(self.rule.weight) / self.error


class LearnedRelation(NamedTuple):
    """What was learned of one relation from so many `triples`."""

    name: str
    triples: int
    intercept: float
    rules: Sequence[FittedRule]


# Words and clauses.


def head_of(relation: str, pattern: Pattern) -> Atom:
    if isinstance(pattern, Constant):
        return (
            (pattern.other, TripleStep(relation), Y)
            if pattern.of_object
            else (X, TripleStep(relation), pattern.other)
        )
    return X, TripleStep(relation), X if isinstance(pattern, Same) else Y


def atom_words(atom: Atom, names: Mapping[Var | str, str] | None = None) -> str:
    """Such as "X lives_in A", with any entities that `names` has for the variables."""
    start, step, end = atom
    one, other = ((names or {}).get(e, e.name) if isinstance(e, Var) else e for e in (start, end))
    if step.relation is None:
        return f"{one} is linked to {other}"
    return f"{other} {step.relation} {one}" if step.backward else f"{one} {step.relation} {other}"


def _literal(atom: Atom) -> Literal:
    start, step, end = atom
    name = LINKED if step.relation is None else predicate_name(step.relation)
    return Literal(name, (end, start) if step.backward else (start, end))


def with_different_variables(clause: Clause) -> Clause:
    """A path's clause as Prolog must have it to count as relearn does."""
    pairs = itertools.combinations(
        dict.fromkeys(v for x in (clause.head, *clause.literals) for v in x.variables), 2
    )
    return Clause(clause.head, (*clause.body, *(Literal("\\=", pair) for pair in pairs)))


def as_factor(
    relation: str, fitted: FittedRule, position: int, importance: float, entities: int
) -> tuple[Rule, Factor]:
    """The rule, and the factor that has only it. `position` is the rule's in the model, from 1."""
    (measure, weight, most), pattern = fitted.rule, fitted.rule.measure.pattern
    head, atoms = head_of(relation, pattern), pattern.atoms()
    body = f" when {series([atom_words(atom) for atom in atoms])}" if atoms else ""
    words = atom_words(head) + body + _FORMS[measure.form]
    clause = Clause(_literal(head), tuple(map(_literal, atoms)))
    support, pairs = fitted.support, max(fitted.pairs, fitted.support)
    rule = Rule(clause_text(clause), words, weight, support, pairs - support, clause)
    margin = _ERRORS * fitted.error
    figures = pairs / entities**2, support / pairs if pairs else None, position
    if measure.form == "any":
        level = Level("yes", weight, (weight - margin, weight + margin), *figures, low=1.0)
        return rule, Factor(words, importance, (position,), "rule", (level,))
    # The measure is in doublings, and so is the level: its effect is that of one.
    label = f"each doubling, up to {rounded_text(measure.unit * (2**most - 1))}"
    level = Level(label, weight, (weight - margin, weight + margin), *figures, slope=(0.0, most))
    reach = ((weight - margin) * most, (weight + margin) * most)
    knots = Knot(0.0, 0.0, (0.0, 0.0)), Knot(most, weight * most, reach)
    return rule, Factor(words, importance, (position,), "slopes", (level,), knots)


# SQL.


class SqlRule(NamedTuple):
    rule: WeightedRule
    effect: Node
    """Of the column `value`."""


def _united(queries: Sequence[exp.Query]) -> exp.Query:
    if len(queries) <= _WIDEST_UNION:
        return sql.union_all(queries)
    groups = (queries[n : n + _WIDEST_UNION] for n in range(0, len(queries), _WIDEST_UNION))
    names = queries[0].named_selects
    return _united([sql.select(cols(*names), source(_united(g), "some")) for g in groups])


class GraphQuery:
    """One SELECT over a table of triples. `stored` is its schema, name and three columns."""

    def __init__(self, stored: Sequence[str | None], excluded: Sequence[str]) -> None:
        schema, table, *columns = (name or "" for name in stored)
        self._named = NamedQueries([table])
        texts = [sql.cast(sql.column(name), "TEXT") for name in columns]
        where: list[Node] = [sql.not_null(text.copy()) for text in texts]
        where += [texts[1].neq(sql.value(name)) for name in excluded]
        named = dict(zip(("x", "relation", "y"), texts, strict=True))
        rows = sql.select(
            named, sql.table(TableName(table, schema or None)), where=where, distinct=True
        )
        self._tables = StepTables(self._keep("known", rows), self._keep)

    def _keep(self, wish: str, query: exp.Query) -> TableName:
        return TableName(self._named.add(wish, query))

    def covered(self, relation: str, pattern: Pattern) -> exp.Select:
        rows = source(pattern.query(self._tables, relation), "pairs")
        return self._named.attached_to(sql.select(_triple(relation), rows))

    def _effects(
        self, each: SqlRule, rows: exp.Query, keys: Sequence[str], amount: str
    ) -> exp.Select:
        measure: TripleMeasure = each.rule.measure
        values = sql.select(
            cols(*keys) | {"value": measure.value_sql(col(amount))}, source(rows, "found")
        )
        return sql.select(cols(*keys) | {"effect": each.effect.copy()}, source(values, "measured"))

    def _of_pairs(self, relation: str, rules: Sequence[SqlRule]) -> Iterator[exp.Select]:
        """What each rule adds to the pairs that it reaches, and whether it suggests them."""
        for each in rules:
            pattern, form, _ = each.rule.measure
            parts = [("weight" if form == "weight" else "count", 1)]
            if isinstance(pattern, Degree):  # `_of_ends` gives every pair the usual effect.
                parts = [*parts, ("usual", -1)] if pattern.counts_triples_of(relation) else []
            for amount, sign in parts:
                rows = self._effects(each, pattern.query(self._tables, relation), "xy", amount)
                flag = sql.value(int(suggests(each.rule)))
                columns = cols("x", "y") | {"effect": col("effect") * sign, "is_suggested": flag}
                yield sql.select(columns, source(rows, "part"))

    def _of_ends(self, rules: Sequence[SqlRule], of_object: bool) -> exp.Select | None:
        """What the degrees of one end usually add, for each entity `x`."""
        parts = []
        for each in rules:
            if (
                isinstance(pattern := each.rule.measure.pattern, Degree)
                and pattern.of_object == of_object
            ):
                rows = source(self._tables.rows(pattern.step), "step")
                counts = grouped(cols("x"), {"count": sql.count_rows()}, rows)
                parts.append(self._effects(each, counts, "x", "count"))
        return (
            grouped(cols("x"), {"effect": total(col("effect"))}, source(_united(parts), "parts"))
            if parts
            else None
        )

    def _best(
        self,
        relation: str,
        intercept: float,
        rules: Sequence[SqlRule],
        top: int,
        new: bool,
        every: bool,
    ) -> exp.Select | None:
        parts = list(self._of_pairs(relation, rules))
        if every:
            entities = Same().query(self._tables, relation)
            columns = {"x": col("one.x"), "y": col("other.x"), "effect": real(sql.value(0))}
            others = [join(entities.copy(), "other", {})]
            parts.append(
                sql.select(
                    columns | {"is_suggested": sql.value(1)}, source(entities, "one"), joins=others
                )
            )
        if not parts:
            return None
        sums = {"effect": total(col("effect")), "is_suggested": exp.Max(this=col("is_suggested"))}
        pairs = grouped(cols("x", "y"), sums, source(_united(parts), "parts"))
        joins, where = [], [col("pairs.is_suggested").eq(1)]
        score = col("pairs.effect") + real(sql.value(intercept))
        for end in "xy":
            if (usual := self._of_ends(rules, end == "y")) is not None:
                joins.append(join(usual, f"of_{end}", {"x": f"pairs.{end}"}, left=True))
                score = score + or_zero(col(f"of_{end}.effect"))
        if new:
            is_own = [col("relation").eq(sql.value(relation))]
            own = sql.select(cols("x", "y"), source(self._tables.triples, "known"), where=is_own)
            joins.append(join(own, "own", {"x": "pairs.x", "y": "pairs.y"}, left=True))
            where.append(sql.is_null(col("own.x")))
        columns = cols("pairs.x", "pairs.y") | {"total": rounded_sql(score, DECIMALS)}
        scored = sql.select(columns, source(pairs, "pairs"), joins=joins, where=where)
        chance = exp.Div(
            this=sql.value(1), expression=exp.Paren(this=safe_exp(-col("total")) + 1), typed=True
        )
        kept = source(best(scored, "x", "total", "y", top), "best")
        return sql.select(_triple(relation) | {"probability": chance}, kept)

    def best(
        self,
        relations: Mapping[str, tuple[float, Sequence[SqlRule]]],
        top: int,
        *,
        new: bool,
        every: bool,
    ) -> exp.Select | None:
        """Each subject's `top` objects by each relation: of `every` entity, or the suggested."""
        found = (self._best(name, *own, top, new, every) for name, own in relations.items())
        if not (queries := [query for query in found if query is not None]):
            return None
        rows = source(_united(queries), "relations")
        return self._named.attached_to(sql.select(cols(*COLUMNS, "probability"), rows))


def _triple(relation: str) -> dict[str, Node]:
    return dict(
        zip(COLUMNS, (col("x"), sql.cast(sql.value(relation), "TEXT"), col("y")), strict=True)
    )
