"""One predicate's atoms as rows of flip counts, and the loss of those rows under some weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.counting.array_products import MAX_CELLS
from relearn.mln.counting.closed_world import closed_world, refined
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.runtime import warn

Measure: TypeAlias = Literal["pll", "wpll", "cll"]
"""In `pll` each atom counts 1. In `wpll` a predicate's atoms in one world count 1 together. In
`cll` all atoms count alike, and as much in all as in `wpll`."""


def divisors(atoms: Atoms, variables: np.ndarray, measure: Measure) -> np.ndarray | float:
    """What a measure divides each row by, given how many random variables each stands for."""
    if measure == "wpll":
        return np.bincount(atoms.worlds, variables)[atoms.worlds]
    return 1.0 if measure == "pll" else float(variables.sum()) / atoms.coding.world_count


class Rows(NamedTuple):
    """Random variables with their observed values. `sample_weights` are their shares of the loss.

    A row is a true-or-false variable or, with `blocks`, one value of the variable that it numbers.
    """

    flips: np.ndarray
    truth: np.ndarray
    sample_weights: np.ndarray
    blocks: np.ndarray | None = None

    def loss(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-probability of what was observed, and each row's probability."""
        if self.blocks is not None:
            logs = log_softmax(scores, self.blocks)
            return -float(self.sample_weights @ (logs * self.truth)), np.exp(logs)
        softplus = np.logaddexp(0, scores)
        return float(self.sample_weights @ (softplus - self.truth * scores)), np.exp(
            scores - softplus
        )

    def gradient(self, probabilities: np.ndarray) -> np.ndarray:
        return (self.sample_weights * (probabilities - self.truth)) @ self.flips

    def hessian(self, probabilities: np.ndarray) -> np.ndarray:
        if self.blocks is None:
            return (
                self.flips.T * (self.sample_weights * probabilities * (1 - probabilities))
            ) @ self.flips
        starts = np.flatnonzero(np.diff(self.blocks, prepend=-1))
        means = np.add.reduceat(self.flips * probabilities[:, None], starts)
        centred = self.flips - np.repeat(means, np.diff(starts, append=len(self.blocks)), axis=0)
        return (centred.T * (self.sample_weights * probabilities)) @ centred


def undecided(rows: Rows, is_hard: Sequence[bool]) -> Rows:
    """The rows without those that the hard clauses decide. Their columns are then 0."""
    hard = np.array(is_hard, dtype=bool)
    if not hard.any():
        return rows
    if rows.blocks is None:
        free = ~rows.flips[:, hard].any(axis=1)
        return Rows(rows.flips[free], rows.truth[free], rows.sample_weights[free])
    satisfied = rows.flips[:, hard].sum(axis=1)
    free = satisfied >= np.bincount(rows.blocks, satisfied * rows.truth)[rows.blocks]
    return Rows(
        rows.flips[free] * ~hard, rows.truth[free], rows.sample_weights[free], rows.blocks[free]
    )


