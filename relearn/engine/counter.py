"""How many groundings each clause has for each example: the question that learners ask."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import Vocabulary
from relearn.engine.answering import Answerer
from relearn.engine.engine import first_rows
from relearn.engine.example_tables import Anchor, anchors_of, head_variables
from relearn.engine.group_constants import Answer
from relearn.engine.lift_constants import Question
from relearn.engine.partial_joins import COUNT, column_names
from relearn.engine.plan_joins import Planner, TooLarge
from relearn.engine.scans import MomentFilter
from relearn.engine.windows.measure import SharedValues, WindowMeasurer
from relearn.engine.windows.time_scale import TimeScale
from relearn.engine.workspace import workspace_of
from relearn.errors import RelearnError
from relearn.logic.clauses import (
    Aggregate,
    AggregateTest,
    Body,
    Clause,
    Literal,
)
from relearn.logic.components import components
from relearn.logic.kinds import formula_of
from relearn.logic.kinds.folds import RowFold, evaluated, folds_in
from relearn.logic.printing import literal_text
from relearn.logic.terms import Term, Var
from relearn.runtime import warn
from relearn.task.spec import Target
from relearn.task.task import Task

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A join of this many rows takes a second or two: too dear for one candidate among thousands.
SEARCH_JOIN_LIMIT = 3e7

COMPARE: Mapping[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "=": np.equal,
    "\\=": lambda values, bound: (values != bound) & ~np.isnan(values),
    "<": np.less,
    "=<": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "known": lambda values, _: ~np.isnan(values),
    "unknown": lambda values, _: np.isnan(values),
}

_OPERATORS: Mapping[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": lambda dividend, divisor: dividend / np.where(divisor == 0, np.nan, divisor),
    "abs": np.abs,
    "in": lambda values, *options: np.where(np.isnan(values), np.nan, np.isin(values, options)),
}

# CPU seconds to plan one query and to join one row, on DuckDB. Only their sizes matter.
_SECONDS_PER_QUERY = 4e-3
_SECONDS_PER_JOINED_ROW = 5e-8

_Answers = dict[Question | RowFold, tuple[Anchor, Answer] | SharedValues | TooLarge]
"""A question is answered sparsely, and a fold over a window for every example."""


class Counts(NamedTuple):
    """The positions in a task of the examples with groundings, ascending, and their counts."""

    rows: np.ndarray
    values: np.ndarray
    skipped: bool = False

    def dense(self, length: int) -> np.ndarray:
        counts = np.zeros(length)
        counts[self.rows] = self.values
        return counts


_SKIPPED = Counts(np.empty(0, np.int64), np.empty(0), skipped=True)


class _Parts(NamedTuple):
    """A body as the product of its `factors`, wherever no `absent` holds and all `tests` do."""

    factors: tuple[Question, ...]
    absent: tuple[Question, ...]
    tests: tuple[AggregateTest, ...]


def moment_filter_of(target: Target) -> MomentFilter | None:
    if target.moment is None:
        return None
    label = target.source.name if target.source else None
    return MomentFilter(target.moment.table, head_variables(1)[0], label)


def _head_binding(head: Literal) -> tuple[dict[Var, Term], tuple[Literal, ...]]:
    """The renaming to the engine's head variables, and the tests for constants and repeats."""
    renaming: dict[Var, Term] = {}
    tests = []
    for variable, argument in zip(head_variables(len(head.args)), head.args, strict=True):
        if isinstance(argument, Var) and argument not in renaming:
            renaming[argument] = variable
        else:
            other = renaming[argument] if isinstance(argument, Var) else argument
            tests.append(Literal("=", (variable, other)))
    return renaming, tuple(tests)


def anchored_body(clause: Clause) -> Body:
    """The body over the engine's head variables, with what the head itself demands."""
    renaming, tests = _head_binding(clause.head)
    return tests + tuple([condition.substitute(renaming) for condition in clause.body])


def _split(clause: Clause) -> _Parts:
    factors, absent, tests = [], [], []
    for component in components(anchored_body(clause), head_variables(len(clause.head.args))):
        first = component[0]
        if isinstance(first, AggregateTest):
            tests.append(first)
        elif len(component) == 1 and first.negated and not first.is_builtin:
            absent.append(Question((first.negate(),)))
        else:
            factors.append(Question(Clause(clause.head, component).literals))
    return _Parts(tuple(factors), tuple(absent), tuple(tests))


