"""Fitting any program's probabilities to a task, again and again as a search changes it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from relearn.engine.counter import Counter
from relearn.learning.optimizers import bounded_lbfgs
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.bdd import Compiled, Compiler, DiagramBudget, OverBudget
from relearn.lpad.infer.diagrams import FALSE, TRUE, DiagramBuilder
from relearn.lpad.infer.example_derivations import (
    Derivation,
    derivations_for,
    example_lineages,
    lookups_for,
)
from relearn.lpad.infer.lineage import Lineage, boolean_parameters, is_exhaustive
from relearn.lpad.infer.two_rounds import TwoRounds, can_count, count_two_rounds
from relearn.lpad.weights import noisy_or
from relearn.lpad.weights.emblem import DiagramLikelihood, Event, emblem
from relearn.lpad.weights.noisy_or import LOG_ZERO, Fitting, odds_against
from relearn.models.link_functions import CERTAIN, chances, intensities
from relearn.runtime import progress, should_stop, warn
from relearn.task.task import AnyTask, Task

_KEPT_COMPILATIONS = 16
"""For each target. A search comes back to recent theories, and diagrams are large."""
_ByTarget: TypeAlias = Mapping[int, Derivation]
"""Derivations, under their targets' places among the task's parts."""
_LEAST = 1e-12
"""The lowest intensity tried. At 0 a positive example's log-probability would have no slope."""
_CLIMBS = 20
"""L-BFGS is started afresh, in the units of the point reached, at most so many times."""


class FittedProgram(NamedTuple):
    clauses: tuple[AnnotatedClause, ...]
    log_likelihood: float
    trace: tuple[float, ...] = ()
    """EM's objective, iteration by iteration. The noisy-or path keeps none."""
    untested: tuple[int, ...] = ()
    """The clauses that no example bears on, which keep their probabilities."""


class _Compilation(NamedTuple):
    """The diagrams of one target's grounded clauses, numbered by their place in `involved`."""

    builder: DiagramBuilder
    of_example: np.ndarray
    nodes: list[list[int] | None]
    """For each distinct lineage, the nodes of its being false and true; None if over budget."""
    lineages: list[Lineage]


