"""The pseudo-likelihood of a network: each atom, or block, given all the others.

The strength of its Gaussian prior can be chosen by cross-validation inside the training data.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.learning.ties import exceeds
from relearn.logic.clauses import Signature
from relearn.logic.markov import Network, WeightedClause
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms, located
from relearn.mln.data.view import View
from relearn.mln.weights.flip_patterns import (
    FlipPatterns,
    Measure,
    Rows,
    blocks_around,
    has_quantified,
    log_softmax,
)
from relearn.mln.weights.minimize_loss import FlipObjective, lbfgs, newton
from relearn.mln.weights.stored_patterns import stored_rows
from relearn.runtime import progress, should_stop, warn
from relearn.task.task import AnyTask, Task

DEFAULT_L2 = 1 / 100**2
"""A Gaussian prior of deviation 100, as in Alchemy."""

Scope: TypeAlias = Mapping[Signature, Atoms | None]
"""The predicates whose atoms are scored: these atoms, or for None the whole closed world."""
_FOLDS = 5
"""The customary number. Each costs one fit for every strength that is tried."""
_STRENGTHS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
"""Multiples of the weakest prior. Held-out loss is flat near its best, so these steps will do."""
_TOLERANCE = 1e-5
"""These fits only rank the strengths, so they need not converge further."""


class WeightFit(NamedTuple):
    """`objective` is what was minimised: the negative log-likelihood plus the prior's terms."""

    network: Network
    objective: float
    converged: bool = True


@dataclass(frozen=True, eq=False)
class PseudoLikelihood:
    """The counts of a list of clauses. Adding or removing a clause shares all the other counts."""

    clauses: tuple[WeightedClause, ...]
    tables: Mapping[Signature, tuple[FlipPatterns, np.ndarray]]
    """Each predicate's patterns, and the places of their columns in `clauses`."""

    @classmethod
    def of(cls, counts: GroundingCounts, scope: Scope, measure: Measure) -> PseudoLikelihood:
        nowhere = np.zeros(0, dtype=np.int64)
        return cls((), {p: (FlipPatterns.of(counts, p, scope[p], measure), nowhere) for p in scope})

    def plus(self, clauses: Iterable[WeightedClause]) -> PseudoLikelihood:
        every = (*self.clauses, *clauses)
        added: dict[Signature, list[int]] = {}
        for place in range(len(self.clauses), len(every)):
            for predicate in _predicates(every[place]):
                if predicate in self.tables:
                    added.setdefault(predicate, []).append(place)
        tables = dict(self.tables)
        for done, (predicate, new) in enumerate(added.items()):
            if len(new) > 1:
                progress("Counting groundings", done, len(added))
            patterns, places = tables[predicate]
            tables[predicate] = patterns.plus([every[p] for p in new]), np.append(places, new)
        return PseudoLikelihood(every, tables)

    def without(self, place: int) -> PseudoLikelihood:
        tables = {}
        for predicate, (patterns, places) in self.tables.items():
            if place in places:
                patterns = patterns.without(places.tolist().index(place))
            kept = places[places != place]
            tables[predicate] = patterns, np.where(kept > place, kept - 1, kept)
        return PseudoLikelihood(self.clauses[:place] + self.clauses[place + 1 :], tables)

    def loss(self, predicate: Signature, weights: np.ndarray) -> float:
        """One predicate's negative log-likelihood under these weights of the clauses."""
        patterns, places = self.tables[predicate]
        return patterns.rows.loss(patterns.rows.flips @ weights[places])[0]

    def objective(self, l2: float, l1: float = 0.0) -> FlipObjective:
        parts = [(patterns.rows, places) for patterns, places in self.tables.values()]
        return FlipObjective(parts, l2, l1)


