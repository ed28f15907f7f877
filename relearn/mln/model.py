"""A Markov logic network as a model, its probabilities as SQL, and its data as a `.db` file."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.catalog.records import from_record, to_record
from relearn.engine.counter import Counter
from relearn.engine.example_tables import group_numbers
from relearn.engine.scoring import ScoringQuery, safe_exp
from relearn.errors import RelearnError
from relearn.formats.alchemy.writer import (
    clause_text,
    evidence_text,
    implication_text,
    network_text,
)
from relearn.logic import clauses
from relearn.logic.clauses import Signature
from relearn.logic.encoding import decode, encode
from relearn.logic.markov import HARD, Declaration, Network, WeightedClause
from relearn.logic.terms import Var
from relearn.mln import prediction
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.counting.flip_rules import FlipRule, FlipRules
from relearn.mln.data.source_rows import Counting
from relearn.mln.data.view import View, view_of
from relearn.mln.infer.solving import METHODS, Options
from relearn.mln.weights.discriminative import links_atoms
from relearn.models.base import Model
from relearn.models.class_sql import united_query
from relearn.models.evidence import evidence_for
from relearn.models.explanation import Explanation, explanation
from relearn.models.frame import Frame
from relearn.models.rules import Reason, Rule
from relearn.models.scorer import TaskSource
from relearn.models.scoring import task_of
from relearn.models.words import describe, implication_words
from relearn.task.spec import Target
from relearn.task.task import AnyTask, JointTask, Task

Protocol = Literal["conditional", "joint"]

PROTOCOLS = {
    "conditional": "each atom given all the others",
    "joint": "all the target's atoms unknown at once",
}
HARD_WEIGHT = 1e6
"""How a hard clause's weight is shown where a number is needed."""

Flips = tuple[tuple[FlipRule, ...] | None, ...]
"""For each target, a clause's flip count as rules, if it has that form."""


@dataclass(frozen=True)
class _Clause:
    literals: tuple[clauses.Literal, ...]
    hard: bool
    existential: tuple[str, ...]
    flips: tuple[tuple[FlipRule, ...] | None, ...]


@dataclass(frozen=True)
class _Parameters:
    """The model file's part. The weights are those of the rules."""

    declarations: tuple[Declaration, ...]
    constants: Mapping[str, Any]
    clauses: tuple[_Clause, ...]
    protocol: Protocol
    inference: Options
    details: Mapping[str, Any] = field(default_factory=dict)


