"""A whole LPAD as a model: disjunctive heads, hidden predicates, recursion, several targets."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, Self

import numpy as np
from sqlglot import exp

from relearn.catalog.records import from_record, to_record
from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.formats.lpad import annotated_text, program_text
from relearn.logic.clauses import AnnotatedClause, Clause, Signature
from relearn.logic.printing import literal_text
from relearn.lpad.infer.checks import Dependencies, check_clauses
from relearn.lpad.infer.example_derivations import (
    Derivation,
    check_labels_unread,
    derivations_for,
    example_lineages,
    lookups_for,
)
from relearn.lpad.infer.grounding import Grounding
from relearn.lpad.infer.lookups import Lookups
from relearn.lpad.infer.sampling import error_bound
from relearn.lpad.infer.solver import Solver
from relearn.lpad.infer.two_rounds import can_count, count_two_rounds
from relearn.lpad.weights.program_fitting import TheoryFitter
from relearn.models.base import Model
from relearn.models.class_sql import united_query
from relearn.models.count_helpers import without_helpers
from relearn.models.evidence import evidence_for
from relearn.models.frame import Frame
from relearn.models.link_functions import chances, intensities
from relearn.models.noisy_or import NoisyOrModel
from relearn.models.rules import Reason, Rule
from relearn.models.scorer import TaskSource
from relearn.models.words import describe, implication_words, readable
from relearn.runtime import warn
from relearn.task.facts.from_facts import with_source_tests
from relearn.task.spec import Target, TaskSpec
from relearn.task.task import AnyTask, Task

_GROUNDINGS_SHOWN = 5
"""For each clause of an explanation, so that it fits on a screen."""
_MOST_REASONS = 50
"""Each costs one more inference, without its clause."""


class LPADModel(Model):
    """A rule's `weight` is the probability of its first head.

    With several targets, each atom is scored given the data's facts of the other targets.
    """

    kind = "lpad"
    weight_name = "probability"

    def __init__(
        self,
        frame: Frame,
        rules: Sequence[Rule],
        clauses: Sequence[AnnotatedClause],
        depth: int | None = None,
    ) -> None:
        super().__init__(frame, rules)
        self.clauses, self.depth = tuple(clauses), depth

    @classmethod
    def of(
        cls, task: AnyTask, clauses: Sequence[AnnotatedClause], fitter: TheoryFitter | None = None
    ) -> Self:
        """Pass the `fitter` that learned the clauses, and its groundings are not made again."""
        fitter = fitter or TheoryFitter(task)
        covered = fitter.coverage(clauses)
        rules = [
            Rule(
                annotated_text(_named(clause, task), digits=6),
                _described(_named(clause, task), task),
                clause.probabilities[0],
                covered[number][0] if number in covered else None,
                covered[number][1] if number in covered else None,
                Clause(clause.heads[0], clause.body),
            )
            for number, clause in _shown(clauses)
        ]
        frame = Frame.of(task, (x for clause in clauses for x in clause.body))
        return cls(frame, rules, clauses, fitter.depth)

    def _derivation(
        self, target: Signature, clauses: Sequence[AnnotatedClause] | None = None
    ) -> Derivation:
        targets = [each.head.signature for each in self.frame.targets]
        return Derivation(self.clauses if clauses is None else clauses, target, targets, self.depth)

    def _scores(self, task: Task) -> np.ndarray:
        derivation = self._derivation(task.target.head.signature)
        if derivation.target not in (target.head.signature for target in self.frame.targets):
            raise RelearnError(f"This model predicts {self.target}, not {task.target.text}.")
        derivation.dependencies.check_defined([derivation.target], task.vocabulary)
        return _probabilities(task, derivation, lookups_for(task))

    def _reasons(self, task: Task) -> list[Reason]:
        """A contribution is how much less likely the example would be without the clause."""
        derivation, data = self._derivation(task.target.head.signature), lookups_for(task)
        fired = _fired(task, derivation, data)
        (whole,) = _probabilities(task, derivation, data)
        rules = {n: rule for (n, _), rule in zip(_shown(self.clauses), self.rules, strict=True)}
        reasons = []
        for number in [number for number in fired if number in rules][:_MOST_REASONS]:
            clauses, rule = list(self.clauses), rules[number]
            never = (0.0,) * len(clauses[number].heads)
            clauses[number] = replace(clauses[number], probabilities=never)
            (without,) = _probabilities(task, self._derivation(derivation.target, clauses), data)
            count, evidence = fired[number]
            loss = float(whole - without)
            reasons.append(Reason(rule.rule, rule.description, rule.weight, count, loss, evidence))
        return reasons

    def _scoring_query(self) -> exp.Query:
        queries = [(target, self._query_of(target)) for target in self.frame.targets]
        return queries[0][1] if len(queries) == 1 else united_query(queries)

    def _query_with_reasons(self, count: int) -> exp.Query:
        if len(self.frame.targets) > 1:
            return super()._query_with_reasons(count)
        return self._as_noisy_or(self.frame.target)._query_with_reasons(count)

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        if self._derivation(task.target.head.signature).obstacle:
            return super()._reason_words(task, count)
        return self._as_noisy_or(task.target)._reason_words(task, count)

    def _query_of(self, target: Target) -> exp.Query:
        return self._as_noisy_or(target)._scoring_query()

    def _as_noisy_or(self, target: Target) -> NoisyOrModel:
        derivation = self._derivation(target.head.signature)
        if derivation.obstacle:
            raise RelearnError(
                f"One SELECT cannot express this program: {derivation.obstacle}, so an example's "
                "probability is not a function of counts. Use predict, with --into for a table."
            )
        numbers = (number for number, _ in _shown(self.clauses))
        words = {n: rule.description for n, rule in zip(numbers, self.rules, strict=True)}
        rules = [
            Rule("", words.get(number, ""), self.clauses[number].probabilities[head], clause=clause)
            for (number, head), clause in zip(
                derivation.counted, derivation.counted_clauses, strict=True
            )
        ]
        return NoisyOrModel(replace(self.frame, targets=(target,)), rules)

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        if rule.clause is None:
            return None
        is_counted = rule.clause in self._derivation(rule.clause.head.signature).counted_clauses
        return super()._covering_query(rule) if is_counted else None

    def _program_text(self, format: str) -> str:
        if format not in ("lpad", "problog"):
            return super()._program_text(format)
        note = "% Each target is scored with the other targets read from the data, not derived.\n"
        text = program_text(self.clauses, format, self.depth)
        return note + text if len(self.frame.targets) > 1 else text

    def _details(self) -> dict[str, Any]:
        return {"protocol": "each atom given the other targets"} if self.frame.targets[1:] else {}

    def _parameters(self) -> dict[str, Any]:
        return {"clauses": to_record(self.clauses)} | ({"depth": self.depth} if self.depth else {})

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        hint = tuple[AnnotatedClause, ...]
        clauses = from_record(hint, parameters["clauses"], "parameters.clauses")
        return cls(frame, rules, clauses, parameters.get("depth"))

    def _check(self) -> None:
        if self.depth is not None and (type(self.depth) is not int or self.depth < 1):
            raise RelearnError("its depth is not a positive whole number")
        for clause in self.clauses:
            own = clause.probabilities
            if not own or len(own) != len(clause.heads) or min(own) < 0 or sum(own) > 1 + 1e-9:
                raise RelearnError("a clause's probabilities do not fit its heads")
        if len(_shown(self.clauses)) != len(self.rules):
            raise RelearnError("its rules and its clauses differ in number")
        check_clauses(self.clauses)


def program_model(
    task: AnyTask, clauses: Sequence[AnnotatedClause], fitter: TheoryFitter | None = None
) -> Model:
    """The program as the simplest kind of model that can hold it."""
    derivation, *others = derivations_for(task, clauses)
    part = task.parts[0]
    rules = None if others else without_helpers(clauses, [derivation.target], part.vocabulary)
    if rules is None or (fitter and len(rules) < len(clauses)):  # Learning keeps every clause.
        return LPADModel.of(task, clauses, fitter)
    probabilities = [original.probabilities[0] for _, original in rules]
    return NoisyOrModel.of(part, [clause for clause, _ in rules], probabilities)


def model_of_clauses(
    clauses: Sequence[AnnotatedClause],
    database: TaskSource,
    spec: TaskSpec,
    origin: str,
    depth: int | None = None,
) -> Model:
    """Without a target in `spec` or the source, it is what the program concludes and never uses."""
    try:
        task = database.task_for(spec)
    except RelearnError as error:
        dependencies = Dependencies(clauses)
        used = {s for head in dependencies.heads for s in dependencies.callees(head) if s != head}
        names = ",".join(name for name, arity in dependencies.heads if (name, arity) not in used)
        if spec.target or not names:
            raise
        try:
            task = database.task_for(replace(spec, target=names))
        except RelearnError:
            raise error from None
    fitter = None if depth is None else TheoryFitter(task, depth=depth)
    return program_model(task, clauses_for(task, clauses, origin), fitter)


def clauses_for(
    task: AnyTask, clauses: Sequence[AnnotatedClause], origin: str
) -> list[AnnotatedClause]:
    """A user's clauses, ready to run on the task: its source's tests and background are added."""
    concluded = {head.signature for clause in clauses for head in clause.heads}
    heads = [part.target.head for part in task.parts]
    if any(part.target.kind != "binary" for part in task.parts):
        raise RelearnError(
            f"A program predicts whether an atom is true, and {task.parts[0].target.text} has many "
            "values. Name the positive ones, as in table.column=A,B."
        )
    if concluded.isdisjoint(head.signature for head in heads):
        raise RelearnError(
            f"{origin} has no clause for the target. Add one whose head is "
            f"{' or '.join(map(literal_text, heads))}, or choose another --target."
        )
    declared = task.catalog.declarations.program if task.catalog.declarations else ()
    background = [c for c in declared if c.fixed and c not in clauses]
    needed = Dependencies([*clauses, *background]).needed_by(concluded)
    wanted = set(needed) - concluded
    background = [c for c in background if any(head.signature in wanted for head in c.heads)]
    program = [*with_source_tests(clauses, task.catalog), *background]
    check_labels_unread(task, program)
    return program


def _shown(clauses: Sequence[AnnotatedClause]) -> list[tuple[int, AnnotatedClause]]:
    """The clauses, with their numbers, without the helpers that reading a body can add."""
    return [(n, c) for n, c in enumerate(clauses) if not c.heads[0].predicate.startswith("$")]


def _named(clause: AnnotatedClause, task: AnyTask) -> AnnotatedClause:
    """With a search's numbered variables named for what they stand for. A user's names stay."""
    if not all(re.fullmatch(r"X\d+", variable.name) for variable in clause.variables):
        return clause
    whole = Clause(clause.heads[0], (*clause.body, *clause.heads[1:]))
    names = dict(zip(whole.variables, readable(whole, task).variables, strict=True))
    heads, body = (tuple(x.substitute(names) for x in part) for part in (clause.heads, clause.body))
    return replace(clause, heads=heads, body=body)


def _described(clause: AnnotatedClause, task: AnyTask) -> str:
    """A clause of a lone target is told as the other learners' rules are: by its body alone."""
    (head, *others), targets = clause.heads, [part.target.head.signature for part in task.parts]
    if not others and targets == [head.signature] and len(head.variables) == len(head.args):
        return describe(Clause(head, clause.body), task)
    return implication_words(clause.heads, clause.body, task)


