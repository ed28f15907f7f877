"""Clauses in plain words, for people who know the data and no logic."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence

from relearn.catalog.predicates import Vocabulary
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.printing import literal_text
from relearn.logic.terms import MOMENT, Expr, Term, Var, is_constant, term_variables
from relearn.models.entities import Entity, EntityTree
from relearn.models.naming import (
    Context,
    column_noun,
    head_arguments,
    plural,
    readable,
    type_noun,
    vocabulary_of,
)

__all__ = ["describe", "readable", "value_text"]

_NUMBERS = {"<": "below ", "=<": "at most ", ">": "above ", ">=": "at least "}
_DATES = {"<": "before ", "=<": "on or before ", ">": "after ", ">=": "on or after "}
_EQUALITIES = {"=": "", "is": "", "\\=": "not ", "member": ""}
_SUMMARIES = {"sum": "total", "mean": "mean", "min": "lowest", "max": "highest"}
_OPERATIONS = {"+": "plus", "-": "minus", "*": "times", "/": "divided by"}


def value_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:,.10g}" if abs(value) >= 10_000 else f"{value:.10g}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "missing" if value is None else str(value)


def _listed(phrases: Iterable[str], word: str = "and") -> str:
    return f" {word} ".join(phrase for phrase in phrases if phrase)


def _a(noun: str) -> str:
    return f"an {noun}" if noun[:1].lower() in "aeio" else f"a {noun}"


def describe(clause: Clause, context: Context) -> str:
    """The body as a sentence, such as "the loan's account has a card with type gold"."""
    vocabulary = vocabulary_of(context)
    roots = {v: type_noun(a.type) for v, a in head_arguments(clause.head, context).items()}
    statements = _Teller(roots, clause.literals, vocabulary).statements()
    for test in clause.body:
        if isinstance(test, AggregateTest):
            aggregate = test.aggregate
            statements.append(_Teller(roots, aggregate.body, vocabulary, aggregate).tested(test))
    return "; ".join(statements) or "always"


class _Teller:
    """Tells one body. A comparison of a column with a constant is told with that column."""

    def __init__(
        self,
        roots: Mapping[Var, str],
        body: Sequence[Literal],
        vocabulary: Vocabulary,
        aggregate: Aggregate | None = None,
    ) -> None:
        self._roots, self._vocabulary, self._body = roots, vocabulary, body
        self._tree = tree = EntityTree(roots, body, vocabulary)
        self._tests: dict[Var, list[Literal]] = {}
        self._rest = []
        for literal in tree.rest:
            subject = self._tested_column(literal)
            if subject is None:
                self._rest.append(literal)
            else:
                self._tests.setdefault(subject, []).append(literal)
        self._told_elsewhere = {v for literal in self._rest for v in literal.variables}
        if aggregate is not None and aggregate.value is not None:
            self._told_elsewhere.update(term_variables(aggregate.value))
        has_rows = any(p.form != "relation" for p in vocabulary)
        nouns = [entity.noun for entity in tree.entities.values()]
        self._by_name = {
            variable
            for variable, entity in tree.entities.items()
            if not has_rows or (nouns.count(entity.noun) > 1 and len(roots) > 1)
        }

    def _tested_column(self, literal: Literal) -> Var | None:
        if not literal.is_builtin or len(literal.args) != 2 or len(literal.variables) != 1:
            return None
        (variable,) = literal.variables
        left, right = literal.args
        is_plain = left is variable or left == Expr("days", (variable, MOMENT))
        is_fixed = is_constant(right) or literal.predicate == "member"
        return variable if is_plain and is_fixed and variable in self._tree.columns else None

    def _name(self, entity: Entity) -> str:
        """How to refer to a row that has been introduced."""
        if entity.variable in self._by_name:
            return entity.variable.name
        if entity.parent is None:
            return f"the {entity.noun}"
        if not entity.is_one_of_many:
            return f"{self._name(entity.parent)}'s {entity.role}"
        return f"that {entity.noun}"

    def _term(self, term: Term) -> str:
        if isinstance(term, Var):
            if term in self._tree.columns:
                owner, noun = self._tree.columns[term]
                return f"{self._name(owner)}'s {noun}"
            entity = self._tree.entities.get(term)
            return self._name(entity) if entity else term.name
        if not isinstance(term, Expr):
            return value_text(term)
        if term == MOMENT:
            return self._name(self._tree.roots[0]) if self._tree.roots else "the cutoff"
        parts = [self._term(argument) for argument in term.args]
        if term.op == "list":
            return _listed([", ".join(parts[:-1]), *parts[-1:]], "or")
        if term.op == "days" and len(parts) == 2:
            return f"the number of days from {parts[0]} to {parts[1]}"
        if term.op in _OPERATIONS and len(parts) == 2:
            return f"{parts[0]} {_OPERATIONS[term.op]} {parts[1]}"
        return f"{term.op}({', '.join(parts)})"

    def _is_date(self, term: Term) -> bool:
        return (
            term == MOMENT
            or isinstance(term, datetime.date)
            or any(
                self._vocabulary[literal.signature].arguments[position].kind == "date"
                for literal in self._body
                if isinstance(term, Var) and literal.signature in self._vocabulary
                for position, argument in enumerate(literal.args)
                if argument is term
            )
        )

    def _comparison(self, literal: Literal) -> str:
        """What follows "is": "below 0", "not gold", "red or blue"."""
        relations = _EQUALITIES | (_DATES if self._is_date(literal.args[1]) else _NUMBERS)
        text = relations[literal.predicate] + self._term(literal.args[1])
        return f"not {text}".removeprefix("not not ") if literal.negated else text

    def _window(self, literal: Literal) -> str:
        days, before = self._term(literal.args[1]), self._term(MOMENT)
        if literal.predicate == "=<" and not literal.negated:
            return f"in the {days} days before {before}"
        return f"{self._comparison(literal).replace('above', 'more than')} days before {before}"

    def _facts(self, entity: Entity) -> list[tuple[str, str]]:
        """A column's noun and what is said of it, for each thing said of the row's own columns."""
        facts = []
        for noun, term, negated in entity.attributes:
            if not isinstance(term, Var):
                facts.append((noun, f"{'not ' * negated}{self._term(term)}"))
            elif negated or not (term in self._tests or term in self._told_elsewhere):
                facts.append((noun, "missing" if negated else "present"))
            elif term in self._tests:
                tests = self._tests[term]
                said = (
                    self._comparison(t) if t.args[0] is term else self._window(t) for t in tests
                )
                facts.append((noun, _listed(said)))
        return facts

    def _kind_of(self, entity: Entity, many: bool = False) -> str:
        """The noun, with the key that ties it to its parent where that is not obvious."""
        noun = plural(entity.noun) if many else entity.noun
        if entity.variable in self._by_name and not many:
            noun += f" {entity.variable.name}"
        if entity.parent is None or not entity.is_one_of_many:
            return noun
        if entity.role.startswith("through "):
            return f"{noun} ({entity.role})"
        return noun if entity.role == entity.parent.noun else f"{noun} (by {entity.role})"

    def _qualities(self, entity: Entity, skip: Entity | None = None) -> str:
        """What follows the noun: " with type gold and a card with ..."."""
        facts = self._facts(entity)
        windows = [said for _, said in facts if said.startswith("in the ")]
        phrases = [f"{noun} {said}" for noun, said in facts if said not in windows]
        for child in entity.children:
            if child is not skip:
                phrase = self._introduction(child)
                phrases.append(f"({phrase})" if " and " in phrase else phrase)
        return "".join([f" with {_listed(phrases)}" * bool(phrases), *(f" {w}" for w in windows)])

    def _introduction(self, entity: Entity) -> str:
        if entity.is_mere_link and entity.variable not in self._told_elsewhere:
            (end,) = entity.children
            return f"{_a(end.role)} (through {entity.noun}){self._qualities(end)}"
        noun = self._kind_of(entity) if entity.is_one_of_many else entity.role
        return _a(noun) + self._qualities(entity)

    def _about(self, entity: Entity, skip: Sequence[Entity] = ()) -> list[str]:
        """Statements about a row that the example has just one of, and what hangs from it."""
        name = self._name(entity)
        statements = [f"{name}'s {noun} is {said}" for noun, said in self._facts(entity)]
        for child in entity.children:
            if child.is_definite:
                is_bare = not (child.children or child.attributes or child in skip)
                if is_bare and child.variable not in self._told_elsewhere:
                    statements.append(f"{name} has {_a(child.role)}")
                statements += self._about(child, skip)
            elif child not in skip:
                statements.append(f"{name} has {self._introduction(child)}")
        return statements

    def _statement(self, literal: Literal) -> str:
        """Any literal on its own."""
        if literal.is_builtin and len(literal.args) == 2:
            return f"{self._term(literal.args[0])} is {self._comparison(literal)}"
        bound = {v for other in self._body if not other.negated for v in other.variables}
        bound |= set(self._roots)
        terms = [
            "" if isinstance(term, Var) and term not in bound else self._term(term)
            for term in literal.args
        ]
        name = literal.predicate.lstrip("$").replace("_", " ")
        predicate = (
            self._vocabulary[literal.signature] if literal.signature in self._vocabulary else None
        )
        if predicate and predicate.form == "column":
            row, noun = type_noun(predicate.arguments[0].type), column_noun(predicate)
            if not terms[0]:
                return f"no {row} has {terms[1]} as its {noun}" if terms[1] else f"no {row} exists"
            value = f"{'not ' * literal.negated}{terms[1]}" if terms[1] else "missing"
            return f"{terms[0]}'s {noun} is {value}"
        if not terms:
            return f"{name} {'does not hold' if literal.negated else 'holds'}"
        if len(terms) == 1:
            return f"{terms[0]} is {'not ' * literal.negated}{name}" if terms[0] else f"no {name}"
        if len(terms) == 2 and terms[0] and (not terms[1] or is_constant(literal.args[1])):
            return f"{terms[0]} has {'no ' * literal.negated}{name} {terms[1]}".rstrip()
        if not any(terms):
            return literal_text(literal)
        linked = [term for term in terms if term]
        linked_text = _listed([", ".join(linked[:-1]), linked[-1]])
        return f"there is {f'no {name}' if literal.negated else _a(name)} of {linked_text}"

    def statements(self, skip: Sequence[Entity] = ()) -> list[str]:
        told = [statement for root in self._tree.roots for statement in self._about(root, skip)]
        return told + [self._statement(literal) for literal in self._rest]

    def _counted(self, aggregate: Aggregate) -> Entity | None:
        """The row whose instances an aggregate runs over."""
        many = [entity for entity in self._tree.entities.values() if entity.is_one_of_many]
        if not many:
            return None
        last = many[-1]
        return last.children[0] if last.is_mere_link else last

    def _group(self, entity: Entity, below: Entity | None = None) -> str:
        """All the rows that `entity` stands for: "cards of the loan's account with type gold"."""
        if entity.is_definite or entity.parent is None:
            return self._name(entity)
        noun = self._kind_of(entity, many=True) if entity.is_one_of_many else plural(entity.role)
        parent, via = entity.parent, entity
        if parent.is_mere_link and parent.parent is not None:
            noun, parent, via = f"{noun} (through {parent.noun})", parent.parent, parent
        owner, qualities = self._group(parent, via), self._qualities(entity, below)
        if parent.is_definite:
            return f"{noun} of {owner}{qualities}"
        return f"{noun}{qualities}{',' * bool(qualities)} of {owner}"

    def _population(self, aggregate: Aggregate) -> str:
        counted = self._counted(aggregate)
        others = _listed(self.statements(counted.lineage() if counted else ()))
        group = self._group(counted) if counted else "cases"
        return f"{group} where {others}" if others else group

    def tested(self, test: AggregateTest) -> str:
        aggregate, bound = test.aggregate, value_text(float(test.bound))
        population = self._population(aggregate)
        relation = (_EQUALITIES | _NUMBERS)[test.comparison]
        if aggregate.function == "count":
            return f"{_how_many(test)} {population}"
        if aggregate.function == "share":
            whole = _Teller(self._roots, aggregate.body + aggregate.part, self._vocabulary)
            return f"{relation}{100 * test.bound:.4g}% of {population} {whole._beyond(self)}"
        assert aggregate.value is not None
        column = self._tree.columns.get(aggregate.value) if type(aggregate.value) is Var else None
        if column and column[0].is_definite and aggregate.function != "distinct":
            return _listed(
                [f"{self._term(aggregate.value)} is {relation}{bound}", *self.statements()]
            )
        what = self._measured(aggregate.value)
        if aggregate.function == "distinct":
            return f"{_how_many(test)} different {what} values among {population}"
        return f"the {_SUMMARIES[aggregate.function]} {what} of {population} is {relation}{bound}"

    def _measured(self, value: Term) -> str:
        if isinstance(value, Var) and value in self._tree.columns:
            owner, noun = self._tree.columns[value]
            is_beside = not owner.is_one_of_many and owner.parent and not owner.parent.is_mere_link
            return f"{owner.role} {noun}" if is_beside else noun
        if isinstance(value, Var) and value in self._tree.entities:
            return self._tree.entities[value].noun
        if isinstance(value, Expr) and value.op == "days" and value.args[1:] == (MOMENT,):
            return f"age in days (by {self._measured(value.args[0])})"
        if isinstance(value, Expr) and value.op in _OPERATIONS and len(value.args) == 2:
            left, right = map(self._measured, value.args)
            return f"({left} {_OPERATIONS[value.op]} {right})"
        return self._term(value).removeprefix("the ")

    def _beyond(self, base: _Teller) -> str:
        """What this body says that `base` does not."""
        facts = []
        for variable, entity in self._tree.entities.items():
            before = (
                base._facts(base._tree.entities[variable])
                if variable in base._tree.entities
                else []
            )
            owner = (
                ""
                if entity.is_one_of_many or variable in base._tree.entities
                else f"{entity.role} "
            )
            facts += [
                f"{owner}{noun} {said}"
                for noun, said in self._facts(entity)
                if (noun, said) not in before
            ]
        rest = [self._statement(literal) for literal in self._rest if literal not in base._rest]
        new = [e for v, e in self._tree.entities.items() if v not in base._tree.entities]
        facts = facts or [_a(entity.noun) for entity in new[-1:] if not rest]
        phrases = [
            f"have {_listed(facts)}" * bool(facts),
            f"are such that {_listed(rest)}" * bool(rest),
        ]
        return _listed(phrases)


def _how_many(test: AggregateTest) -> str:
    """ "there are 2 or more", for a test on a whole number."""
    bound, comparison = test.bound, test.comparison
    if comparison in (">", ">="):
        least = int(bound // 1) + 1 if comparison == ">" else -int(-bound // 1)
        return f"there are {least:,} or more"
    if comparison in ("<", "=<"):
        most = int(bound // 1) if comparison == "=<" else -int(-bound // 1) - 1
        return "there are no" if most == 0 else f"there are at most {most:,}"
    if bound == 0:
        return "there are no" if comparison == "=" else "there are 1 or more"
    return f"there are {'not ' * (comparison != '=')}exactly {value_text(float(bound))}"