class TheoryFitter:
    """Keep one for a whole search: it remembers counts, the data's answers and diagrams."""

    def __init__(
        self,
        task: AnyTask,
        counters: Sequence[Counter] | None = None,
        budget: DiagramBudget = DiagramBudget(),  # noqa: B008
        depth: int | None = None,
    ) -> None:
        """`counters` run parallel to the task's parts. `depth` bounds each proof."""
        self.task, self.depth = task, depth
        self._counters = counters or [Counter(part) for part in task.parts]
        self._data = [lookups_for(part) for part in task.parts]
        self._compiler = Compiler(budget)
        self._compilations: dict[Any, _Compilation] = {}
        self._rounds: dict[Any, TwoRounds] = {}

    def fit(
        self,
        clauses: Sequence[AnnotatedClause],
        fitting: Fitting | None = None,
        *,
        lifted: bool = True,
        diagrams: bool = False,
    ) -> FittedProgram:
        """The clauses with their best probabilities. Without `lifted`, everything is grounded.

        With `diagrams`, EMBLEM runs even on a program that is a plain noisy-or of counts.
        """
        fitting = fitting or Fitting()
        derivations = derivations_for(self.task, clauses, self.depth)
        if not lifted:
            for derivation in derivations:
                derivation.grounded[:0], derivation.counted = derivation.counted, []
        rounds = self._two_rounds(derivations) if lifted else {}
        others = {n: derivation for n, derivation in enumerate(derivations) if n not in rounds}
        heads = {len(clauses[n].heads) for each in others.values() for n, _ in each.counted}
        if diagrams or heads - {1} or any(derivation.grounded for derivation in others.values()):
            fit = (
                self._fit_diagrams(clauses, others, fitting)
                if others
                else FittedProgram(tuple(clauses), 0)
            )
        else:
            fit = self._fit_noisy_or(clauses, others, fitting)
        for number, counted in rounds.items():
            fit = _with_two_rounds_fitted(fit, counted, self.task.parts[number], fitting)
        return fit

    def _two_rounds(self, derivations: list[Derivation]) -> dict[int, TwoRounds]:
        """By target, the counts of those whose recursion need not be grounded."""
        found = {}
        for number, (part, derivation) in enumerate(zip(self.task.parts, derivations, strict=True)):
            if can_count(part, derivation):
                own = [(n, derivation.clauses[n]) for n in derivation.involved]
                key = (number, *((n, clause.heads, clause.body) for n, clause in own))
                if key not in self._rounds:
                    self._rounds[key] = count_two_rounds(self._counters[number], derivation)
                found[number] = self._rounds[key]
        return found

    def _fit_diagrams(
        self, clauses: Sequence[AnnotatedClause], derivations: _ByTarget, fitting: Fitting
    ) -> FittedProgram:
        likelihood = self._likelihood(clauses, derivations)
        free = [
            not clause.fixed and not (is_exhaustive(clause) and head == len(clause.heads) - 1)
            for clause in clauses
            for head in range(len(clause.heads))
        ]
        run = emblem(likelihood, _parameters(clauses), np.array(free), fitting)
        needed = {signature for each in derivations.values() for signature in each.needed}
        learned, untested = list(clauses), []
        for number, (clause, start) in enumerate(zip(clauses, _offsets(clauses), strict=False)):
            own = slice(start, start + len(clause.heads))
            if not clause.fixed and likelihood.variables[own].any():
                found = _head_probabilities(run.parameters[own])
                learned[number] = replace(clause, probabilities=found)
            elif not clause.fixed and any(head.signature in needed for head in clause.heads):
                untested.append(number)
        return FittedProgram(tuple(learned), run.log_likelihood, run.trace, tuple(untested))

    def log_likelihood(self, clauses: Sequence[AnnotatedClause]) -> float:
        """The examples' log-likelihood under the clauses' present probabilities, with no
        fitting."""
        derivations = derivations_for(self.task, clauses, self.depth)
        return self._likelihood(clauses, dict(enumerate(derivations))).at(_parameters(clauses))

    def coverage(self, clauses: Sequence[AnnotatedClause]) -> dict[int, tuple[int, int]]:
        """By clause number, the positive and negative examples that its choices bear on."""
        totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(2))
        derivations = derivations_for(self.task, clauses, self.depth)
        rounds = self._two_rounds(derivations)
        for number, (part, derivation) in enumerate(zip(self.task.parts, derivations, strict=True)):
            if number in rounds:
                reached = rounds[number].reaches().toarray().T > 0
                covered = dict(zip(rounds[number].clauses, reached, strict=True))
            else:
                covered = self._covered(number, derivation)
            for clause, flags in covered.items():
                totals[clause] += [part.weights[flags & (part.labels == k)].sum() for k in (1, 0)]
        return {clause: (round(total[0]), round(total[1])) for clause, total in totals.items()}

    def _covered(self, number: int, derivation: Derivation) -> dict[int, np.ndarray]:
        part, compilation = self.task.parts[number], self._compilation(number, derivation)
        covered: dict[int, np.ndarray] = {}
        counted = self._counters[number].counts(derivation.counted_clauses)
        for (clause, _), counts in zip(derivation.counted, counted, strict=True):
            covered[clause] = covered.get(clause, False) | (counts.dense(len(part)) > 0)
        users = defaultdict(list)
        for place, lineage in enumerate(compilation.lineages):
            for clause in {choice.clause for choice in lineage.choices}:
                users[derivation.involved[clause]].append(place)
        for clause, places in users.items():
            covered[clause] = covered.get(clause, False) | np.isin(compilation.of_example, places)
        return covered

    def _fit_noisy_or(
        self, clauses: Sequence[AnnotatedClause], derivations: _ByTarget, fitting: Fitting
    ) -> FittedProgram:
        fit = FittedProgram(tuple(clauses), 0.0)
        for target, derivation in derivations.items():
            part, numbers = self.task.parts[target], [number for number, _ in derivation.counted]
            counts = self._counters[target].matrix(derivation.counted_clauses)
            given, free, untested = starting_points([clauses[n] for n in numbers], counts)
            patterns = noisy_or.Patterns.of(counts, part.labels, part.weights)
            found = noisy_or.fit(
                patterns, fitting, fixed=np.where(free, np.nan, given), start=given
            )
            fit = _extended(fit, numbers, *found, untested)
        return fit

    def _likelihood(
        self, clauses: Sequence[AnnotatedClause], derivations: _ByTarget
    ) -> DiagramLikelihood:
        """An example's diagram is a chain of its counted clauses, on top of its lineage's."""
        offsets = _offsets(clauses)
        builder, variables = DiagramBuilder(), np.zeros(offsets[-1])
        roots: dict[int, float] = defaultdict(float)
        for number, derivation in derivations.items():
            part, compilation = self.task.parts[number], self._compilation(number, derivation)
            firsts = [offsets[clause] for clause in derivation.involved]
            copies = builder.absorb(compilation.builder, partial(_event, firsts))
            counts = self._counters[number].matrix(derivation.counted_clauses).tocsr()
            spans = [
                (offsets[clause], offsets[clause] + head) for clause, head in derivation.counted
            ]
            examples_of_lineage = np.zeros(len(compilation.lineages))
            for example, weight in _distinct_examples(part, counts, compilation.of_example):
                lineage, is_true = compilation.of_example[example], bool(part.labels[example])
                nodes = compilation.nodes[lineage]
                if nodes is None:
                    continue
                node = copies[nodes[1] if is_true else nodes[0]]
                row = slice(*counts.indptr[example : example + 2])
                for column, count in zip(
                    counts.indices[row].tolist(), counts.data[row].tolist(), strict=True
                ):
                    first, last = spans[column]
                    label = builder.label(Event(first, last, count))
                    node = builder.node(label, node, TRUE if is_true else FALSE)
                    variables[first : last + 1] += weight * count
                roots[node] += weight
                examples_of_lineage[lineage] += weight
            for each, weight in zip(compilation.lineages, examples_of_lineage, strict=True):
                for clause, width, count in each.choices:
                    variables[firsts[clause] : firsts[clause] + width] += weight * count
        return DiagramLikelihood(builder, roots, variables)

    def _compilation(self, number: int, derivation: Derivation) -> _Compilation:
        part = self.task.parts[number]
        if not derivation.grounded:
            never = Lineage(((),), (), (0,))
            return _Compilation(
                DiagramBuilder(), np.zeros(len(part), int), [[TRUE, FALSE]], [never]
            )
        places = {clause: place for place, clause in enumerate(derivation.involved)}
        involved = [derivation.clauses[clause] for clause in places]
        shapes = [
            (c.heads, c.body, c.is_certain, c.single_choice, is_exhaustive(c)) for c in involved
        ]
        key = (number, *shapes, *((places[clause], head) for clause, head in derivation.grounded))
        compilation = self._compilations.pop(key, None) or self._compile(number, derivation, places)
        self._compilations[key] = compilation
        if len(self._compilations) > _KEPT_COMPILATIONS * len(self.task.parts):
            del self._compilations[next(iter(self._compilations))]
        return compilation

    def _compile(self, number: int, derivation: Derivation, places: dict[int, int]) -> _Compilation:
        part = self.task.parts[number]
        found, of_example = example_lineages(part, derivation, self._data[number])
        builder, lineages = DiagramBuilder(), []
        nodes: list[list[int] | None] = []
        for lineage in found:
            progress("Compiling diagrams", len(nodes), len(found))
            choices = tuple(c._replace(clause=places[c.clause]) for c in lineage.choices)
            lineages.append(lineage._replace(choices=choices))
            try:
                own, roots = self._compiler.compile(lineage, partial(_both_labels, lineages[-1]))
                copies = builder.absorb(own, lambda label: label)
                nodes.append([copies[root] for root in roots])
            except OverBudget:
                nodes.append(None)
        if lost := int(
            np.isin(of_example, [i for i, own in enumerate(nodes) if own is None]).sum()
        ):
            warn(
                f"{lost:,} examples of {part.target.text} were left out of learning: their "
                f"diagrams pass {self._compiler.budget.nodes:,} nodes. Raise max_nodes to use them."
            )
        return _Compilation(builder, of_example, nodes, lineages)