def example_atoms(counts: GroundingCounts, task: Task) -> Atoms:
    """A task's labelled examples, each standing for its weight."""
    labelled = task.labelled()
    types = counts.view.declared[task.target.head.signature].types
    atoms = counts.coding.atoms(types, counts.view.atoms(labelled))
    return replace(atoms, multiplicity=np.asarray(labelled.weights, dtype=float))


def generative_scope(counts: GroundingCounts, task: AnyTask | None) -> Scope:
    """Every predicate's closed world, but only the examples of a target that is partly hidden.

    A foreign key is given, not modelled.
    """
    relations = counts.view.relations
    scope: dict[Signature, Atoms | None] = {
        predicate: None for predicate in relations if not relations[predicate].is_foreign_key
    }
    for part in task.parts if task else ():
        if not is_closed_world(part):
            scope[part.target.head.signature] = example_atoms(counts, part)
    return scope


def is_closed_world(task: Task) -> bool:
    """Whether every atom of the target, in the task's worlds, is a labelled example."""
    declarations, world = task.catalog.declarations, task.target.world
    if not declarations or not (declarations.closed_world or declarations.format == "alchemy"):
        return False
    examples = task.examples.keys
    if world is not None:
        examples = examples.filter(pc.is_in(examples[world], pa.array(task.worlds)))
    return len(task.labelled()) == len(examples)


def fit_generative(
    view: View,
    network: Network,
    *,
    method: Measure = "wpll",
    l1: float = 0.0,
    l2: float = DEFAULT_L2,
    task: AnyTask | None = None,
    counts: GroundingCounts | None = None,
) -> WeightFit:
    """The weights that maximise the pseudo-likelihood; `wpll` weighs all predicates alike."""
    counts = counts or GroundingCounts(view)
    parts, listed = [], []
    whole: list[str] = []
    for predicate, atoms in generative_scope(counts, task).items():
        places = [n for n, c in enumerate(network.clauses) if predicate in _predicates(c)]
        own = [network.clauses[place] for place in places]
        rows = stored_rows(counts, predicate, own, method) if atoms is None else None
        if rows is None:
            listed.append(predicate)
            whole += view.declared[predicate].types if atoms is None else ()
        else:
            parts.append((rows, np.array(places, dtype=np.int64)))
    counts = counts.including(dict.fromkeys(whole))
    scope = {p: atoms for p, atoms in generative_scope(counts, task).items() if p in listed}
    parts += PseudoLikelihood.of(counts, scope, method).plus(network.clauses).objective(l2).parts
    return _fitted(FlipObjective(parts, l2, l1), network)


def fit_conditional(
    view: View,
    network: Network,
    task: AnyTask,
    *,
    l1: float = 0.0,
    l2: float = DEFAULT_L2,
    counts: GroundingCounts | None = None,
) -> WeightFit:
    """The weights that best predict each example from all other atoms.

    When no clause has two query atoms, that is the exact conditional likelihood.
    """
    counts = counts or GroundingCounts.of_examples(view)
    scope = {part.target.head.signature: example_atoms(counts, part) for part in task.parts}
    likelihood = PseudoLikelihood.of(counts, scope, "pll").plus(network.clauses)
    return _fitted(likelihood.objective(l2, l1), network)


def _predicates(clause: WeightedClause) -> dict[Signature, None]:
    return dict.fromkeys(literal.signature for literal in clause.literals)


def _fitted(objective: FlipObjective, network: Network) -> WeightFit:
    progress("Learning weights")
    start = np.zeros(len(network.clauses))
    if not network.clauses:
        return WeightFit(network, objective.smooth(start)[0])
    weights, value, converged = lbfgs(objective, start)
    if not converged and not should_stop():
        warn("The weights did not converge. A stronger prior, such as --set l2=0.01, will help.")
    return WeightFit(network.with_weights(weights), value, converged)


