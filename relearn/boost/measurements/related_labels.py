"""Features from the labels of related training examples.

An example's own label is never among them. That alone would leak it: among the members of one
group, the positives see a slightly lower share of positives than the negatives do. So wherever a
route can return to the example, more positives may only raise the score.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from relearn.boost.factors.columns import MOST_CATEGORIES
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.selection import MOST_CLASSES
from relearn.boost.measurements.features import Feature, FeatureMaker
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.scopes import Attribute, Scope
from relearn.boost.measurements.summaries import spreads
from relearn.boost.measurements.walks import Hop, walk_scope, walks
from relearn.catalog.predicates import Predicate
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_predicate
from relearn.logic.clauses import Aggregate, Clause, Literal
from relearn.logic.terms import Expr, Var
from relearn.task.task import Task

OTHER, LABEL = Var("Other"), Var("Label")
_COMPARISONS = {">": ">", ">=": ">=", "<": "<", "<=": "=<"}
_CLEAR_TREND = 3.0
"""In standard errors."""
_MOST_ROUTES = 30
"""The shortest ways from one example to another. Each costs a few queries."""


def readable_labels(task: Task) -> Predicate | None:
    """The label predicate, unless the examples lie in worlds that are truly apart."""
    predicate = label_predicate(task)
    arity = len(task.target.arguments)
    if predicate is None or arity not in (1, 2):
        return None
    if task.target.world and not _worlds_share_their_facts(task):
        return None
    fits = arity == 1 if predicate.form == "column" else len(predicate.arguments) == arity
    return predicate if fits else None


def _worlds_share_their_facts(task: Task) -> bool:
    """Whether the worlds only divide the examples of one database, each with all of its facts."""
    worlds = len(task.catalog.declarations.worlds) if task.catalog.declarations else 1
    for predicate in (p for p in task.evidence if p.world):
        merged = replace(predicate, world=None, has_repeats=True)
        apart, together = spreads(task.catalog, [(predicate, None), (merged, None)]).values()
        if not predicate.arguments or apart.facts != worlds * together.facts:
            return False
    return True


def label_scopes(graph: Graph, labels: Predicate) -> list[Scope]:
    """The other examples that an example is related to; for a link, the other links of each end."""
    target = graph.task.target
    if len(target.arguments) == 2:
        return [_other_links(graph, labels, end) for end in target.head.variables]
    (example,), own_type = target.head.variables, target.arguments[0].type
    routes = walks(graph, own_type, own_type, 3, coarse=False)
    scopes = []
    for rank, walk in enumerate(itertools.islice(routes, _MOST_ROUTES)):
        # Naming a category is plainer, and lasts longer, than asking what its other members are.
        kinds = {hop.join.predicate.arguments[hop.exit].kind for hop in walk}
        cost = math.log(2 + rank) + (3 if "category" in kinds else 1)
        scope = walk_scope(graph, walk, example, OTHER, cost)
        can_return = len({hop.join.predicate for hop in walk}) < len(walk)
        if graph.has_windows and (dating := graph.dating(labels)) is not None:
            if scope.steps > 1:
                continue  # Running sums need the other examples to be siblings.
            # Only earlier labels can be seen, and the example's own is never one of them.
            clock = Attribute(
                "date",
                (Literal(dating.name, (OTHER, Var(f"When{rank}"))),),
                Var(f"When{rank}"),
                (dating, 1),
            )
            events = walk[-1].join.spread.facts
            scopes.append(replace(scope, labelled=OTHER, clock=clock, events=events))
            continue
        if _is_own_category(graph, walk):
            continue
        body = (*scope.body, Literal("\\=", (OTHER, example)))
        scopes.append(replace(scope, body=body, labelled=OTHER, direction=int(can_return)))
    return scopes


def _is_own_category(graph: Graph, walk: Sequence[Hop]) -> bool:
    """Whether it only leads to the examples with the same value of a category.

    The model can keep each value's effect, and then needs no labelled rows beside the new ones.
    """
    predicate, position = walk[0].join.predicate, walk[0].exit
    if len(walk) != 2 or walk[1].join.predicate != predicate:
        return False
    is_category = predicate.arguments[position].kind == "category"
    values = graph.distinct_values(predicate, position) if is_category else None
    return values is not None and values <= MOST_CATEGORIES


def guarded(scope: Scope, counter: Counter) -> Scope:
    """The scope, with a direction if its route leads any example back to itself.

    A route may return without using any key twice, as through a table with a row for each example.
    So the data is asked.
    """
    if scope.labelled is None or scope.clock or scope.direction:
        return scope
    head = counter.task.target.head
    back = tuple(x.substitute({scope.labelled: head.args[0]}) for x in scope.body[:-1])
    (found,) = counter.counts([Clause(head, back)])
    return replace(scope, direction=1) if found.skipped or len(found.rows) else scope


def _other_links(graph: Graph, labels: Predicate, far: Var) -> Scope:
    head = graph.task.target.head
    link = Literal(labels.name, head.args).substitute({far: OTHER})
    (near,) = (variable for variable in head.variables if variable is not far)
    body = link, Literal("\\=", (OTHER, far))
    return Scope(body, (), (), frozenset(), near, steps=1, cost=1.0, direction=1)


def label_features(task: Task, labels: Predicate, scope: Scope) -> Iterator[Feature]:
    """What the labels of a scope's other examples are."""

    def feature(aggregate: Aggregate, sign: int = 1, output: int | None = None) -> Feature:
        return Feature(
            aggregate, scope, scope.cost + 1, direction=sign * scope.direction, output=output
        )

    if labels.form != "column":
        is_true = (Literal(labels.name, (OTHER,)),)
        yield feature(Aggregate("count", scope.body + is_true))
        yield feature(Aggregate("share", scope.body, part=is_true))
        return
    body = (*scope.body, Literal(labels.name, (OTHER, LABEL)))
    if task.target.kind == "numeric":
        yield from (feature(Aggregate(name, body, LABEL)) for name in ("mean", "min", "max"))
        return
    for output, test in label_tests(task):
        yield feature(Aggregate("share", body, part=(test,)), output=output)
        yield feature(Aggregate("count", (*body, test)), output=output)
        if task.target.kind == "binary" and not scope.clock:
            yield feature(Aggregate("count", (*body, test.negate())), sign=-1)