def starting_points(
    clauses: Sequence[AnnotatedClause], counts: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clauses' probabilities, which to fit, and which have no groundings to fit them by."""
    given = np.array([clause.probabilities[0] for clause in clauses])
    is_open = np.array([not clause.fixed for clause in clauses], dtype=bool)
    is_tested = np.ones(counts.shape[0]) @ counts > 0
    return given, is_open & is_tested, is_open & ~is_tested


def _with_two_rounds_fitted(
    fit: FittedProgram, rounds: TwoRounds, task: Task, fitting: Fitting
) -> FittedProgram:
    own = [fit.clauses[number] for number in rounds.clauses]
    given, free, untested = starting_points(own, rounds.reaches())
    found = _fit_two_rounds(rounds, task, given, free, fitting)
    return _extended(fit, rounds.clauses, *found, untested)


def _extended(
    fit: FittedProgram,
    numbers: list[int],
    probabilities: np.ndarray,
    gain: float,
    untested: np.ndarray,
) -> FittedProgram:
    """The fit with one more target's clauses, and its share of the log-likelihood."""
    clauses = list(fit.clauses)
    for number, probability in zip(numbers, probabilities.tolist(), strict=True):
        clauses[number] = replace(clauses[number], probabilities=(probability,))
    more = (*fit.untested, *compress(numbers, untested))
    return FittedProgram(tuple(clauses), fit.log_likelihood + gain, fit.trace, more)


def _both_labels(lineage: Lineage, compiled: Compiled) -> tuple[DiagramBuilder, list[int]]:
    def label(choice: int, bit: int) -> tuple[int, int, int]:
        return lineage.choices[choice].clause, bit, lineage.choices[choice].groundings

    builder = DiagramBuilder()
    return builder, compiled.copy([~compiled.roots[0], compiled.roots[0]], builder, label)


def _event(firsts: list[int], label: tuple[int, int, int]) -> Event:
    """A compilation's label under the whole program's numbering of parameters."""
    clause, bit, count = label
    return Event(firsts[clause] + bit, firsts[clause] + bit, count)


def _distinct_examples(task: Task, counts: Any, lineages: np.ndarray) -> list[tuple[int, float]]:
    """One example of each kind, with the weight of all like it."""
    counts.sort_indices()
    patterns = noisy_or.distinct_rows(counts)[1]
    # One number for each combination of a row of counts, a lineage and a label.
    kinds = (patterns * (lineages.max(initial=0) + 1) + lineages) * 2 + (task.labels == 1)
    _, first, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
    return list(zip(first.tolist(), np.bincount(kind_of, task.weights).tolist(), strict=True))


def _offsets(clauses: Sequence[AnnotatedClause]) -> list[int]:
    """Where each clause's parameters start, and last their number."""
    return [0, *np.cumsum([len(clause.heads) for clause in clauses], dtype=int).tolist()]


def _parameters(clauses: Sequence[AnnotatedClause]) -> np.ndarray:
    return np.array([pi for clause in clauses for pi in boolean_parameters(clause)])


def _head_probabilities(pi: np.ndarray) -> tuple[float, ...]:
    none_yet = np.concatenate([[1.0], np.cumprod(1 - pi[:-1])])
    return tuple((pi * none_yet).tolist())


def two_round_likelihood(
    rounds: TwoRounds, task: Task, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log-likelihood of the task's labels, and its slope in each example's intensity."""
    intensity, is_positive = rounds.intensity(theta), task.labels == 1
    is_covered = intensity > 0
    with np.errstate(divide="ignore"):
        if_true = np.where(is_covered, np.log(chances(intensity)), LOG_ZERO)
    slopes = np.where(is_positive, np.where(is_covered, odds_against(intensity), 0.0), -1.0)
    return float(task.weights @ np.where(is_positive, if_true, -intensity)), task.weights * slopes


def _fit_two_rounds(
    rounds: TwoRounds, task: Task, given: np.ndarray, free: np.ndarray, fitting: Fitting
) -> tuple[np.ndarray, float]:
    """The probabilities of a program with a counted transitive clause, and their log-likelihood.

    Those that are not `free` stay as `given`. It is not concave, so later runs start at random.
    """
    theta = intensities(given)

    def loss(own: np.ndarray) -> tuple[float, np.ndarray]:
        theta[free] = own
        value, slopes = two_round_likelihood(rounds, task, theta)
        gradient = fitting.penalty.slope(own) - rounds.gradient(theta, slopes)[free]
        return fitting.penalty.cost(own) - value, gradient

    def climbed(start: np.ndarray) -> tuple[float, np.ndarray]:
        point, reached = intensities(np.clip(start, 0.01, 0.99)), np.inf
        for _ in range(_CLIMBS):
            before = reached
            unit = np.maximum(point, np.sqrt(_LEAST))
            point, reached, _ = bounded_lbfgs(loss, point, unit, (_LEAST, CERTAIN))
            if fitting.is_negligible(before - reached, reached) or should_stop():
                break
        return reached, point

    if free.any():
        random = np.random.default_rng(fitting.seed)
        starts = [given[free], *random.uniform(size=(fitting.restarts - 1, int(free.sum())))]
        runs = [climbed(start) for k, start in enumerate(starts) if not (k and should_stop())]
        best = min(runs, key=lambda run: round(run[0], 6))[1]
        theta[free] = np.where(best < 2 * _LEAST, 0.0, best)
    return np.where(free, chances(theta), given), two_round_likelihood(rounds, task, theta)[0]