class MLNModel(Model):
    """A rule for each clause of `network`. `protocol` is a key of `PROTOCOLS`."""

    kind = "mln"

    def __init__(self, frame: Frame, rules: Sequence[Rule], parameters: _Parameters) -> None:
        super().__init__(frame, rules)
        self._stored = parameters
        self._whole: AnyTask | None = None
        weighted = (
            WeightedClause(c.literals, HARD if c.hard else r.weight, tuple(map(Var, c.existential)))
            for c, r in zip(parameters.clauses, rules, strict=True)
        )
        constants = {name: decode(values) for name, values in parameters.constants.items()}
        self.network = Network(parameters.declarations, tuple(weighted), constants)

    @classmethod
    def of(
        cls,
        task: AnyTask,
        network: Network,
        *,
        details: Mapping[str, Any] | None = None,
        protocol: Protocol | None = None,
        inference: Options | None = None,
        counts: GroundingCounts | None = None,
        implications: bool = False,
    ) -> Self:
        """The model of a network on a task.

        `counts`, on the task's view of this network, saves counting again. With `implications` a
        rule's text is `a ^ b => c`, and otherwise a disjunction, as Alchemy prints it.
        """
        with ExitStack() as stack:
            if counts is None:
                view = stack.enter_context(view_of(task, network))
                counts = GroundingCounts.of_examples(view)
            view, coverage = counts.view, _coverage(counts, task, network)
        targets = [part.target.head.signature for part in task.parts]
        declarations = tuple(view.declared[s] for s in dict.fromkeys([*network.declared, *targets]))
        rewriter = FlipRules(view, task)
        stored, rules = [], []
        for clause, covered in zip(network.clauses, coverage, strict=True):
            found = (rewriter.of(clause, part) for part in task.parts)
            flips = tuple(None if each is None else tuple(each) for each in found)
            existential = tuple(variable.name for variable in clause.existential)
            stored.append(_Clause(clause.literals, clause.is_hard, existential, flips))
            # "Unlikely that if a then not b" would be a double negative.
            is_denied = clause.weight < 0 and all(literal.negated for literal in clause.literals)
            is_plain = is_denied or not implications
            text = clause_text(clause) if is_plain else implication_text(clause, targets)
            rules.append(_rule(clause, text, flips, covered, task))
        parameters = _Parameters(
            declarations,
            {name: encode(values) for name, values in network.constants.items()},
            tuple(stored),
            protocol or default_protocol(task),
            inference or Options(),
            dict(details or {}),
        )
        return cls(Frame.of(task, _conditions(stored, view)), rules, parameters)

    @property
    def protocol(self) -> Protocol:
        return self._stored.protocol

    @property
    def _counting(self) -> Counting:
        """The strategy that the model was learned with. Its scores are the same by any."""
        chosen = self.provenance.settings.get("counting")
        return chosen if chosen in ("sql", "arrays") else "auto"

    def _place(self, task: Task) -> int:
        for place, target in enumerate(self.frame.targets):
            if target.head.signature == task.target.head.signature:
                return place
        raise RelearnError(f"This model predicts {self.target}, not {task.target.text}.")

    def _in_context(self, task: Task) -> tuple[Task, np.ndarray]:
        """An example that is being explained depends on the others: all of them, and its place."""
        if self._whole is None:
            return task, np.arange(len(task))
        whole = next(part for part in self._whole.parts if part.target == task.target)
        keys = pa.concat_tables([whole.keys, task.keys]).combine_chunks()
        numbers = group_numbers([column.combine_chunks() for column in keys.columns], len(keys))
        return whole, np.flatnonzero(numbers[:-1] == numbers[-1])

    def explain(self, data: TaskSource | AnyTask, *key: Any, as_of: Any = None) -> Explanation:
        """Why the example with this key got its score. `as_of` is as for `predict`."""
        if self.frame.target.forecast or as_of is not None:  # Such examples are never linked.
            return super().explain(data, *key, as_of=as_of)
        aware = copy.copy(self)
        aware._whole = task_of(self, data)
        return explanation(aware, aware._whole, key)

    def _scores(self, task: Task) -> np.ndarray:
        self._place(task)
        if not len(task):
            return np.zeros(0)
        whole, rows = self._in_context(task)
        if self.protocol == "conditional":
            return np.asarray(prediction.given_the_rest(self.network, whole, self._counting)[rows])
        options = self._stored.inference
        return np.asarray(
            prediction.all_at_once(self.network, whole, options, self._counting)[rows]
        )

    def _reasons(self, task: Task) -> list[Reason]:
        place, (whole, rows) = self._place(task), self._in_context(task)
        options = self._stored.inference if self.protocol == "joint" else None
        network = prediction.relevant(self.network, task)
        counts = prediction.flip_counts(network, whole, int(rows[0]), options, self._counting)
        count_of = dict(zip(network.clauses, counts.tolist(), strict=True))
        counter = Counter(task, join_limit=math.inf)
        reasons = []
        for rule, clause, stored in zip(
            self.rules, self.network.clauses, self._stored.clauses, strict=True
        ):
            count = count_of.get(clause, 0.0)
            if abs(count) < 1e-9:
                continue
            # Rows would show labels that the joint protocol hides.
            hides = options and links_atoms(
                network.with_clauses([clause]), [task.target.head.signature]
            )
            flips = () if hides else stored.flips[place] or ()
            evidence = [line for flip in flips for line in evidence_for(flip.clause, counter)]
            reasons.append(
                Reason(
                    rule.rule, rule.description, rule.weight, count, count * rule.weight, evidence
                )
            )
        return reasons

    def _scoring_query(self) -> exp.Query:
        queries = [
            (target, self._query_of(n, target)) for n, target in enumerate(self.frame.targets)
        ]
        return queries[0][1] if len(queries) == 1 else united_query(queries)

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        """The examples whose value matters to the clause, given all the other atoms."""
        all_flips = self._stored.clauses[self.rules.index(rule)].flips
        if None in all_flips:
            return None
        pairs = [(t, f or ()) for t, f in zip(self.frame.targets, all_flips, strict=True)]
        queries = [
            (target, _mattering_query(target, self.frame.vocabulary, flips))
            for target, flips in [pair for pair in pairs if pair[1]] or pairs[:1]
        ]
        return queries[0][1] if len(pairs) == 1 else united_query(queries, values=())

    def _query_of(self, place: int, target: Target) -> exp.Query:
        predicate = target.head.signature
        exclusive = self.network.declared[predicate].exclusive
        weighted = []
        for clause, stored in zip(self.network.clauses, self._stored.clauses, strict=True):
            if not clause.weight:
                continue
            links = links_atoms(self.network.with_clauses([clause]), [predicate])
            if links and self.protocol == "joint":
                raise RelearnError(
                    f"One SELECT cannot infer the atoms of {predicate[0]} together, and "
                    f"{clause_text(clause)} links them. Use predict, or learn with "
                    "--set protocol=conditional to score each atom given all the others."
                )
            flips = stored.flips[place]
            if flips is None or (links and exclusive):
                raise RelearnError(f"{clause_text(clause)} has no form in SQL. Use predict.")
            weighted.append((clause, flips))
        return _conditional_query(target, self.frame.vocabulary, weighted, exclusive)

    def _program_text(self, format: str) -> str:
        return network_text(self.network) if format == "mln" else super()._program_text(format)

    def _effect_text(self, rule: Rule) -> str:
        return "hard" if rule.weight == HARD_WEIGHT else super()._effect_text(rule)

    def _details(self) -> dict[str, Any]:
        return {"protocol": PROTOCOLS[self.protocol], **self._stored.details}

    def _parameters(self) -> dict[str, Any]:
        record: dict[str, Any] = to_record(self._stored)
        return record

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        return cls(frame, rules, from_record(_Parameters, parameters, "parameters"))

    def _check(self) -> None:
        used = [atom for clause in self.network.clauses for atom in clause.atoms]
        for atom in (*used, *(target.head for target in self.frame.targets)):
            if atom.signature not in self.network.declared:
                raise RelearnError(f"{atom.predicate} is not declared")
        if self._stored.inference.method not in METHODS:
            raise RelearnError(f"the inference method {self._stored.inference.method!r} is unknown")
        if self._stored.inference.seed < 0 or (self._stored.inference.samples or 1) < 1:
            raise RelearnError("the seed or the number of samples is negative")
        if any(len(clause.flips) != len(self.frame.targets) for clause in self._stored.clauses):
            raise RelearnError("a clause does not fit the targets")


