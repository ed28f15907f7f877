"""Splits a windowed aggregate's body into the example's own side and the events."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence, Set
from dataclasses import replace
from typing import Any, NamedTuple

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.engine.expressions import NUMERIC, TEMPORAL
from relearn.engine.lift_constants import is_head_variable
from relearn.engine.scans import computed_key, mentions_moment, scan_key
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.kinds.folds import RowFold
from relearn.logic.printing import aggregate_text, literal_text, term_text
from relearn.logic.terms import Expr, Term, Var, term_variables

Literals = tuple[Literal, ...]
_Written = dict[Literal, Literal]
"""Each literal of a body, and the one that stands for it in the query."""


class Stamp(NamedTuple):
    """A variable that holds a time. A whole day stands for its end."""

    variable: Var
    is_day: bool


class Times(NamedTuple):
    """Where a grounding holds its times."""

    happened: tuple[Stamp, ...]
    """It happens at the latest of these. The window's own `time` comes first."""
    arrived: tuple[Stamp, ...]
    """The further dates of a share's part. The grounding counts once they too are past."""
    until: Stamp | None

    @property
    def variables(self) -> list[Var]:
        stamps = (*self.happened, *self.arrived, *([self.until] if self.until else []))
        return [stamp.variable for stamp in stamps]

    @property
    def nullable(self) -> list[Var]:
        return [self.until.variable] if self.until else []


class Sides(NamedTuple):
    """A body as two that share only `keys`.

    `own` reads the example's row and the rows that its keys lead to, and so has at most one
    grounding. `events` does not depend on the moment, except through the times of its rows.
    """

    own: Literals
    keys: tuple[Var, ...]
    events: Literals
    renaming: dict[Var, Var]
    """The keys that took the place of variables which the body set equal to them."""
    bound: frozenset[Var]
    """The variables that `events` binds."""

    def can_compute(self, value: Term | None) -> bool:
        """Whether an event has this value whatever the example."""
        if value is None:
            return True
        variables = {self.renaming.get(variable, variable) for variable in term_variables(value)}
        return variables <= self.bound and not mentions_moment(value)


class TimedBody(NamedTuple):
    literals: Literals
    """The aggregate's body and part, and further literals that bind their `times`."""
    times: Times
    sides: Sides | None
    """None if some test mixes the example with an event, so that only a range join will do."""