def conditional_probabilities(
    counts: GroundingCounts, network: Network, predicate: Signature | str, atoms: pa.Table
) -> np.ndarray:
    """The probability of each atom given all the others; in a block, given all other blocks."""
    predicate = counts.signature(predicate)
    declaration = counts.view.declared[predicate]
    coded = counts.coding.atoms(declaration.types, atoms)
    clauses = [
        clause
        for clause in network.clauses
        if clause.weight and any(literal.signature == predicate for literal in clause.literals)
    ]
    if not declaration.exclusive or has_quantified(clauses, predicate):
        truth = counts.truth(predicate, coded)
        counts.prefetch_flips(clauses, [predicate])
        flips = (counts.evaluated(counts.changes(c, predicate), coded, truth) for c in clauses)
        soft, hard = _scores(clauses, flips, len(coded))
        return np.where(hard == 0, np.exp(-np.logaddexp(0, -soft)), hard > 0)
    members, blocks = blocks_around(coded, declaration.exclusive)
    choices = (counts.evaluated(counts.choices(c, predicate), members) for c in clauses)
    soft, hard = _scores(clauses, choices, len(members))
    most = np.full(len(members), -np.inf)
    np.maximum.at(most, blocks, hard)
    logs = log_softmax(np.where(hard == most[blocks], soft, -np.inf), blocks)
    order = np.argsort(members.keys())
    return np.exp(logs[order[located(members.keys()[order], coded.keys())[0]]])


def _scores(
    clauses: Sequence[WeightedClause], columns: Iterable[np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the soft clauses' counts, and the plain sum of the hard ones'."""
    soft, hard = np.zeros(size), np.zeros(size)
    for clause, column in zip(clauses, columns, strict=True):
        if clause.is_hard:
            hard += column
        else:
            soft += clause.weight * column
    return soft, hard


def chosen_l2(
    likelihood: PseudoLikelihood, weights: np.ndarray, weakest: float, fixed: Sequence[int] = ()
) -> float:
    """The prior with the least held-out loss, sought from the weakest upwards.

    The folds are the worlds, if there are several, since a new world is what a model will meet.
    """
    parts = [(patterns, places) for patterns, places in likelihood.tables.values()]
    worlds = parts[0][0].counts.coding.world_count
    count = min(worlds, _FOLDS) if worlds > 1 else _FOLDS
    split = [(_fold_rows(patterns, count), places) for patterns, places in parts]
    starts = [weights] * count
    chosen, least = weakest, math.inf
    for l2 in (weakest, *(round(weakest * strength, 12) for strength in _STRENGTHS)):
        loss = 0.0
        for fold in range(count):
            if should_stop():
                return chosen
            rest = FlipObjective([(folds[fold][0], places) for folds, places in split], l2)
            starts[fold] = newton(rest, starts[fold], tolerance=_TOLERANCE, fixed=fixed).weights
            held_out = FlipObjective([(folds[fold][1], places) for folds, places in split], 0.0)
            loss += held_out.smooth(starts[fold])[0]
        if not exceeds(least, loss):
            break
        chosen, least = l2, loss
    return chosen


def _fold_rows(patterns: FlipPatterns, count: int) -> list[tuple[Rows, Rows]]:
    """For each fold, the rows of the other folds and its own."""
    atoms, rows = patterns.atoms, patterns.all_rows
    if atoms.coding.world_count > 1:
        folds = atoms.worlds % count
    else:
        # Drawn, since atoms lie in a grid, whose columns a regular pattern would follow.
        units = patterns.row_of_atom if rows.blocks is None else rows.blocks
        folds = np.random.default_rng(0).integers(count, size=len(units))
        folds = folds if rows.blocks is None else folds[units]
    shares = (folds == fold for fold in range(count))
    if atoms.generic is not None and atoms.coding.world_count == 1:
        shares = (np.where(atoms.generic, 1 / count, share) for share in shares)
    found = []
    for share in shares:
        own = np.bincount(
            patterns.row_of_atom, patterns.sample_weights * share, len(rows.sample_weights)
        )
        found.append((patterns.weighted(rows.sample_weights - own), patterns.weighted(own)))
    return found