def _probabilities(task: Task, derivation: Derivation, data: Lookups) -> np.ndarray:
    """The counted clauses and the grounded ones share no choice, so they combine as a noisy-or."""
    if len(task) > 1 and can_count(task, derivation):
        rounds = count_two_rounds(Counter(task, join_limit=inf), derivation)
        theta = intensities([derivation.clauses[n].probabilities[0] for n in rounds.clauses])
        return chances(rounds.intensity(theta))
    counted = [derivation.clauses[n].probabilities[head] for n, head in derivation.counted]
    counts = Counter(task, join_limit=inf).matrix(derivation.counted_clauses)
    by_counts = chances(counts @ intensities(counted))
    if not derivation.grounded:
        return by_counts
    lineages, of_example = example_lineages(task, derivation, data)
    solver = Solver(derivation.clauses)
    derived = np.array([solver.conditionals(lineage)[0] for lineage in lineages])[of_example]
    if solver.fewest_samples:
        warn(
            "Some examples passed the budget of exact inference and were sampled: each is within "
            f"{error_bound(solver.fewest_samples):.2g} at 95% confidence."
        )
    return np.asarray(derived + (1 - derived) * by_counts)


def _fired(task: Task, derivation: Derivation, data: Lookups) -> dict[int, tuple[float, list[str]]]:
    """For each clause with groundings for the one example: how many, and the first few."""
    counter, counted = Counter(task, join_limit=inf), derivation.counted_clauses
    fired = {
        number: (float(counts.values[0]), evidence_for(clause, counter))
        for (number, _), clause, counts in zip(
            derivation.counted, counted, counter.counts(counted), strict=True
        )
        if len(counts.rows)
    }
    log: dict[Grounding, int] = {}
    if derivation.grounded:
        example_lineages(task, derivation, data, log)
    for grounding, count in log.items():
        total, lines = fired.get(grounding.clause, (0.0, []))
        if len(lines) <= _GROUNDINGS_SHOWN:
            text = grounding.text(derivation.clauses)
            if count > 1:
                text += f" ({count:,} times)"
            lines.append(text if len(lines) < _GROUNDINGS_SHOWN else "and more")
        fired[grounding.clause] = (total + count, lines)
    return fired
