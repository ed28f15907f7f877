"""Marginals and the most probable explanation of a ground program's wires."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.bdd import Compiled, Compiler, DiagramBudget, OverBudget
from relearn.lpad.infer.diagrams import FALSE, TRUE, DiagramBuilder
from relearn.lpad.infer.folding import Chance, chance, folded
from relearn.lpad.infer.lineage import (
    ChosenHead,
    GroundProgram,
    Lineage,
    boolean_parameters,
    combined,
    truth_values,
)
from relearn.lpad.infer.sampling import estimate, sampled_worlds

Chances = Sequence[Sequence[Chance]]


class ImpossibleEvidence(RelearnError):
    """`positions` are those of the evidence that cannot hold together."""

    def __init__(self, positions: Sequence[int] = ()) -> None:
        super().__init__("The evidence is impossible.")
        self.positions = positions


@dataclass
class Solver:
    """`method` is `exact`, `sample`, or `auto`, which samples only what passes the budget."""

    clauses: Sequence[AnnotatedClause]
    method: str = "auto"
    budget: DiagramBudget = field(default_factory=DiagramBudget)
    samples: int = 100_000
    seed: int = 0
    fewest_samples: int | None = field(default=None, init=False)
    """The fewest worlds behind any answer so far; None while all are exact."""

    def __post_init__(self) -> None:
        self._compiler = Compiler(self.budget)

    def marginals(
        self, program: GroundProgram, queries: Sequence[int], evidence: Sequence[int] = ()
    ) -> list[float]:
        """The probability of each query, given that all the evidence holds."""
        found = [0.0] * len(queries)
        for observed, asked, lineage in _independent_parts(program, queries, evidence, True):
            try:
                answers = self.conditionals(lineage, len(observed))
            except ImpossibleEvidence:
                raise ImpossibleEvidence(observed) from None
            for position, answer in zip(asked, answers, strict=True):
                found[position] = answer
        return found

    def conditionals(self, lineage: Lineage, evidence: int = 0) -> list[float]:
        """The probability of each root after the first `evidence`, given those."""
        lineage, chances = folded(lineage, self._chances(lineage))
        if len(lineage.roots) == 1 and lineage.gates == (ChosenHead(0, 0),):
            on, off = chances[0][0]  # All has folded into one variable, so no diagram is needed.
            log = off if lineage.roots[0] < 0 else on
            return _ratios([log] if evidence else [0.0, log])
        if self.method != "sample":
            try:
                return self._compiler.compile(lineage, partial(_conditionals, chances, evidence))  # type: ignore[no-any-return]
            except OverBudget:
                self._check_may_sample()
        answers, samples = estimate(lineage, chances, evidence, self.samples, self.seed)
        self._note(samples)
        return answers

    def most_probable(
        self, program: GroundProgram, queries: Sequence[int], evidence: Sequence[int]
    ) -> tuple[list[bool], float]:
        """Whether each query holds in the likeliest world that meets the evidence, and the
        log-probability of the choices in that world that the queries and evidence depend on."""
        found, log_probability = [False] * len(queries), 0.0
        for observed, asked, lineage in _independent_parts(program, queries, evidence, False):
            chances = self._chances(lineage)
            scores = [_value_scores(own) for own in chances]
            values = [max(range(len(own)), key=own.__getitem__) for own in scores]
            if observed:
                try:
                    values = self._best_values(lineage, len(observed), chances, scores, values)
                except ImpossibleEvidence:
                    raise ImpossibleEvidence(observed) from None
            # One world, in the bits that `truth_values` works on: −1 is true, and 0 false.
            world = [
                [-1 if bit == v else 0 for bit in range(len(own))]
                for v, own in zip(values, chances, strict=True)
            ]
            truths = truth_values(lineage, world, -1)[len(observed) :]
            for position, truth in zip(asked, truths, strict=True):
                found[position] = bool(truth)
            log_probability += sum(own[value] for own, value in zip(scores, values, strict=True))
        return found, log_probability

    def most_probable_marked(
        self, program: GroundProgram, queries: Sequence[int], evidence: Sequence[int]
    ) -> tuple[list[float], float]:
        """cplint's MAP: the likeliest choices of the `map_query` clauses, summing over the others.

        Gives each query's probability given those choices and the evidence, and the
        log-probability of the choices together with the evidence.
        """
        found, log_probability = [0.0] * len(queries), 0.0
        for observed, asked, lineage in _independent_parts(program, queries, evidence, False):
            chances = self._chances(lineage)
            scores = {
                number: _value_scores(chances[number])
                for number, choice in enumerate(lineage.choices)
                if self.clauses[choice.clause].is_map_query
            }
            settle = partial(_given_best_choices, chances, scores, len(observed))
            try:
                log, answers = self._compiler.compile(lineage, settle, scores)
            except ImpossibleEvidence:
                raise ImpossibleEvidence(observed) from None
            except OverBudget:
                raise RelearnError(
                    "The MAP query passed the budget of exact inference, and cannot be sampled. "
                    "Raise max_nodes and max_seconds, or mark fewer clauses with map_query."
                ) from None
            log_probability += log
            for position, answer in zip(asked, answers, strict=True):
                found[position] = answer
        return found, log_probability

    def _best_values(
        self,
        lineage: Lineage,
        evidence: int,
        chances: Chances,
        scores: list[list[float]],
        defaults: list[int],
    ) -> list[int]:
        if self.method != "sample":
            observed = lineage._replace(roots=lineage.roots[:evidence])
            try:
                find = partial(_best_path, chances, dict(enumerate(scores)))
                chosen = self._compiler.compile(observed, find)
                return [chosen.get(choice, value) for choice, value in enumerate(defaults)]
            except OverBudget:
                self._check_may_sample()
        best, best_score, samples = defaults, -math.inf, 0
        for drawn, agreeing, _ in sampled_worlds(
            lineage, chances, evidence, self.samples, self.seed
        ):
            score, values = _best_sample(scores, drawn, agreeing)
            samples += agreeing.bit_count()
            if score > best_score:
                best, best_score = values, score
        self._note(samples)
        return best

    def _chances(self, lineage: Lineage) -> list[list[Chance]]:
        return [
            [chance(pi, count) for pi in boolean_parameters(self.clauses[clause])[:width]]
            for clause, width, count in lineage.choices
        ]

    def _note(self, samples: int) -> None:
        self.fewest_samples = min(samples, self.fewest_samples or samples)

    def _check_may_sample(self) -> None:
        if self.method == "exact":
            raise RelearnError(
                f"Exact inference passed its budget of {self.budget.nodes:,} nodes or "
                f"{self.budget.seconds:g} seconds. Use --method auto to sample, or raise max_nodes "
                "and max_seconds."
            )


def _independent_parts(
    program: GroundProgram, queries: Sequence[int], evidence: Sequence[int], may_overlap: bool
) -> Iterator[tuple[list[int], list[int], Lineage]]:
    """Positions in the evidence and in the queries, and their lineage, evidence first."""
    roots = [*evidence, *queries]
    for group in program.independent_groups(roots):
        observed = [position for position in group if position < len(evidence)]
        asked = [position - len(evidence) for position in group[len(observed) :]]
        together = program.lineage([roots[position] for position in group])
        apart = (
            []
            if observed or not may_overlap
            else _if_small(program, [queries[q] for q in asked], together)
        )
        if apart:
            yield from (([], [query], own) for query, own in zip(asked, apart, strict=True))
        else:
            yield observed, asked, together


def _if_small(program: GroundProgram, queries: list[int], together: Lineage) -> list[Lineage]:
    """Each query's own lineage, which folds further, unless that repeats much of their work."""
    if len(queries) < 2 or together.cycles:
        return []
    lineages, allowance = [], 4 * len(together.gates)
    for query in queries:
        lineages.append(program.lineage([query]))
        allowance -= len(lineages[-1].gates)
        if allowance < 0:
            return []
    return lineages