def default_protocol(task: AnyTask) -> Protocol:
    """A named target's atoms are all unknown when it is predicted."""
    has_target = task.spec.target is not None or not task.spec.options.get("every_predicate")
    return "joint" if has_target else "conditional"


def _conditions(stored: Sequence[_Clause], view: View) -> list[clauses.Condition]:
    """Whatever names a predicate of the source that the model needs."""
    rules = [flip.clause for c in stored for flips in c.flips for flip in flips or ()]
    atoms = [atom for c in stored for atom in c.literals if not atom.is_builtin]
    sources = dict.fromkeys(view.relations[atom.signature].source for atom in atoms)
    named = [Declaration(s.name, ("",) * len(s.arguments)).atom for s in sources if s]
    summaries = (view.relations[atom.signature].summary for atom in atoms)
    named += [literal for summary in summaries if summary for literal in summary.body]
    return [*named, *(condition for rule in rules for condition in rule.body)]


def _coverage(
    counts: GroundingCounts, task: AnyTask, network: Network
) -> list[tuple[int | None, ...]]:
    """The positive and negative examples whose value matters to each clause.

    For several targets, the clause's true and false groundings.
    """
    if isinstance(task, JointTask):
        true = counts.true_groundings(network.clauses)
        false = counts.groundings(network.clauses) - true
        fits = np.maximum(true, false) < 2**63
        return [
            (round(t), round(f)) if ok else (None, None)
            for t, f, ok in zip(true, false, fits, strict=True)
        ]
    predicate = task.target.head.signature
    atoms = counts.coding.atoms(counts.view.declared[predicate].types, counts.view.atoms(task))
    truth = counts.truth(predicate, atoms)
    counts.prefetch_flips(network.clauses, [predicate])
    covered: list[tuple[int | None, ...]] = []
    for clause in network.clauses:
        matters = counts.evaluated(counts.changes(clause, predicate), atoms, truth) != 0
        covered.append(
            tuple(round(task.weights[matters & (task.labels == k)].sum()) for k in (1, 0))
        )
    return covered


def _rule(
    clause: WeightedClause, text: str, flips: Flips, covered: tuple[int | None, ...], task: AnyTask
) -> Rule:
    only = flips[0][0] if len(flips) == 1 and flips[0] and len(flips[0]) == 1 else None
    description = _words(clause, task)
    if flips == ((),) and task.catalog.declarations is None:
        description = f"no bearing on {task.parts[0].target.text}: {description}"
    elif only is not None and task.catalog.declarations is None:
        side = "for" if only.sign * clause.weight >= 0 else "against"
        description = f"{side} {task.parts[0].target.text}: {describe(only.clause, task.parts[0])}"
    weight = HARD_WEIGHT if clause.is_hard else clause.weight
    positives, negatives = covered
    return Rule(text, description, weight, positives, negatives, only and only.clause)