def log_softmax(scores: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    highest = np.full(blocks.max(initial=-1) + 1, -np.inf)
    np.maximum.at(highest, blocks, scores)
    shifted = scores - highest[blocks]
    return shifted - np.log(np.bincount(blocks, np.exp(shifted))[blocks])


def blocks_around(atoms: Atoms, exclusive: Sequence[int]) -> tuple[Atoms, np.ndarray]:
    """Every member of the blocks that these atoms lie in, block by block, and its block."""
    shared = tuple(position for position in atoms.positions if position not in exclusive)
    keys = np.unique(atoms.keys(shared))
    members = atoms.coding.decoded([atoms.types[p] for p in shared], keys)
    members = members.completed(atoms.types, shared)
    return members, np.searchsorted(keys, members.keys(shared))


def warn_of_broken_blocks(predicate: Signature) -> None:
    warn(f"Some blocks of {predicate[0]} have several true atoms, and are left out.")


def has_quantified(clauses: Sequence[WeightedClause], predicate: Signature) -> bool:
    return any(
        literal.signature == predicate and set(clause.existential) & set(literal.variables)
        for clause in clauses
        for literal in clause.literals
    )


@dataclass(frozen=True, eq=False)
class FlipPatterns:
    """Atoms with the same truth value and flip counts share a row. Immutable."""

    counts: GroundingCounts
    predicate: Signature
    measure: Measure
    atoms: Atoms
    truth: np.ndarray
    sample_weights: np.ndarray
    row_of_atom: np.ndarray
    all_rows: Rows
    clauses: tuple[WeightedClause, ...] = ()

    @classmethod
    def of(
        cls, counts: GroundingCounts, predicate: Signature, atoms: Atoms | None, measure: Measure
    ) -> FlipPatterns:
        """The rows of no clause at all: of these atoms, or else of the closed world."""
        declaration = counts.view.declared[predicate]
        if declaration.exclusive:
            facts = counts.factors.facts(predicate)
            members, blocks = blocks_around(facts, declaration.exclusive)
            is_whole = np.bincount(blocks, counts.truth(predicate, members))[blocks] == 1
            if not is_whole.all():
                warn_of_broken_blocks(predicate)
            members, blocks = members.take(np.flatnonzero(is_whole)), blocks[is_whole]
            return cls._start(counts, predicate, measure, members, blocks)
        if atoms is None and (
            predicate[1] < 2 or counts.coding.cells(declaration.types) <= MAX_CELLS
        ):
            atoms = counts.coding.everything(declaration.types)
        if atoms is None:
            atoms = closed_world(counts, predicate, [])
        return cls._start(counts, predicate, measure, atoms)

    @classmethod
    def _start(
        cls,
        counts: GroundingCounts,
        predicate: Signature,
        measure: Measure,
        atoms: Atoms,
        blocks: np.ndarray | None = None,
    ) -> FlipPatterns:
        truth = counts.truth(predicate, atoms)
        sample_weights = np.ones(len(atoms)) if atoms.multiplicity is None else atoms.multiplicity
        sample_weights = sample_weights / divisors(
            atoms, sample_weights if blocks is None else truth, measure
        )
        if blocks is None:
            row_of_atom = truth.astype(np.int64)
            rows = Rows(
                np.zeros((2, 0)), np.array([0.0, 1.0]), np.bincount(row_of_atom, sample_weights, 2)
            )
        else:
            row_of_atom = np.arange(len(atoms))
            rows = Rows(np.zeros((len(atoms), 0)), truth.astype(float), sample_weights, blocks)
        return cls(counts, predicate, measure, atoms, truth, sample_weights, row_of_atom, rows)

    @cached_property
    def variable_count(self) -> float:
        if self.all_rows.blocks is not None:
            return float(self.truth.sum())
        multiplicity = self.atoms.multiplicity
        return float(len(self.atoms) if multiplicity is None else multiplicity.sum())

    @property
    def atoms_per_unit_weight(self) -> float:
        """What turns a gain in the measure into one in the log-likelihood of all the atoms."""
        return (
            1.0 if self.measure == "pll" else self.variable_count / self.counts.coding.world_count
        )

    @cached_property
    def rows(self) -> Rows:
        """The rows without those that hard clauses decide."""
        return undecided(self.all_rows, [clause.is_hard for clause in self.clauses])

    def weighted(self, sample_weights: np.ndarray) -> Rows:
        """As `rows`, with other weights for `all_rows`. Those of weight 0 are left out."""
        rows, kept = self.all_rows, sample_weights > 1e-12 * self.all_rows.sample_weights
        blocks = None if rows.blocks is None else rows.blocks[kept]
        rows = Rows(rows.flips[kept], rows.truth[kept], sample_weights[kept], blocks)
        return undecided(rows, [clause.is_hard for clause in self.clauses])

    def plus(self, clauses: Sequence[WeightedClause]) -> FlipPatterns:
        """With a column for each of these clauses. Earlier counts are not repeated."""
        counts, predicate, base = self.counts, self.predicate, self
        if len(clauses) > 1:
            counts.prefetch_flips(clauses, [predicate])
        if self.all_rows.blocks is not None and has_quantified(clauses, predicate):
            warn(
                f"EXIST quantifies {predicate[0]}, which has exactly-one arguments. Its atoms are "
                "weighed one by one, and not by blocks."
            )
            is_whole = all(map(counts.coding.is_whole, self.atoms.types))
            atoms = counts.coding.everything(self.atoms.types) if is_whole else self.atoms
            base = self._start(counts, predicate, self.measure, atoms)
            return base.plus([*self.clauses, *clauses])
        if self.atoms.generic is not None:  # New clauses tell more of the closed world apart.
            clauses = [*self.clauses, *clauses]
            changes = [change for clause in clauses for change in counts.changes(clause, predicate)]
            atoms = closed_world(counts, predicate, changes)
            base = self._start(counts, predicate, self.measure, atoms)
        return base._split(clauses)

    def without(self, column: int) -> FlipPatterns:
        rows = self.all_rows._replace(flips=np.delete(self.all_rows.flips, column, axis=1))
        clauses = self.clauses[:column] + self.clauses[column + 1 :]
        return replace(self, all_rows=rows, clauses=clauses)

    def _split(self, clauses: Sequence[WeightedClause]) -> FlipPatterns:
        counts, rows, every = self.counts, self.all_rows, (*self.clauses, *clauses)
        if rows.blocks is not None:
            added = [
                counts.evaluated(counts.choices(c, self.predicate), self.atoms) for c in clauses
            ]
            rows = rows._replace(flips=np.column_stack([rows.flips, *added]))
            return replace(self, all_rows=rows, clauses=every)
        row_of_atom, row_count, steps = self.row_of_atom, len(rows.truth), []
        for clause in clauses:
            flips = counts.evaluated(counts.changes(clause, self.predicate), self.atoms, self.truth)
            row_of_atom, parents, values = refined(row_of_atom, row_count, flips)
            row_count = len(parents)
            steps.append((parents, values))
        matrix, ancestors = np.empty((row_count, len(every))), np.arange(row_count)
        for column, (parents, values) in reversed(list(enumerate(steps, len(self.clauses)))):
            matrix[:, column], ancestors = values[ancestors], parents[ancestors]
        matrix[:, : len(self.clauses)] = rows.flips[ancestors]
        rows = Rows(
            matrix, rows.truth[ancestors], np.bincount(row_of_atom, self.sample_weights, row_count)
        )
        return replace(self, row_of_atom=row_of_atom, all_rows=rows, clauses=every)