def _ratios(logs: Sequence[float]) -> list[float]:
    """From the log-probability of the evidence, then of each query together with it."""
    if logs[0] == -math.inf:
        raise ImpossibleEvidence
    return [min(math.exp(log - logs[0]), 1.0) for log in logs[1:]]


def _conditionals(chances: Chances, evidence: int, compiled: Compiled) -> list[float]:
    return _ratios(_joint_logs(chances, evidence, compiled))


def _joint_logs(chances: Chances, evidence: int, compiled: Compiled) -> list[float]:
    """The log-probability of the evidence, then of each query together with it."""
    given = combined(operator.and_, compiled.roots[:evidence], compiled.true)
    builder = DiagramBuilder()
    joint = [given, *(query & given for query in compiled.roots[evidence:])]
    nodes = compiled.copy(joint, builder, lambda choice, bit: chances[choice][bit])
    on, off = np.array(list(builder.labels)).reshape(-1, 2).T
    return list(builder.flattened().backward(on, off)[nodes].tolist())


def _given_best_choices(
    chances: Chances, scores: Mapping[int, list[float]], evidence: int, compiled: Compiled
) -> tuple[float, list[float]]:
    """Fix the choices in `scores` at their best: the log-probability, and the queries' then."""
    chosen = _best_path(chances, scores, compiled._replace(roots=compiled.roots[:evidence]))
    fixed, log_of_choices = list(chances), 0.0
    for choice, own in scores.items():
        value = chosen.get(choice, own.index(max(own)))
        fixed[choice] = [chance(float(bit == value)) for bit in range(len(own) - 1)]
        log_of_choices += own[value]
    logs = _joint_logs(fixed, evidence, compiled)
    return log_of_choices + logs[0], _ratios(logs)


