"""The model of a knowledge graph: for each relation, a scorecard whose factors are rules."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.catalog.records import from_record, to_record
from relearn.engine.links.graph import DECIMALS
from relearn.engine.links.patterns import (
    Degree,
    RuleSum,
    TripleMeasure,
    WeightedRule,
    X,
    Y,
    amounts_at,
)
from relearn.engine.links.steps import col
from relearn.engine.links.triples import Queries, TripleGraph, TripleStep, is_among
from relearn.errors import RelearnError, nearest, some
from relearn.formats.triples import COLUMNS
from relearn.logic.printing import clause_text
from relearn.metrics import Outcome
from relearn.metrics.ranking import USUAL_TOP
from relearn.models.explanation import Explanation
from relearn.models.factors import Factor, Summary
from relearn.models.figures_text import effect_text, percent_text
from relearn.models.filtered_ranks import filtered_ranks, true_triples
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.links.graph_rules import (
    LINKED,
    GraphQuery,
    LearnedRelation,
    SqlRule,
    as_factor,
    atom_words,
    with_different_variables,
)
from relearn.models.ranked_links import ranked_lists
from relearn.models.reasons import best_reasons, reason_names, with_reason_columns
from relearn.models.rules import Reason, Rule
from relearn.models.scorecard import Scorecard
from relearn.models.scorer import TaskSource
from relearn.models.scoring import best_rows, task_to_score
from relearn.runtime import progress, warn
from relearn.task.facts.graph import (
    Triples,
    example_triples,
    is_graph,
    is_of_triples,
    known_triples,
)
from relearn.task.task import AnyTask, Task

_FEW_ENTITIES = 500
"""Up to so many, every entity is a candidate, and not only those that a rule leads to."""
_TRAINING_TRIPLES = 8_000
"""Figures on the triples that were learned from are only a check, and take about so many."""
_WRONG_OBJECTS = 20
"""For the areas under curves, so many random objects stand for all of a subject's wrong ones."""
_WAYS_SHOWN = 3
_RULES_SHOWN, _RULES_OF_A_RELATION_SHOWN = 60, 3
"""Of a model with more rules than fit a few screens, each relation's first few are printed."""


@dataclass(frozen=True)
class RelationPart:
    """A relation's share of the model: the next so many `rules`."""

    name: str
    triples: int
    intercept: float
    rules: int