def shows_a_trend(feature: Feature, values: np.ndarray, outcome: Outcome) -> bool:
    """Whether the labels clearly rise with a feature that rests on labels, over all its range.

    Examples of one group are each other's evidence, so a threshold that luckily parts the groups
    looks as good on a held-out fifth as on the rest. A rank correlation has no threshold to be
    lucky with; the mutual evidence only doubles its variance.
    """
    known = ~np.isnan(values)
    if np.count_nonzero(known) < 2:
        return False
    _, places, repeats = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks = (np.cumsum(repeats) - repeats / 2)[places]
    labels = outcome.labels[known]
    labels = labels if feature.output is None else (labels == feature.output).astype(float)
    spread = ranks.std() * labels.std() * math.sqrt(2 * len(ranks))
    return bool(feature.direction * (ranks - ranks.mean()) @ labels > _CLEAR_TREND * spread > 0)


def label_tests(task: Task) -> list[tuple[int | None, Literal]]:
    """Each output, with the test that the label counts for it."""
    target = task.target
    if target.kind == "classes":
        commonest = np.argsort(-np.bincount(task.labels.astype(int)), kind="stable")[:MOST_CLASSES]
        return [(k, Literal("=", (LABEL, target.classes[k]))) for k in commonest.tolist()]
    operator, values = "=", target.positive_values
    if not values:
        labelling = task.spec.options["resolved"]["labelling"]
        operator, values = labelling["operator"], tuple(labelling["values"])
    if operator in _COMPARISONS:
        return [(None, Literal(_COMPARISONS[operator], (LABEL, values[0])))]
    if len(values) == 1:
        return [(None, Literal("=", (LABEL, values[0]), operator != "="))]
    return [(None, Literal("member", (LABEL, Expr("list", values)), operator != "="))]


def narrower_scopes(maker: FeatureMaker, scope: Scope) -> Iterator[Scope]:
    """The related examples along one kind of link, or of late."""
    detailed = replace(scope, is_brief=False)
    maker.prepare([detailed])
    for attribute in scope.attributes[:8]:
        if (
            attribute.kind == "category"
            and len(values := maker.categories.values(attribute, 7)) < 7
        ):
            for value in values:
                test = Literal("=", (*filter(None, [attribute.variable]), value))
                yield scope.filtered((*attribute.chain, test), attribute, scope.cost + 2)
