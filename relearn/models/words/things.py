"""A body seen as a tree of things that hang from the example, which is how a sentence tells it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from relearn.catalog.predicates import Argument, Predicate
from relearn.logic.clauses import Literal
from relearn.logic.terms import Term, Var
from relearn.models.words.grammar import predicated, relation_verb
from relearn.models.words.lexicon import Lexicon


class Tie(NamedTuple):
    """What joins two things: a `key` column, a `relation` of two places, or a shared `value`.

    It `is_forward` if the thing that we come from is the predicate's first argument.
    """

    kind: str
    name: str
    is_forward: bool = True
    negated: bool = False
    is_one_of_several: bool = False
    """Whether another key joins the same two tables, so that this one must be named."""


class Property(NamedTuple):
    """One column of a row, or one value in a fact."""

    owner: Thing
    noun: str
    term: Term
    negated: bool = False
    kind: str = ""
    predicate: Predicate | None = None


@dataclass(eq=False)
class Thing:
    """A row, a constant of a fact source, or a fact of three or more places."""

    noun: str
    type: str = ""
    parent: Thing | None = None
    tie: Tie = Tie("key", "")  # noqa: RUF009 - immutable
    is_one_of_many: bool = False
    is_other: bool = False
    """Whether the body says that it is not the example itself."""
    is_fact: bool = False
    children: list[Thing] = field(default_factory=list)
    properties: list[Property] = field(default_factory=list)
    traits: list[tuple[str, bool]] = field(default_factory=list)
    """The one-place predicates said of it, each with whether it is negated."""
    links: list[tuple[Tie, Thing]] = field(default_factory=list)
    """Its ties to things that the tree holds elsewhere."""
    unjoined_key: set[str] | None = None
    """The columns of the row's key that no join of the body uses; None if it has no key."""

    @property
    def title(self) -> str:
        """What to call it on its own: `manager` rather than `employee`, where it is one."""
        return self.tie.name if self.parent and self.tie.is_forward and self.is_key else self.noun

    @property
    def is_key(self) -> bool:
        return self.tie.kind == "key" and not self.is_one_of_many

    def lineage(self) -> list[Thing]:
        return [self, *(self.parent.lineage() if self.parent else ())]

    @property
    def anchor(self) -> Thing:
        """The nearest thing above it, or itself, that is one of many. Else its root."""
        return self if self.is_one_of_many or self.parent is None else self.parent.anchor

    @property
    def is_definite(self) -> bool:
        """Whether the example has just one."""
        return self.anchor.parent is None

    def with_singles(self) -> Iterator[Thing]:
        """Itself, and everything that it has just one of."""
        yield self
        for child in self.children:
            if not child.is_one_of_many:
                yield from child.with_singles()

    @property
    def is_mere_link(self) -> bool:
        """A row of a link table, of which nothing is said but where it leads.

        Its two ends must be its key: otherwise counting it is not counting what it leads to.
        """
        leads_on = len(self.children) == 1 and not self.children[0].is_one_of_many
        is_pair = self.unjoined_key == set()
        return self.is_one_of_many and leads_on and is_pair and not self.properties