class GraphModel(Scorecard):
    """A triple's log-odds are its relation's intercept, plus the effect of each of its rules.

    `measures` has one for each rule, and each rule is a factor. `stored` is the schema, the table
    and the columns that the SQL reads.
    """

    kind = "graph"

    def __init__(
        self,
        frame: Frame,
        rules: Iterable[Rule],
        factors: Iterable[Factor],
        summary: Summary,
        measures: Iterable[TripleMeasure],
        parts: Iterable[RelationPart],
        stored: Iterable[str | None],
        is_exhaustive: bool,
    ) -> None:
        super().__init__(frame, rules)
        self._factors, self.summary, self.measures = tuple(factors), summary, tuple(measures)
        self.parts = {part.name: part for part in parts}
        self.stored, self.is_exhaustive = tuple(stored), is_exhaustive

    @classmethod
    def of(cls, task: Task, graph: TripleGraph, relations: Sequence[LearnedRelation]) -> Self:
        assert task.catalog.declarations is not None
        fitted = [(relation.name, each) for relation in relations for each in relation.rules]
        whole = sum(each.clarity for _, each in fitted)
        made = [
            as_factor(name, each, position, each.clarity / whole, graph.size)
            for position, (name, each) in enumerate(fitted, 1)
        ]
        rules, factors = [rule for rule, _ in made], [factor for _, factor in made]
        rate = sum(relation.triples for relation in relations) / len(relations) / graph.size**2
        return cls(
            Frame.of(
                task,
                (x for rule in rules if rule.clause for x in (rule.clause.head, *rule.clause.body)),
            ),
            rules,
            factors,
            Summary("Which triples belong in the graph?", (rate,), examples="pairs"),
            (each.rule.measure for _, each in fitted),
            (RelationPart(r.name, r.triples, r.intercept, len(r.rules)) for r in relations),
            task.catalog.declarations.extras["stored"],
            graph.size <= _FEW_ENTITIES,
        )

    @cached_property
    def _positions(self) -> dict[str, range]:
        """For each relation, those of its rules, from 0."""
        ends = np.cumsum([part.rules for part in self.parts.values()]).tolist()
        return {
            p.name: range(end - p.rules, end)
            for p, end in zip(self.parts.values(), ends, strict=True)
        }

    @cached_property
    def _owners(self) -> dict[Rule, tuple[str, int]]:
        return {self.rules[n]: (name, n) for name, own in self._positions.items() for n in own}

    def _weighted(self, relation: str) -> list[WeightedRule]:
        return [
            WeightedRule(
                self.measures[n], self.rules[n].weight, (self._levels[n][1].slope or (0, 1))[1]
            )
            for n in self._positions.get(relation, ())
        ]

    # Scores.

    def _graph(self, task: Task) -> TripleGraph:
        if not is_graph(task.catalog):
            raise RelearnError("This model is of a knowledge graph. Give it a source of triples.")
        triples = Triples.of(task.catalog)
        read = {step.relation for m in self.measures for _, step, _ in m.pattern.atoms()}
        if lacking := sorted(
            name for name in read if name and name not in triples.relation_numbers
        ):
            warn(f"The graph has no {some(lacking)}, so the rules that read those never hold.")
        return TripleGraph(triples, known_triples(task, task.known))

    def _intercept(self, relation: str) -> float:
        """Of a relation that training never saw, nothing is known but the usual rate."""
        if relation in self.parts:
            return self.parts[relation].intercept
        warn(f"Training had no triple of {relation}, so all its pairs get the same score.")
        return float(np.log(self.summary.base_rates[0]))

    def _amounts(self, graph: TripleGraph, relation: str, pairs: np.ndarray) -> np.ndarray:
        """For each of a relation's rules and each of these pairs, its count or its weight."""
        rules = self._weighted(relation)
        amounts = np.zeros((len(rules), len(pairs)))
        # One walk from a subject serves a row of its objects, as many as most subjects have.
        order, width = np.argsort(pairs[:, 0], kind="stable"), 1 + _WRONG_OBJECTS
        subjects = pairs[order, 0]
        columns = (np.arange(len(order)) - np.searchsorted(subjects, subjects)) % width
        rows = np.cumsum(columns == 0) - 1
        queries = Queries.of(graph, TripleStep(relation), subjects[columns == 0])
        ends = np.zeros((len(queries.starts), width), dtype=np.int64)
        ends[rows, columns] = pairs[order, 1]
        for found, (measure, *_) in zip(amounts, rules, strict=True):
            both = amounts_at(measure.pattern, queries, ends)
            assert both is not None
            found[order] = both[int(measure.form == "weight"), rows, columns]
        return amounts

    def _effects(self, relation: str, amounts: np.ndarray) -> np.ndarray:
        effects = [
            self._effect_of(self._factors[n], self.measures[n].values(row))
            for n, row in zip(self._positions.get(relation, ()), amounts, strict=True)
        ]
        return np.reshape(effects, amounts.shape)

    def _by_relation(
        self, graph: TripleGraph, rows: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each relation, its positions among some triples, and what each of its rules adds."""
        for name, number in graph.triples.relation_numbers.items():
            if len(own := np.flatnonzero(rows[:, 1] == number)):
                yield name, own, self._effects(name, self._amounts(graph, name, rows[own, ::2]))

    def _chances(self, graph: TripleGraph, rows: np.ndarray) -> np.ndarray:
        totals = np.zeros(len(rows))
        for name, own, effects in self._by_relation(graph, rows):
            totals[own] = self._intercept(name) + effects.sum(axis=0)
        return expected(totals.round(DECIMALS), "binary")

    def _scores(self, task: Task) -> np.ndarray:
        return self._chances(self._graph(task), example_triples(task))

    def _outcome(self, task: Task, effort: float) -> Outcome:
        graph = self._graph(task)
        triples, names = graph.triples, list(graph.triples.relation_numbers)
        is_held_out = task.known is not None and not np.isin(task.rows, task.known.rows).all()
        true = true_triples(task, np.inf if is_held_out else effort * _TRAINING_TRIPLES)

        def tables(
            relation: int, backward: bool, starts: np.ndarray, answers: np.ndarray
        ) -> Iterator[tuple[slice, np.ndarray]]:
            queries = Queries(graph, TripleStep(names[relation], backward), starts, answers)
            is_known = graph.has_edge(queries.step, starts, answers)
            queries = Queries(graph, queries.step, starts, np.where(is_known, answers, -1))
            return RuleSum(self._weighted(names[relation]), queries).tables()

        ranks = filtered_ranks(triples, true, tables)
        if not is_of_triples(task):
            scores = self._chances(graph, example_triples(task))
            lists = ranked_lists(self, task, scores, effort)
            return Outcome("binary", task.labels, scores, task.weights, lists, ranks)
        wrong = np.repeat(true, _WRONG_OBJECTS, axis=0)
        wrong[:, 2] = np.random.default_rng(0).integers(graph.size, size=len(wrong))
        rows = np.vstack([true, wrong[~triples.among(wrong, triples.rows)]])
        labels = np.arange(len(rows)) < len(true)
        weights = np.where(labels, 1, graph.size / _WRONG_OBJECTS) * len(task) / len(true)
        return Outcome(
            "binary", labels.astype(float), self._chances(graph, rows), weights, None, ranks
        )

    # Suggestions.

    def _best(
        self, graph: TripleGraph, relation: str, top: int, new: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some subjects at a time: their best triples, and the totals of those."""
        number, size = graph.triples.relation_numbers[relation], graph.size
        rules = RuleSum(
            self._weighted(relation), Queries.of(graph, TripleStep(relation), np.arange(size))
        )
        own = graph.known[graph.known[:, 1] == number]
        every = (
            (*np.divmod(rows.start * size + np.arange(totals.size), size), totals.ravel())
            for rows, totals in rules.tables()
        )
        for subjects, objects, totals in every if self.is_exhaustive else rules.suggested():
            kept = np.arange(len(totals))
            if new:
                kept = kept[~is_among(subjects * size + objects, own[:, 0] * size + own[:, 2])]
            totals = (totals + self._intercept(relation)).round(DECIMALS)
            kept = kept[best_rows(subjects[kept], totals[kept], top)]
            yield (
                np.column_stack([subjects[kept], np.full(len(kept), number), objects[kept]]),
                totals[kept],
            )

    def _recommended(self, task: Task, top: int | None, reasons: int, new: bool) -> pa.Table:
        graph = self._graph(task)
        is_fold = len(task) < len(task.examples)
        if top is None and (is_fold or not new):  # Then the triples to score are the examples.
            rows = example_triples(task)
            rows = rows[~graph.triples.among(rows, graph.known)] if new else rows
            chances = self._chances(graph, rows)
        else:
            if top is None:
                warn(f"These are each subject's best {USUAL_TOP} objects. --top changes how many.")
            rows, chances = self._suggestions(graph, top or USUAL_TOP, new)
            if is_fold:  # Only what the fold asks: its subjects, each with its relations.
                asked = example_triples(task.subset(task.labels == 1))
                kept = graph.triples.among(rows * [1, 1, 0], asked * [1, 1, 0])
                rows, chances = rows[kept], chances[kept]
        table = graph.triples.named(rows).append_column("probability", pa.array(chances))
        words = np.full((len(rows), reasons), None, dtype=object)
        for name, own, effects in self._by_relation(graph, rows) if reasons else ():
            said = np.array(
                [self.rules[n].description for n in self._positions.get(name, ())], object
            )
            words[own] = best_reasons(effects.T, np.tile(said, (len(own), 1)), reasons)
        return with_reason_columns(table, reason_names(reasons, task.target), words)

    def _suggestions(
        self, graph: TripleGraph, top: int, new: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        names = [name for name in self.parts if name in graph.triples.relation_numbers]
        found = [(np.zeros((0, len(COLUMNS)), dtype=np.int64), np.zeros(0))]
        for done, name in enumerate(names):
            progress("Ranking", done, len(names))
            found += self._best(graph, name, top, new)
        rows, totals = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(rows[:, 0], kind="stable")
        return rows[order], expected(totals[order], "binary")

    # Reasons.

    def _reasons(self, task: Task) -> list[Reason]:
        return list(self._explained(self._graph(task), example_triples(task)[0]).rules)

    def _explanation(
        self, data: TaskSource | AnyTask, key: Sequence[Any], as_of: Any
    ) -> Explanation:
        key = list(map(str, key[0] if len(key) == 1 and isinstance(key[0], tuple | list) else key))
        graph = self._graph(task_to_score(self, data, as_of).parts[0])
        if len(key) == 2 and len(self.parts) == 1:
            key.insert(1, *self.parts)
        if len(key) != len(COLUMNS):
            raise RelearnError("Give a subject, a relation and an object, in that order.")
        learned = {n: k for n, k in graph.triples.relation_numbers.items() if n in self.parts}
        known = graph.entity_numbers, learned, graph.entity_numbers
        for role, name, numbers in zip(COLUMNS, key, known, strict=True):
            if name not in numbers:
                raise RelearnError(f"No {role} {name!r} is known. {nearest(name, numbers)}")
        return self._explained(
            graph, np.array([n[name] for n, name in zip(known, key, strict=True)])
        )

    def _explained(self, graph: TripleGraph, triple: np.ndarray) -> Explanation:
        (key,) = (tuple(row.values()) for row in graph.triples.named(triple[None]).to_pylist())
        amounts = self._amounts(graph, key[1], triple[None, ::2])
        effects, reasons = self._effects(key[1], amounts)[:, 0].tolist(), []
        for n, amount, effect in zip(self._positions[key[1]], amounts[:, 0], effects, strict=True):
            if amount:
                rule, pattern = self.rules[n], self.measures[n].pattern
                ways = pattern.groundings(graph, key[1], *triple[::2])
                atoms = pattern.atoms()
                inner = [v for v in dict.fromkeys(end for *_, end in atoms) if v not in (X, Y)]
                lines = []
                for way in ways[:_WAYS_SHOWN] if atoms else ():
                    names = {X: key[0], Y: key[2]} | {
                        v: graph.names[e] for v, e in zip(inner, way, strict=False)
                    }
                    lines.append("; ".join(atom_words(atom, names) for atom in atoms))
                if len(ways) > _WAYS_SHOWN:
                    lines.append(f"and {len(ways) - _WAYS_SHOWN:,} more")
                reasons.append(
                    Reason(rule.rule, rule.description, rule.weight, len(ways), effect, lines)
                )
        intercept = self._intercept(key[1])
        chance = float(expected(np.round(intercept + sum(effects), DECIMALS), "binary"))
        reasons.sort(key=lambda reason: -abs(reason.contribution))
        return Explanation(key, chance, tuple(reasons), details={"intercept": intercept})

    # Words.

    def _effect_text(self, rule: Rule) -> str:
        is_counted = self.measures[self._owners[rule][1]].form != "any"
        return effect_text(rule.weight, "odds") + (" per doubling" if is_counted else "")

    def _rule_details(self, rule: Rule) -> dict[str, Any]:
        relation, position = self._owners[rule]
        confidence = self._levels[position][1].observed
        return {"relation": relation, "support": rule.positives, "confidence": confidence}

    def _figures_text(self, position: int) -> str:
        rule, confidence = self.rules[position], self._levels[position][1].observed or 0
        return f"support {rule.positives:,}, confidence {percent_text(confidence)}"

    def _listing(self, *, clauses: bool = False) -> list[str]:
        is_cut = len(self.rules) > _RULES_SHOWN and len(self.parts) > 1 and not clauses
        lines = []
        for name, own in self._positions.items():
            lines.append(f"{name}   rules: {len(own):,}   triples: {self.parts[name].triples:,}")
            for n in own[:_RULES_OF_A_RELATION_SHOWN] if is_cut else own:
                rule = self.rules[n]
                lines.append(f"{n + 1:>5}. {rule.description}")
                lines.append(f"       {self._effect_text(rule)}; {self._figures_text(n)}")
                lines += [f"       {rule.rule}"] if clauses else []
        if is_cut:
            lines.append(
                f"These are each relation's first {_RULES_OF_A_RELATION_SHOWN} rules. For all, use "
                "--clauses, or export --format prolog."
            )
        return lines

    def _program_text(self, format: str) -> str:
        if format != "prolog":
            return super()._program_text(format)
        lines = [f"% Weights add to the log-odds. {LINKED}/2 is any other triple, either way."]
        for n, (rule, (pattern, form, unit)) in enumerate(
            zip(self.rules, self.measures, strict=True)
        ):
            assert rule.clause is not None
            each = "" if form == "any" else f" times log2(1 + {form} / {unit:g})"
            lines.append(f"% weight {rule.weight:.4g}{each}; {self._figures_text(n)}")
            is_loose = isinstance(pattern, Degree)
            lines.append(
                rule.rule if is_loose else clause_text(with_different_variables(rule.clause))
            )
        return "\n".join(lines) + "\n"

    # SQL.

    def _query(self) -> GraphQuery:
        return GraphQuery(self.stored, self.frame.spec.options.get("excluded", ()))

    def _ranking_query(
        self, top: int | None, reasons: int, new: bool, shelf: exp.Select | None = None
    ) -> exp.Query:
        if reasons:
            return self._query_with_reasons(reasons)
        relations = {
            name: (
                self.parts[name].intercept,
                [
                    SqlRule(rule, self._effect_sql(self._factors[n], col("value")))
                    for n, rule in zip(own, self._weighted(name), strict=True)
                ],
            )
            for name, own in self._positions.items()
        }
        query = self._query().best(relations, top or USUAL_TOP, new=new, every=self.is_exhaustive)
        if query is None:
            raise RelearnError("No rule of this model suggests a triple, so there is no query.")
        return query

    def _scoring_query(self) -> exp.Query:
        return self._ranking_query(None, 0, False)

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        """A degree holds for an entity with nearly every other, which is too much to list."""
        relation, position = self._owners[rule]
        pattern = self.measures[position].pattern
        return None if isinstance(pattern, Degree) else self._query().covered(relation, pattern)

    # The file.

    def _parameters(self) -> dict[str, Any]:
        return {
            "factors": to_record(self._factors),
            "summary": to_record(self.summary),
            "patterns": [measure.record() for measure in self.measures],
            "relations": to_record(list(self.parts.values())),
            "stored": list(self.stored),
            "is_exhaustive": self.is_exhaustive,
        }

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        hints = {
            "relations": tuple[RelationPart, ...],
            "stored": tuple[str | None, str, str, str, str],
            "is_exhaustive": bool,
        }
        others = (from_record(hint, parameters[name], name) for name, hint in hints.items())
        measures = map(TripleMeasure.recorded, parameters["patterns"])
        return cls(frame, rules, *cls._recorded(parameters), measures, *others)

    def _check(self) -> None:
        super()._check()
        counted = sum(part.rules for part in self.parts.values())
        if not counted == len(self.rules) == len(self.measures) == len(self._factors):
            raise RelearnError("its relations and patterns do not match its rules")
