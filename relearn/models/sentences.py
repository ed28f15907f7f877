"""A conjunction of literals as English statements."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.logic.clauses import Literal
from relearn.logic.printing import literal_text
from relearn.logic.terms import MOMENT, Expr, Term, Var, is_constant
from relearn.models.entities import Entity, EntityTree
from relearn.models.grammar import a, predicated
from relearn.models.naming import column_noun, plural, row_types, type_noun

EQUALITIES = {"=": "", "is": "", "\\=": "not ", "member": ""}
ORDERS = {"<": "below ", "=<": "at most ", ">": "above ", ">=": "at least "}
DURATIONS = ORDERS | {"<": "less than ", ">": "more than ", "=": "", "\\=": "not "}
OPERATIONS = {"+": "plus", "-": "minus", "*": "times", "/": "divided by"}
_MIRRORED = {"<": ">", "=<": ">=", ">": "<", ">=": "=<"}
_DATE_ORDERS = {"<": "before ", "=<": "on or before ", ">": "after ", ">=": "on or after "}
_PARTS_OF_DATES = {"weekday": "day of the week", "hour": "hour"}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def value_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:,.10g}" if abs(value) >= 10_000 else f"{value:.10g}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "missing" if value is None else str(value)


def listed(phrases: Iterable[str], word: str = "and") -> str:
    return f" {word} ".join(phrase for phrase in phrases if phrase)


def series(items: Sequence[str], word: str = "and") -> str:
    return listed([", ".join(items[:-1]), *items[-1:]], word)


def span_of(term: Term) -> tuple[Term, Term] | None:
    """The two dates, if this is the number of days from one to the other."""
    is_span = isinstance(term, Expr) and term.op == "days" and len(term.args) == 2
    return (term.args[0], term.args[1]) if isinstance(term, Expr) and is_span else None


def _tested_span(literal: Literal) -> tuple[Term, Term] | None:
    is_test = literal.predicate in DURATIONS and isinstance(literal.args[1], int | float)
    return span_of(literal.args[0]) if is_test else None


def _tested_weekday(literal: Literal) -> tuple[Term, str] | None:
    """The date, and the days that pass, if the literal splits the week in two."""
    subject, bound = literal.args
    if not isinstance(subject, Expr) or subject.op != "weekday" or literal.negated:
        return None
    if literal.predicate not in ("<", ">=") or not isinstance(bound, int) or not 1 < bound <= 7:
        return None
    days = _WEEKDAYS[: bound - 1] if literal.predicate == "<" else _WEEKDAYS[bound - 1 :]
    return subject.args[
        0
    ], f"a {listed(days, 'or') if len(days) < 3 else f'{days[0]} to {days[-1]}'}"


def gap_text(comparison: str, days: float, other: str, *, later: bool = False) -> str:
    """A date that lies this many days before the other, or after it if `later`.

    >>> gap_text(">=", -3, "Easter"), gap_text(">=", 0, "Easter")
    ('at most 3 days after Easter', 'on or before Easter')
    """
    if days < 0:
        comparison, days, later = _MIRRORED.get(comparison, comparison), -days, not later
    if days == 0 and comparison in _MIRRORED:
        return _DATE_ORDERS[comparison if later else _MIRRORED[comparison]] + other
    amount = f"{DURATIONS[comparison]}{value_text(float(days))} day{'s' * (days != 1)}"
    return f"{amount} {'after' if later else 'before'} {other}"


class Teller:
    """Tells one body. A comparison of a column is told with that column's row.

    `clock` gives the example's moment.
    `measured` are variables that the caller tells of, so that their mere presence goes unsaid.
    """

    def __init__(
        self,
        roots: Mapping[Var, str],
        body: Sequence[Literal],
        vocabulary: Vocabulary,
        clock: Predicate | None,
        measured: Collection[Var] = (),
    ) -> None:
        self._vocabulary, self._body, self._clock = vocabulary, body, clock
        self.tree = tree = EntityTree(roots, body, vocabulary)
        self.rest: list[Literal] = []
        self._tests: dict[Var, list[Literal]] = {}
        self._others: set[Var] = set()
        for literal in tree.rest:
            self._sort(literal)
        tests = [test for group in self._tests.values() for test in group]
        self._mentioned = {*measured, *(v for lit in self.rest + tests for v in lit.variables)}
        self._mentioned |= tree.shared
        has_rows = bool(row_types(vocabulary))
        nouns = Counter(entity.noun for entity in tree.roots)
        self._by_name = {v for v, noun in roots.items() if not has_rows or nouns[noun] > 1}

    def _sort(self, literal: Literal) -> None:
        """File a literal under the row that it qualifies, or among the rest."""
        if literal.is_builtin and len(literal.args) == 2:
            left, right = literal.args
            rows = [self.tree.entities.get(term) for term in literal.args]  # type: ignore[arg-type]
            if literal.predicate == "\\=" and not literal.negated and rows[0] and rows[1]:
                fresh = [row for row in rows if row and row.parent]
                if len(fresh) == 1:
                    self._others.add(fresh[0].variable)
                    return
            span = _tested_span(literal)
            for subject, other in (span, span[::-1]) if span else [(left, right)]:
                if isinstance(subject, Var) and subject in self.tree.columns:
                    is_near = other == MOMENT or self._is_near(other, subject)
                    if is_near or is_constant(other) or literal.predicate == "member":
                        self._tests.setdefault(subject, []).append(literal)
                        return
        self.rest.append(literal)

    def _is_near(self, other: Term, subject: Var) -> bool:
        """Whether `other` is a column that can be named while telling of the subject's row."""
        beside = self.tree.columns.get(other) if isinstance(other, Var) else None
        owner = self.tree.columns[subject][0]
        return beside is not None and (beside[0].is_definite or beside[0].belongs_to(owner))

    def name(self, entity: Entity) -> str:
        """How to refer to a row that has been introduced."""
        if entity.variable in self._by_name:
            return entity.variable.name
        if entity.parent is None:
            return f"the {entity.noun}"
        if not entity.is_one_of_many:
            return f"{self.name(entity.parent)}'s {entity.role}"
        return f"that {entity.noun}"

    def term(self, term: Term, near: Entity | None = None) -> str:
        if isinstance(term, Var):
            if term in self.tree.columns:
                owner, noun = self.tree.columns[term]
                if near and (owner is near or (not near.is_definite and owner.belongs_to(near))):
                    between = owner.lineage()[: owner.lineage().index(near)]
                    return "its " + "".join(f"{row.role}'s " for row in between[::-1]) + noun
                return f"{self.name(owner)}'s {noun}"
            entity = self.tree.entities.get(term)
            return self.name(entity) if entity else term.name
        if not isinstance(term, Expr):
            return value_text(term)
        if term == MOMENT:
            return self._moment()
        parts = [self.term(argument) for argument in term.args]
        if term.op == "list":
            return series(parts, "or")
        if term.op == "days" and len(parts) == 2:
            return f"the number of days from {parts[0]} to {parts[1]}"
        if term.op in _PARTS_OF_DATES and len(parts) == 1:
            return f"the {_PARTS_OF_DATES[term.op]} of {parts[0]}"
        if term.op in OPERATIONS and len(parts) == 2:
            return f"{parts[0]} {OPERATIONS[term.op]} {parts[1]}"
        return f"{term.op}({', '.join(parts)})"

    def _moment(self) -> str:
        """Such as "the loan's date"."""
        if self._clock is None or not self.tree.roots:
            return "the cutoff"
        return f"{self.name(self.tree.roots[0])}'s {column_noun(self._clock)}"

    def _row_noun(self, predicate: Predicate) -> str:
        return type_noun(predicate.arguments[0].type, self._vocabulary)

    def _is_date(self, term: Term) -> bool:
        if not isinstance(term, Var):
            return term == MOMENT or isinstance(term, datetime.date)
        return any(
            argument.kind == "date" and held is term
            for literal in self._body
            if (predicate := self._vocabulary.get(literal.signature))
            for argument, held in zip(predicate.arguments, literal.args, strict=True)
        )

    def _comparison(self, literal: Literal, near: Entity | None = None) -> str:
        """What follows "is": "below 0", "not gold", "red or blue"."""
        other = literal.args[1]
        relations = EQUALITIES | (_DATE_ORDERS if self._is_date(other) else ORDERS)
        if literal.predicate in ORDERS and type(other) is int and abs(other) < 1e10:
            other = float(other)
        text = relations[literal.predicate.removeprefix("@")] + self.term(other, near)
        return f"not {text}".removeprefix("not not ") if literal.negated else text

    def _gap(self, literal: Literal, subject: Term, near: Entity | None = None) -> str:
        """What follows "is", for a test on the days between the subject and another date."""
        start, end = span_of(literal.args[0]) or (subject, subject)
        is_start = start is subject
        other = self.term(end if is_start else start, near)
        days = literal.args[1]
        assert isinstance(days, int | float)
        if end == MOMENT and literal.predicate == "=<" and not literal.negated:
            return f"in the {f'{value_text(days)} days' if days != 1 else 'day'} before {other}"
        return "not " * literal.negated + gap_text(
            literal.predicate, days, other, later=not is_start
        )

    def facts(self, entity: Entity) -> list[tuple[str, str]]:
        """A column's noun and what is said of it, for each thing said of the row's own columns."""
        facts = []
        for noun, term, negated in entity.attributes:
            if not isinstance(term, Var):
                facts.append((noun, f"{'not ' * negated}{self.term(term)}"))
            elif negated or term not in self._mentioned:
                facts.append((noun, "missing" if negated else "present"))
            elif tests := self._tests.get(term):
                said = (
                    self._comparison(t, entity) if t.args[0] is term else self._gap(t, term, entity)
                    for t in sorted(tests, key=lambda test: test.predicate in ("<", "=<"))
                )
                facts.append((noun, listed(said)))
        return facts

    def _is_silent(self, entity: Entity) -> bool:
        """Whether a to-one row is there only to supply a value that is told elsewhere."""
        own = [entity.variable, *(term for _, term, _ in entity.attributes)]
        supplies = any(term in self._mentioned for term in own) or bool(entity.children)
        is_plain = not entity.is_one_of_many and not self.facts(entity)
        return is_plain and supplies and all(map(self._is_silent, entity.children))

    def kind_of(self, entity: Entity, *, many: bool, via: Entity | None = None) -> str:
        """The noun, with what ties it to its parent where that is not obvious."""
        noun = entity.title
        noun = "other " * (entity.variable in self._others) + (plural(noun) if many else noun)
        if via is not None:
            return f"{noun} (through {via.noun})"
        if entity.parent is None or not entity.is_one_of_many or entity.role == entity.parent.noun:
            return noun
        is_phrase = entity.role.startswith(("through ", "of the same "))
        return f"{noun} ({'as ' * (not is_phrase)}{entity.role})"

    def qualities(self, entity: Entity, skip: Entity | None = None) -> str:
        """What follows the noun: " with type gold and a card with ..."."""
        facts = self.facts(entity)
        windows = [said for _, said in facts if said.startswith("in the ") and " before " in said]
        phrases = [f"{noun} {said}" for noun, said in facts if said not in windows]
        for child in entity.children:
            if child is not skip and not self._is_silent(child):
                phrase = self._introduction(child)
                phrases.append(f"({phrase})" if " and " in phrase else phrase)
        return "".join([f" with {listed(phrases)}" * bool(phrases), *(f" {w}" for w in windows)])

    def _introduction(self, entity: Entity) -> str:
        via = entity if entity.is_mere_link and entity.variable not in self._mentioned else None
        entity = entity.children[0] if via else entity
        kind = a(self.kind_of(entity, many=False, via=via)).replace("an other ", "another ")
        return kind + self.qualities(entity)

    def _about(self, entity: Entity, skip: Sequence[Entity]) -> list[str]:
        """Statements about a row that the example has just one of, and what hangs from it."""
        name = self.name(entity)
        statements = [f"{name}'s {noun} is {said}" for noun, said in self.facts(entity)]
        for child in entity.children:
            if child.is_definite:
                is_bare = not (child.children or child.attributes or child in skip)
                if is_bare and child.variable not in self._mentioned:
                    statements.append(f"{name} has {a(child.role)}")
                if child.variable in self._others:
                    statements.append(f"{self.name(child)} is another {child.noun}")
                statements += self._about(child, skip)
            elif child not in skip:
                statements.append(f"{name} has {self._introduction(child)}")
        return statements

    def statement(self, literal: Literal) -> str:
        """Any literal on its own."""
        if literal.is_builtin and len(literal.args) == 2:
            if span := _tested_span(literal):
                return f"{self.term(span[0])} is {self._gap(literal, span[0])}"
            if weekday := _tested_weekday(literal):
                return f"{self.term(weekday[0])} is {weekday[1]}"
            return f"{self.term(literal.args[0])} is {self._comparison(literal)}"
        bound = {v for other in self._body if not other.negated for v in other.variables}
        bound.update(self.tree.entities)
        terms = ["" if type(t) is Var and t not in bound else self.term(t) for t in literal.args]
        name, no = literal.predicate.lstrip("$").replace("_", " "), literal.negated
        predicate = self._vocabulary.get(literal.signature)
        if predicate and predicate.form == "column":
            row, noun = self._row_noun(predicate), column_noun(predicate)
            if not terms[0] and terms[1].endswith(f" {noun}"):
                return f"{terms[1]} has no {row}"
            if not terms[0]:
                return f"no {row} has {terms[1] or 'anything'} as its {noun}"
            return f"{terms[0]}'s {noun} is {'not ' * no + terms[1] if terms[1] else 'missing'}"
        if not terms:
            return f"{name} {'does not hold' if no else 'holds'}"
        if len(terms) == 1:
            return (
                predicated(terms[0], name, negated=no) if terms[0] else f"{name} holds of nothing"
            )
        if len(terms) == 2 and terms[0] and is_constant(literal.args[1]):
            name = name.removeprefix("has ")
            return f"{terms[0]}'s {name} is {'not ' * no}{terms[1]}"
        named = [term for term in terms if term]
        if not named:
            return literal_text(literal)
        if len(named) == 1:
            return f"{named[0]} has no {name}"
        return f"{name} {'does not link' if no else 'links'} {series(named)}"

    def statements(self, skip: Sequence[Entity] = ()) -> list[str]:
        told = [statement for root in self.tree.roots for statement in self._about(root, skip)]
        return told + [self.statement(literal) for literal in self.rest]