def as_asked(fold: RowFold) -> Question | RowFold:
    """A fold without a window is a question like any clause's, and shares their queries."""
    return fold if fold.window else Question(fold.body + fold.part, fold.operation, fold.value)


def _all_ingredients(aggregate: Aggregate) -> list[Question | RowFold]:
    return [as_asked(fold) for fold in folds_in(formula_of(aggregate))]


def _is_answered(questions: Iterable[Question | RowFold], answers: _Answers) -> bool:
    """False if one was refused or abandoned."""
    return all(isinstance(answers.get(question), tuple) for question in questions)


class Counter:
    """Counts groundings for one task's examples. Each sees only the rows before its moment.

    Nothing here reads a label, so every task on the same `Examples`, such as each fold of a
    cross-validation, draws on one cache.

    Args:
        task: The examples to count for.
        vocabulary: The predicates that clauses may use. Without it, the task's.
        join_limit: A body that would join more rows than this is skipped, with a warning.
        abandonable: Whether a batch that the time limit or Ctrl-C catches midway ends at once, with
            its remaining clauses skipped. A search wants that, and scoring does not.

    Examples:
        >>> task = db.task("member.cancelled")
        >>> is_student = Literal("member_plan", (task.target.head.args[0], "student"))
        >>> (students,) = Counter(task).counts([Clause(task.target.head, (is_student,))])
        >>> 0 < len(students.rows) < len(task)
        True
    """

    def __init__(
        self,
        task: Task,
        vocabulary: Vocabulary | None = None,
        join_limit: float = SEARCH_JOIN_LIMIT,
        *,
        abandonable: bool = False,
    ) -> None:
        self._abandonable = abandonable
        self.task = task
        self.vocabulary = task.vocabulary if vocabulary is None else vocabulary
        workspace = workspace_of(task.catalog)
        workspace.sweep()
        moment_filter = moment_filter_of(task.target)
        self._planner = Planner(self.vocabulary, workspace.statistics, moment_filter, join_limit)
        anchors = anchors_of(task.examples, task.target, workspace)
        self._answerer = Answerer(self._planner, anchors, task.catalog)
        self._bindings: dict[int, np.ndarray] = {}
        self._positions: np.ndarray | None = None
        if np.all(task.rows[1:] > task.rows[:-1]):
            self._positions = np.full(len(task.examples), -1)
            self._positions[task.rows] = np.arange(len(task))
        self._has_warned = False
        self._split = workspace.memoised(_split)

    def counts(self, clauses: Iterable[Clause]) -> list[Counts]:
        """Count how many ways each clause's body holds for each example.

        Args:
            clauses: Clauses whose head is the target. Many in one call share their queries.

        Returns:
            For each clause, the `rows` of the examples with any grounding, and their `values`.

        Raises:
            RelearnError: A clause does not fit the target, or uses an unknown predicate.
        """
        bodies = [self._split(self._checked(clause)) for clause in clauses]
        answers = self._answer(
            question
            for factors, absent, tests in bodies
            for group in (factors, absent, *(_all_ingredients(test.aggregate) for test in tests))
            for question in group
        )
        return [self._product(parts, answers) for parts in bodies]

    def matrix(self, clauses: Iterable[Clause]) -> csc_array:
        """Count as `counts` does, into one matrix.

        Args:
            clauses: As for `counts`.

        Returns:
            A sparse matrix with a row per example and a column per clause.
        """
        from scipy.sparse import csc_array

        columns = self.counts(clauses)
        starts = np.cumsum([0, *(len(column.rows) for column in columns)])
        rows = np.concatenate([_SKIPPED.rows, *(column.rows for column in columns)])
        values = np.concatenate([_SKIPPED.values, *(column.values for column in columns)])
        return csc_array((values, rows, starts), shape=(len(self.task), len(columns)))

    def aggregates(self, head: Literal, aggregates: Sequence[Aggregate]) -> np.ndarray:
        """Work out counts, sums, means and the like for each example.

        Args:
            head: The target's atom, whose variables stand for the example.
            aggregates: What to work out.

        Returns:
            A row per example and a column per aggregate, with NaN where it is unknown or skipped.
        """
        anchored = self._anchored(head, aggregates)
        answers = self._answer(q for aggregate in anchored for q in _all_ingredients(aggregate))
        table = np.empty((len(self.task), len(anchored)), order="F")
        for column, aggregate in enumerate(anchored):
            table[:, column] = self._aggregate(aggregate, answers, slice(None))
        return table

    def cost(self, head: Literal, aggregates: Sequence[Aggregate]) -> float:
        """Estimate the work of `aggregates` from table sizes and fan-outs, as if nothing were
        cached.

        Args:
            head: As for `aggregates`.
            aggregates: What would be worked out.

        Returns:
            Roughly its CPU seconds. Infinite if a join would be refused.
        """
        anchored = self._anchored(head, aggregates)
        asked = dict.fromkeys(q for aggregate in anchored for q in _all_ingredients(aggregate))
        measures = [q for q in asked if isinstance(q, RowFold)]
        try:
            joins = self._answerer.joined_rows(q for q in asked if isinstance(q, Question))
            seconds = len(joins) * _SECONDS_PER_QUERY + sum(joins) * _SECONDS_PER_JOINED_ROW
            return seconds + (self._windows.seconds(measures) if measures else 0.0)
        except TooLarge:
            return math.inf

    def groundings_in(
        self, head: Literal, aggregate: Aggregate, variables: Sequence[Var], limit: int
    ) -> pa.Table:
        """List, as `groundings` does, those that an aggregate reads. Of a share, those of its part.

        Args:
            head: As for `aggregates`.
            aggregate: The aggregate.
            variables: The variables of its body to show.
            limit: The most rows.

        Returns:
            An Arrow table of their values.
        """
        if aggregate.window is None:
            return self.groundings(Clause(head, aggregate.body + aggregate.part), variables, limit)
        renaming, _ = _head_binding(head)
        measure = next(folds_in(formula_of(aggregate.substitute(renaming))))
        inner = {v: own for v in variables if isinstance(own := renaming.get(v, v), Var)}
        return self._windows.groundings(measure, inner, limit)

    def groundings(self, clause: Clause, variables: Sequence[Var], limit: int) -> pa.Table:
        """List the first ways in which a body holds. Ask on a detached task of one example.

        Args:
            clause: The clause.
            variables: The variables of its body to show.
            limit: The most rows.

        Returns:
            An Arrow table of their values.
        """
        renaming, _ = _head_binding(clause.head)
        body = Clause(clause.head, anchored_body(clause)).literals
        inner = [v for v in (renaming.get(v, v) for v in variables) if isinstance(v, Var)]
        block = self._planner.plan(body, inner, self._answerer.anchor_for(body).block())
        cells = [block.scope[variable] for variable in inner]
        names = [n for v, c in zip(variables, cells, strict=True) for n in column_names(v, len(c))]
        keys = {f"c{i}": cell for i, cell in enumerate(cell for group in cells for cell in group)}
        query = first_rows(block.aggregated(keys, {COUNT: block.groundings()}), limit)
        return self.task.catalog.backend.query(query).rename_columns([*names, COUNT])

    def _checked(self, clause: Clause) -> Clause:
        if len(clause.head.args) != len(self.task.target.arguments):
            raise RelearnError(
                f"{literal_text(clause.head)} does not fit the target, which is "
                f"{literal_text(self.task.target.head)}."
            )
        return clause

    def _anchored(self, head: Literal, aggregates: Sequence[Aggregate]) -> list[Aggregate]:
        renaming, _ = _head_binding(self._checked(Clause(head)).head)
        return [aggregate.substitute(renaming) for aggregate in aggregates]

    @cached_property
    def _windows(self) -> WindowMeasurer:
        workspace, time_scale = workspace_of(self.task.catalog), TimeScale.of(self.task.target)
        return WindowMeasurer(self._planner, self._answerer, workspace, time_scale)

    def _answer(self, asked: Iterable[Question | RowFold]) -> _Answers:
        asked = list(asked)
        answers: _Answers = {}
        questions = [question for question in asked if isinstance(question, Question)]
        answers.update(self._answerer.answer(questions, self._abandonable).items())
        if measures := [measure for measure in asked if isinstance(measure, RowFold)]:
            answers.update(self._windows.measure(measures, self._abandonable).items())
        refusal = next((a for a in answers.values() if isinstance(a, TooLarge)), None)
        if refusal and not self._has_warned:
            self._has_warned = True
            warn(f"Clauses whose joins would explode were skipped. {self._told(refusal)}")
        return answers

    def _told(self, refusal: TooLarge) -> str:
        """Those who gave tables wrote no clause, and know the join by its tables."""
        read = (self.vocabulary.get(literal.signature) for literal in refusal.body)
        stored = {table.name for table in self.task.catalog.tables}
        tables = dict.fromkeys(str(p.table) for p in read if p and p.table in stored)
        if self.task.catalog.declarations is not None or not tables:
            return str(refusal)
        return f"One through {', '.join(tables)} would make about {refusal.rows:,.0f} rows."

    def _binding_of_row(self, anchor: Anchor) -> np.ndarray:
        if anchor.serial not in self._bindings:
            self._bindings[anchor.serial] = anchor.of_example[self.task.rows]
        return self._bindings[anchor.serial]

    def _look_up(
        self, anchor: Anchor, answer: Answer, rows: slice | np.ndarray, missing: float = 0.0
    ) -> np.ndarray:
        bindings = self._binding_of_row(anchor)[rows]
        # A search takes about as long as filling 32 cells of a table of every binding.
        if len(answer.ids) and len(bindings) * 32 < anchor.size:
            places = np.minimum(answer.ids.searchsorted(bindings), len(answer.ids) - 1)
            return np.where(answer.ids[places] == bindings, answer.values[places], missing)
        spread = np.full(anchor.size, missing)
        spread[answer.ids] = answer.values
        return spread[bindings]

    def _aggregate(
        self, aggregate: Aggregate, answers: _Answers, rows: slice | np.ndarray
    ) -> np.ndarray:
        def leaf(fold: RowFold | float) -> np.ndarray:
            if not isinstance(fold, RowFold):
                return np.array(fold)
            found = answers.get(as_asked(fold))
            if isinstance(found, SharedValues):
                return found.at(self.task.rows[rows])
            if isinstance(found, tuple):
                return self._look_up(*found, rows, fold.empty)
            return np.full(len(self.task.rows[rows]), np.nan)  # It was refused or abandoned.

        return evaluated(formula_of(aggregate), leaf, _OPERATORS)

    def _start(self, anchor: Anchor, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        if anchor.is_identity and self._positions is not None:
            positions = self._positions[answer.ids]
            kept = positions >= 0
            return positions[kept], answer.values[kept]
        values = self._look_up(anchor, answer, slice(None))
        rows = (values != 0).nonzero()[0]
        return rows, values[rows]

    def _product(self, parts: _Parts, answers: _Answers) -> Counts:
        """Start from the rarest factor, and look the others up only where it has groundings."""
        tested = [question for test in parts.tests for question in _all_ingredients(test.aggregate)]
        found = map(answers.get, parts.factors + parts.absent)
        known = [a for a in found if isinstance(a, tuple) and not isinstance(a, SharedValues)]
        if len(known) < len(parts.factors + parts.absent) or not _is_answered(tested, answers):
            return _SKIPPED
        factors = known[: len(parts.factors)]
        factors.sort(key=lambda factor: len(factor[1].ids) / (factor[0].size or 1))
        if factors:
            rows, values = self._start(*factors[0])
        else:
            rows, values = np.arange(len(self.task)), np.ones(len(self.task))
        for factor in factors[1:]:
            values = values * self._look_up(*factor, rows)
        for absent in known[len(factors) :]:
            values = values * (self._look_up(*absent, rows) == 0)
        for aggregate, comparison, bound in parts.tests:
            values = values * COMPARE[comparison](self._aggregate(aggregate, answers, rows), bound)
        kept = values != 0
        return Counts(rows[kept], values[kept])