class ThingTree:
    """`rest` holds the literals that do not fit the tree, which are mostly comparisons.

    Things that no join ties to the example hang from `world`.
    """

    def __init__(
        self,
        head: Mapping[Var, Argument],
        body: Sequence[Literal],
        lexicon: Lexicon,
        start: int = 0,
    ) -> None:
        self._lexicon = lexicon
        self.world = Thing("")
        self.things: dict[Term, Thing] = {}
        self.values: dict[Term, Property] = {}
        """The property that gives each value variable its value."""
        self.joining: set[Term] = set()
        """The values by which one row leads to another."""
        self.propositions: list[tuple[str, bool]] = []
        """The predicates without arguments, each with whether it is negated."""
        self.multiple: list[Thing] = []
        """The things that are one of many, in the order in which the body reaches them."""
        for variable, argument in head.items():
            noun = lexicon.noun(argument.type)
            if argument.kind in ("number", "date"):
                self.values[variable] = Property(self.world, noun, variable, kind=argument.kind)
            else:
                self.things[variable] = Thing(noun, argument.type)
        self.roots = list(self.things.values())
        self.rest = list(body)
        # Grow from one end at a time, so that a path between two ends is told from `start`.
        self._open: list[Thing] = []
        for root in [*self.roots[start:], *self.roots[:start], self.world]:
            self._open.append(root)
            self._grow()

    def _grow(self) -> None:
        while True:
            waiting = sorted(self.rest, key=lambda literal: literal.negated)
            for place in (self._attach, self._attach_by_value, self._attach_to_world):
                if placed := next(filter(place, waiting), None):
                    self.rest.remove(placed)
                    break
            else:
                return

    def _arguments(self, literal: Literal) -> Sequence[Argument]:
        """Predicates that a program defines are not in the vocabulary, so their types are open."""
        predicate = self._lexicon.predicate(literal)
        return predicate.arguments if predicate else [Argument((), (), "")] * len(literal.args)

    def _is_waiting(self, literal: Literal) -> bool:
        """Whether a negated literal has a variable that a positive one has yet to bind."""
        unbound = {v for v in literal.variables if v not in self.things and v not in self.values}
        later = (other for other in self.rest if not other.negated and not other.is_builtin)
        return literal.negated and any(unbound.intersection(other.variables) for other in later)

    def _attach(self, literal: Literal) -> bool:
        if literal.is_builtin or self._is_waiting(literal):
            return False
        known = [
            (position, thing)
            for position, term in enumerate(literal.args)
            if (thing := self.things.get(term)) and thing.lineage()[-1] in self._open
        ]
        if not known:
            return False
        position, thing = max(known, key=lambda pair: len(pair[1].lineage()))
        predicate = self._lexicon.predicate(literal)
        if predicate and predicate.form == "column":
            self._attach_column(literal, predicate, position, thing)
        elif len(literal.args) > 2:
            self._attach_fact(literal, thing, position)
        elif len(literal.args) == 2:
            self._attach_pair(literal, position, thing)
        elif predicate and predicate.form == "row" and self._may_lack_row(thing):
            thing.traits.append((f"has a row in {predicate.table.name}", literal.negated))
        elif not (literal.predicate.startswith("$") or (predicate and predicate.form == "row")):
            thing.traits.append((self._lexicon.relation(literal), literal.negated))
        return True

    def _may_lack_row(self, thing: Thing) -> bool:
        """The entities of a forecast may be a column's values, of which a table lists only some."""
        forecasts = (target.forecast for target in self._lexicon.targets)
        is_of_column = any(each and each.entities.is_column for each in forecasts)
        return is_of_column and len(thing.lineage()) == 1

    def _is_thing(self, term: Term, argument: Argument) -> bool:
        if not isinstance(term, Var) or term in self.values:
            return False
        if term in self.things or self._lexicon.is_row_type(argument.type):
            return True
        is_compared = any(
            x.predicate in ("<", "=<", ">", ">=") and term in x.args for x in self.rest
        )
        return argument.kind == "identifier" and not is_compared

    def _join(self, thing: Thing, tie: Tie, term: Term, type_name: str, many: bool) -> Thing | None:
        """Tie a thing to a term: a new child, which is returned, or else a link."""
        if term in self.things:
            thing.links.append((tie, self.things[term]))
            return None
        child = Thing(self._lexicon.noun(type_name), type_name, thing, tie, many)
        thing.children.append(child)
        self.things[term] = child
        if many and not tie.negated:
            self.multiple.append(child)
        return child

    def _describe(self, found: Property) -> None:
        found.owner.properties.append(found)
        if isinstance(found.term, Var) and not found.negated:
            self.values.setdefault(found.term, found)

    def _attach_column(
        self, literal: Literal, predicate: Predicate, position: int, thing: Thing
    ) -> None:
        noun, (row, value) = self._lexicon.column(predicate), predicate.arguments
        other, negated = literal.args[1 - position], literal.negated
        is_missing_key = negated and other not in self.things
        if position == 0 and (is_missing_key or not self._is_thing(other, value)):
            self._describe(Property(thing, noun, other, negated, value.kind, predicate))
            return
        # A child whose key is the foreign key itself, such as a profile, is the only one.
        is_only = bool(row.columns) and set(row.columns) <= set(value.columns) and not negated
        tie = Tie("key", noun, position == 0, negated, self._lexicon.has_other_keys(predicate))
        reached = predicate.arguments[1 - position]
        child = self._join(thing, tie, other, reached.type, position == 1 and not is_only)
        if child and position == 1 and row.columns:
            child.unjoined_key = set(row.columns) - set(value.columns)
        elif position == 0 and thing.unjoined_key:
            thing.unjoined_key -= set(value.columns)

    def _attach_pair(self, literal: Literal, position: int, thing: Thing) -> None:
        name, predicate = (
            self._lexicon.relation(literal),
            self._lexicon.predicate(literal),
        )
        other, argument = literal.args[1 - position], self._arguments(literal)[1 - position]
        if self._is_thing(other, argument):
            tie = Tie("relation", name, position == 0, literal.negated)
            self._join(thing, tie, other, argument.type, many=True)
        else:
            self._describe(Property(thing, name, other, literal.negated, argument.kind, predicate))

    def _attach_fact(self, literal: Literal, thing: Thing, position: int | None) -> None:
        """A fact of several places is told as a row whose columns are named by their types."""
        name = self._lexicon.relation(literal).removeprefix("has ")
        if relation_verb(name) or name.startswith("is "):
            name = f"{name.replace(' ', '-')} fact"
        tie = Tie("key", thing.noun, False, literal.negated)
        fact = Thing(name, literal.predicate, thing, tie, is_one_of_many=True, is_fact=True)
        thing.children.append(fact)
        if not literal.negated:
            self.multiple.append(fact)
        places = zip(literal.args, self._arguments(literal), strict=True)
        for number, (term, argument) in enumerate(places):
            noun = self._lexicon.noun(argument.type or "value")
            if number == position or self.things.get(term) in thing.lineage()[1:]:
                continue
            if self._is_thing(term, argument):
                self._join(fact, Tie("key", noun), term, argument.type, many=False)
            else:
                self._describe(Property(fact, noun, term, False, argument.kind))

    def _attach_by_value(self, literal: Literal) -> bool:
        """A thing that nothing leads to but a value that it shares with another."""
        if literal.is_builtin or literal.negated or len(literal.args) != 2:
            return False
        for position, argument in enumerate(self._arguments(literal)):
            term, shared = literal.args[position], self.values.get(literal.args[1 - position])
            if shared and term not in self.things and self._is_thing(term, argument):
                self._join(shared.owner, Tie("value", shared.noun), term, argument.type, many=True)
                self.joining.add(shared.term)
                return True
        return False

    def _attach_to_world(self, literal: Literal) -> bool:
        if self.world not in self._open or literal.is_builtin or self._is_waiting(literal):
            return False
        name, arguments = self._lexicon.relation(literal), self._arguments(literal)
        if not literal.args:
            self.propositions.append((name, literal.negated))
        elif len(literal.args) < 3 and self._is_thing(literal.args[0], arguments[0]):
            tie = Tie("key", "", False, literal.negated)
            thing = self._join(self.world, tie, literal.args[0], arguments[0].type, many=True)
            assert thing is not None
            is_noun = predicated("", name).startswith(("is a ", "is an "))
            if len(literal.args) == 1 and is_noun and not self._lexicon.is_row_type(thing.type):
                thing.noun = name
            else:
                self._attach(literal._replace(negated=False))
        elif len(literal.args) == 1:
            term, kind = literal.args[0], arguments[0].kind
            self._describe(Property(self.world, name, term, literal.negated, kind))
        else:
            self._attach_fact(literal, self.world, None)
        return True