def _value_scores(bits: Sequence[Chance]) -> list[float]:
    """The log-probability of each value of a choice; the last is that no variable is true."""
    scores, none_yet = [], 0.0
    for on, off in bits:
        scores.append(none_yet + on)
        none_yet += off
    return [*scores, none_yet]


def _best_path(
    chances: Chances, scores: Mapping[int, list[float]], compiled: Compiled
) -> dict[int, int]:
    """The value of each choice on the evidence's best path. The others are free to be likeliest.

    A choice's variables lie together, and are maximised together: one at a time would be wrong.
    The choices that have no `scores` are summed over, and must lie below those that have.
    """
    builder = DiagramBuilder()
    given = combined(operator.and_, compiled.roots, compiled.true)
    (root,) = compiled.copy([given], builder, lambda choice, bit: (choice, bit))
    variables, nodes = list(builder.labels), builder.nodes
    losses = {choice: [score - max(own) for score in own] for choice, own in scores.items()}

    def after(node: int, choice: int, value: int) -> int:
        while node > TRUE and variables[nodes[node][0]][0] == choice:
            label, low, high = nodes[node]
            node = high if variables[label][1] == value else low
        return node

    best = {FALSE: (-math.inf, 0), TRUE: (0.0, 0)}
    for node in range(TRUE + 1, len(nodes)):
        label, low, high = nodes[node]
        choice, bit = variables[label]
        if choice in losses:
            ways = enumerate(losses[choice])
            best[node] = max((loss + best[after(node, choice, v)][0], v) for v, loss in ways)
        else:
            on, off = chances[choice][bit]
            best[node] = float(np.logaddexp(on + best[high][0], off + best[low][0])), 0
    if best[root][0] == -math.inf:
        raise ImpossibleEvidence
    chosen, node = {}, root
    while node != TRUE and variables[nodes[node][0]][0] in losses:
        choice = variables[nodes[node][0]][0]
        chosen[choice] = best[node][1]
        node = after(node, choice, chosen[choice])
    return chosen


def _best_sample(
    scores: list[list[float]], drawn: list[list[int]], agreeing: int
) -> tuple[float, list[int]]:
    size = agreeing.bit_length()

    def flags(bits: int) -> np.ndarray:
        packed = (bits & ((1 << size) - 1)).to_bytes((size + 7) // 8, "little")
        return np.unpackbits(np.frombuffer(packed, np.uint8), count=size, bitorder="little") > 0

    totals = np.where(flags(agreeing), 0.0, -np.inf)
    for own, variables in zip(scores, drawn, strict=True):
        totals += np.select([flags(bits) for bits in variables], own[:-1], own[-1])
    world = int(np.argmax(totals))
    firsts = [next((k for k, b in enumerate(own) if b >> world & 1), len(own)) for own in drawn]
    return float(totals[world]), firsts