class Splitter:
    """Splits bodies whose head variables have the engine's own names.

    To read times and rows it makes up predicates, which `vocabulary` gains.
    """

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self._known: dict[tuple[object, ...], TimedBody] = {}

    def split(self, measure: RowFold) -> TimedBody:
        assert measure.window is not None
        key = measure.body, measure.part, measure.window.time, measure.window.until
        if key not in self._known:
            self._known[key] = self._timed(measure)
        return self._known[key]

    def column_variable(self, literal: Literal, column: str) -> Var:
        """The one name for a column of the row that a literal is about."""
        predicate = self.vocabulary[literal.signature]
        row = literal_text(literal) if predicate.form == "relation" else term_text(literal.args[0])
        return Var(f"_{row}.{predicate.table}.{column}")

    def row_literal(self, literal: Literal) -> Literal:
        """For a literal about a row's column, the literal that says only that the row exists."""
        predicate = self.vocabulary[literal.signature]
        made = self._made_up(predicate, "", predicate.arguments[:1], "row")
        return Literal(made.name, literal.args[:1])

    def _made_up(
        self, model: Predicate, column: str, arguments: Sequence[Argument], form: Any
    ) -> Predicate:
        stem = model.name if form == "relation" else f"{model.table}{model.arguments[0].columns}"
        name = f"${stem}.{column}"
        if (name, len(arguments)) not in self.vocabulary:
            made = replace(model, name=name, arguments=tuple(arguments), form=form, known_at=None)
            self.vocabulary = self.vocabulary.extended([made])
        return self.vocabulary[name, len(arguments)]

    def _timed(self, measure: RowFold) -> TimedBody:
        assert measure.window is not None
        own = self._own_variables(measure.body)
        literals = {literal: literal for literal in measure.body + measure.part}
        happened = [self._window_stamp(measure, literals)]
        happened += self._dates(measure.body, own, literals)
        all_own = self._own_variables(measure.body + measure.part)
        arrived = self._dates([x for x in measure.part if x not in measure.body], all_own, literals)
        until = None
        if ending := measure.window.until:
            until = self._stamp(ending, self.vocabulary[ending.signature].arguments[1], literals)
        first = _without_repeats(happened)
        times = Times(first, _without_repeats([*first, *arrived])[len(first) :], until)
        body = tuple(literals.values())
        return TimedBody(body, times, self._sides(body, times))

    def _window_stamp(self, measure: RowFold, literals: _Written) -> Stamp:
        assert measure.window is not None
        time = measure.window.time
        for literal in _facts(measure.body):
            if time in literal.args:
                predicate = self.vocabulary[literal.signature]
                argument = predicate.arguments[literal.args.index(time)]
                if len(argument.columns) == 1 and argument.data_types[0] in NUMERIC + TEMPORAL:
                    return self._stamp(literal, argument, literals)
        raise RelearnError(f"No literal binds {time} to a time in {aggregate_text(measure.rows)}.")

    def _dates(
        self, body: Iterable[Literal], own: Collection[Var], literals: _Written
    ) -> list[Stamp]:
        """The times that hide the body's rows from an example until they are past."""
        stamps = []
        for literal in _facts(body):
            predicate = self.vocabulary[literal.signature]
            if not (_is_to_one(predicate) and literal.args[0] in own):
                for column in filter(None, (predicate.dated_by, predicate.known_at)):
                    date = Argument((column,), ("timestamp",), "")
                    stamps.append(self._stamp(literal, date, literals))
        return stamps

    def _stamp(self, literal: Literal, time: Argument, literals: _Written) -> Stamp:
        """Adds to `literals` what reads a column of times in the literal's row."""
        predicate, (column,) = self.vocabulary[literal.signature], time.columns
        variable = self.column_variable(literal, column)
        read = Argument((column,), ("timestamp",), "")
        if predicate.form == "relation":
            # Joining two views of a relation would match every pair of its rows. So one view
            # with the further column takes the literal's place.
            arguments = [argument.columns for argument in predicate.arguments]
            term = literal.args[arguments.index((column,))] if (column,) in arguments else None
            if isinstance(term, Var):
                variable = term
            elif variable not in (view := literals[literal]).args:
                narrow = self.vocabulary[view.signature]
                made = self._made_up(narrow, column, (*narrow.arguments, read), "relation")
                literals[literal] = Literal(made.name, (*view.args, variable))
            added = Literal("=", (variable, variable))
        else:
            made = self._made_up(predicate, column, (predicate.arguments[0], read), "column")
            added = Literal(made.name, (literal.args[0], variable))
        literals[added] = added
        return Stamp(variable, time.data_types == ("date",) or column in predicate.whole_days)

    def _own_variables(self, body: Sequence[Literal]) -> set[Var]:
        """The head's variables, and those that steps to single rows reach from them."""
        own = {variable for variable in variables_of(body) if is_head_variable(variable)}
        steps = [x for x in _facts(body) if _is_to_one(self.vocabulary[x.signature])]
        while reached := [step for step in steps if step.args[0] in own]:
            own.update(variables_of(reached))
            steps = [step for step in steps if step not in reached]
        return own

    def _sides(self, literals: Literals, times: Times) -> Sides | None:
        renaming = _equal_to_own(literals, self._own_variables(literals), times.variables)
        literals = tuple(dict.fromkeys(literal.substitute(renaming) for literal in literals))
        own_variables = self._own_variables(literals)
        own: list[Literal] = []
        events: list[Literal] = []
        for literal in _facts(literals):
            predicate = self.vocabulary[literal.signature]
            if predicate.world:
                return None
            is_own = _is_to_one(predicate) and literal.args[0] in own_variables
            (own if is_own else events).append(literal)
        bound = frozenset(variables_of(events))
        keys = tuple(variable for variable in variables_of(events) if variable in own_variables)
        if own_variables.intersection(times.variables):
            return None
        rows = {scan_key(literal, self.vocabulary) for literal in events}
        for test in (x for x in literals if x.is_builtin or x.negated):
            given = {v for v in test.variables if test.is_builtin or v in bound | own_variables}
            if given <= own_variables:
                own.append(test)
            elif given <= bound and self._is_timeless(test, rows):
                events.append(test)
            elif _equates_the_sides(test, bound - own_variables, own_variables):
                theirs, ours = test.args
                key = computed_key(len(keys))
                own.append(Literal("is", (key, ours)))
                events.append(Literal("is", (key, theirs)))
                keys += (key,)
            else:
                return None
        return Sides(tuple(own), keys, tuple(events), renaming, bound)

    def _is_timeless(self, test: Literal, rows: Collection[object]) -> bool:
        """Whether a test on an event gives the same at every moment after it."""
        if test.is_builtin:
            return not any(map(mentions_moment, test.args))
        predicate = self.vocabulary[test.signature]
        if predicate.world or predicate.known_at:
            return False
        return not predicate.dating_columns or scan_key(test, self.vocabulary) in rows


def _equates_the_sides(test: Literal, theirs: Set[Var], ours: Set[Var]) -> bool:
    """`weekday(Then) = weekday(moment)` is a join on one more key, which each side works out."""
    match test:
        case Literal("=", (Expr() as of_event, Expr() as of_example), False):
            is_of_event = set(term_variables(of_event)) <= theirs and not mentions_moment(of_event)
            return is_of_event and set(term_variables(of_example)) <= ours
    return False


def _facts(body: Iterable[Literal]) -> list[Literal]:
    return [literal for literal in body if not literal.is_builtin and not literal.negated]


def _is_to_one(predicate: Predicate) -> bool:
    return predicate.form == "row" or (predicate.form == "column" and not predicate.has_repeats)


def _without_repeats(stamps: Iterable[Stamp]) -> tuple[Stamp, ...]:
    first: dict[Var, Stamp] = {}
    for stamp in stamps:
        first.setdefault(stamp.variable, stamp)
    return tuple(first.values())


def _equal_to_own(body: Literals, own: Collection[Var], kept: Collection[Var]) -> dict[Var, Var]:
    """`Theirs = Ours` is a join on one more key, and no test that mixes the two sides."""
    renaming = {}
    for literal in body:
        match literal:
            case Literal("=", (Var() as one, Var() as other), False):
                for theirs, ours in ((one, other), (other, one)):
                    if ours in own and theirs not in own and theirs not in kept:
                        renaming[theirs] = ours
    return renaming