def _words(clause: WeightedClause, task: AnyTask) -> str:
    """A disjunction as an implication: its negated literals are the conditions."""
    inner = set(clause.existential)
    conditions = [x for x in clause.literals if x.negated and inner.isdisjoint(x.variables)]
    heads = [literal for literal in clause.literals if literal not in conditions]
    if not heads:
        targets = {part.target.head.signature for part in task.parts}
        heads = [literal for literal in conditions if literal.signature in targets][:1]
        heads = heads or conditions[-1:]
        conditions.remove(heads[0])
    words = implication_words(heads, [literal.negate() for literal in conditions], task, inner)
    return f"always: {words}" if clause.is_hard else words


def _mattering_query(
    target: Target, vocabulary: Vocabulary, rules: Sequence[FlipRule]
) -> exp.Query:
    """The keys of the examples whose flip count, the signed sum of these rules, is not zero."""
    query = ScoringQuery(target, vocabulary)
    if len(rules) == 1:
        return query.covered(rules[0].clause)
    counts = [sql.coalesce(query.count("rule", rule.clause), sql.value(0)) for rule in rules]
    gained, lost = (
        sql.balanced_sum(
            [count for count, rule in zip(counts, rules, strict=True) if rule.sign == sign]
        )
        for sign in (1, -1)
    )
    return query.where(exp.NEQ(this=gained, expression=lost))


def _conditional_query(
    target: Target,
    vocabulary: Vocabulary,
    clauses: Iterable[tuple[WeightedClause, Sequence[FlipRule]]],
    exclusive: Sequence[int],
) -> exp.Query:
    query = ScoringQuery(target, vocabulary)
    soft: list[Node] = []
    hard: list[Node] = []
    for number, (clause, rules) in enumerate(clauses, 1):
        for sign, rule in rules:
            count = sql.coalesce(query.count(f"rule_{number}", rule), sql.value(0))
            weight = sql.value(float(sign if clause.is_hard else sign * clause.weight))
            term = exp.Mul(this=count, expression=sql.cast(weight, "DOUBLE"))
            (hard if clause.is_hard else soft).append(term)
    total, forced, odds = map(query.column_name, ("total", "forced", "odds"))
    sums = {total: sql.balanced_sum(soft)} | ({forced: sql.balanced_sum(hard)} if hard else {})
    if not exclusive:
        one = sql.cast(sql.value(1), "DOUBLE")
        against = exp.Add(this=one.copy(), expression=safe_exp(exp.Neg(this=sql.column(total))))
        probability: Node = exp.Div(this=one, expression=exp.Paren(this=against), typed=True)
        if hard:
            tests = ((exp.GT, 1), (exp.LT, 0))
            cases = [
                (op(this=sql.column(forced), expression=sql.value(0)), sql.value(p))
                for op, p in tests
            ]
            probability = sql.case(cases, probability)
        return query.select(sums, {"probability": probability})
    inside = {name for position in exclusive for name in target.arguments[position].columns}

    def over_block(function: type[exp.Func], name: str) -> Node:
        keys = [sql.column(key) for key in target.key_columns if key not in inside]
        return exp.Window(this=function(this=sql.column(name)), partition_by=keys or None)

    stages: list[Mapping[str, Node]] = [sums]
    if hard:
        is_allowed = exp.EQ(this=sql.column(forced), expression=over_block(exp.Max, forced))
        stages.append({total: sql.case([(is_allowed, sql.column(total))], sql.value(-1e300))})
    below_best = exp.Sub(this=sql.column(total), expression=over_block(exp.Max, total))
    share = exp.Div(this=sql.column(odds), expression=over_block(exp.Sum, odds), typed=True)
    return query.select(*stages, {odds: safe_exp(below_best)}, {"probability": share})


def database_text(model: Model, task: AnyTask) -> str:
    """The true atoms of the network's predicates. An example without a label is unknown."""
    if not isinstance(model, MLNModel):
        raise RelearnError("Only a Markov logic model has a .db file. Choose another --format.")
    with view_of(task.labelled(), model.network) as view:
        if view.worlds is not None and len(view.worlds) > 1:
            raise RelearnError(
                f"A .db file holds one world, and this would be {len(view.worlds)}. "
                "Choose a fold of one world with --test."
            )
        atoms: list[tuple[clauses.Literal, float | None]] = []
        for signature in view.declared:
            atoms += [(atom, 1.0) for atom in _atoms(signature, view.facts(signature))]
        for part in task.parts:
            unlabelled = part.subset(np.isnan(part.labels))
            atoms += [
                (atom, None) for atom in _atoms(part.target.head.signature, view.atoms(unlabelled))
            ]
    return evidence_text(atoms)


def _atoms(signature: Signature, table: pa.Table) -> list[clauses.Literal]:
    name, arity = signature
    return sorted(
        clauses.Literal(name, tuple(row[f"a{i}"] for i in range(arity)))
        for row in table.to_pylist()
    )
