"""From a network and its evidence to a ground network over the unknown atoms."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.engine.engine import COUNT, TooLarge
from relearn.errors import RelearnError
from relearn.formats.alchemy.writer import located_text
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import Network, WeightedClause, variable_types
from relearn.logic.terms import Var
from relearn.mln.data.coding import Atoms, Coding, located
from relearn.mln.infer.ground_network import GroundNetwork, fingerprints, ranges
from relearn.mln.infer.open_groundings import AtomRelations, OpenConjunction, OpenGroundings
from relearn.mln.infer.unknowns import Status, Unknowns, keys_of_atom
from relearn.runtime import progress

_BYTES_PER_LITERAL = 100
"""About a dozen arrays of 8 bytes per literal are alive while equal clauses are merged."""


def most_literals() -> int:
    """How many ground literals fit in half of the machine's memory, and in 32-bit numbers."""
    memory = 8 * 2**30
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(memory // 2 // _BYTES_PER_LITERAL, 2**27)


class GroundingTooLarge(RelearnError):
    """The ground network would pass its limit. The message names the clause with most
    groundings."""

    def __init__(self, clause: WeightedClause, groundings: float | None) -> None:
        size = "too many" if groundings is None else f"up to {groundings:,.0f}"
        self.cause = f"{located_text(clause)} has {size} groundings that the evidence leaves open"
        super().__init__(
            f"The ground network would not fit in memory: {self.cause}. Give more evidence, "
            "shorten the clause, or for sparse relations try the inference method lazy-mcsat."
        )


@dataclass(frozen=True, eq=False)
class GroundedClauses:
    """Equal ground clauses are merged: `ground[k]` stands `times[k]` for the clause `source[k]`."""

    unknowns: Unknowns
    clauses: tuple[WeightedClause, ...]
    network: GroundNetwork
    ground: np.ndarray
    source: np.ndarray
    times: np.ndarray

    def weighted(self, weights: np.ndarray) -> GroundNetwork:
        """The ground network under these weights of the clauses. What is hard stays so."""
        count = len(self.network.widths)
        summed = np.bincount(self.ground, self.times * weights[self.source], count)
        return self.network.with_weights(np.where(self.network.is_hard, np.inf, summed))

    def counts(self, state: np.ndarray) -> np.ndarray:
        """Each first-order clause's true groundings, less those that no unknown atom affects."""
        true = self.network.satisfied(state)[self.ground]
        return np.bincount(self.source, self.times * true, len(self.clauses)).astype(float)


class _Batch(NamedTuple):
    widths: np.ndarray
    literals: np.ndarray
    times: np.ndarray
    source: int


class _Plan(NamedTuple):
    """A clause whose variables have names that suit SQL, and the queries that ground it."""

    source: int
    clause: WeightedClause
    types: dict[Var, str]
    pieces: list[OpenConjunction]


def ground(
    unknowns: Unknowns, network: Network, active: np.ndarray | None = None, limit: float = math.inf
) -> GroundedClauses:
    """With `active`, a mask of atoms, groundings that need two inactive ones true are left out.

    It is refused if it would have more literals than `limit`, or than fit in memory.
    """
    with _open_groundings(unknowns, active) as groundings:
        plans, looked_up = [], set()
        for source, written in enumerate(network.clauses):
            clause, types = _renamed(written, unknowns)
            is_ground = not types and clause.atoms == clause.literals
            signatures = (literal.signature for literal in clause.literals)
            if active is None and is_ground and all(map(unknowns.is_at_hand, signatures)):
                looked_up.add(source)
            pieces = [] if source in looked_up else list(groundings.pieces(clause, types))
            plans.append(_Plan(source, clause, types, pieces))
        _check_size(plans, network, groundings, unknowns.coding, min(limit, most_literals()))
        batches, status_of = [], cache(unknowns.status_of)
        for plan in plans:
            progress("Grounding", plan.source, len(plans))
            if plan.source in looked_up and (literals := groundings.uncertain(plan.clause)):
                table = _open_worlds(plan.clause, unknowns.coding, status_of)
                batches.append(_batch(plan, (), literals, table, unknowns))
            for piece in plan.pieces:
                try:
                    table = _bindings(groundings, piece.body, piece.variables)
                except TooLarge:
                    raise GroundingTooLarge(network.clauses[plan.source], None) from None
                batches.append(_batch(plan, piece.variables, piece.literals, table, unknowns))
    return _merged(batches, unknowns, network)


def violations(unknowns: Unknowns, network: Network) -> Iterator[tuple[WeightedClause, pa.Table]]:
    """The hard clauses that the evidence alone violates, each with one such grounding."""
    hard = [clause for clause in network.clauses if clause.is_hard]
    if not hard:
        return
    with _open_groundings(unknowns, None) as groundings:
        for written in hard:
            clause, types = _renamed(written, unknowns)
            with suppress(TooLarge):
                if (found := groundings.violation(clause, types)) is not None:
                    yield written, found.select([v.name for v in clause.universal])


def _renamed(clause: WeightedClause, unknowns: Unknowns) -> tuple[WeightedClause, dict[Var, str]]:
    names = {variable: Var(f"v{n}") for n, variable in enumerate(clause.variables)}
    view = unknowns.coding.view

    def rewritten(literal: Literal) -> Literal:
        if literal.is_builtin:
            return literal.substitute(names)
        pairs = zip(literal.args, view.declared[literal.signature].types, strict=True)
        args = (names[a] if isinstance(a, Var) else view.constant(t, a) for a, t in pairs)  # type: ignore[arg-type]
        return literal._replace(args=tuple(args))

    literals = tuple(dict.fromkeys(map(rewritten, clause.literals)))
    existential = tuple(names[v] for v in clause.existential if v in names)
    renamed = replace(clause, literals=literals, existential=existential)
    return renamed, variable_types(literals, view.declared)


@contextmanager
def _open_groundings(unknowns: Unknowns, active: np.ndarray | None) -> Iterator[OpenGroundings]:
    view = unknowns.coding.view
    knowledge: dict[Signature, AtomRelations] = {}
    groundings = OpenGroundings(view.engine, view.worlds, knowledge)

    try:
        for predicate in unknowns.statuses:
            is_active = None if active is None else active[unknowns.span(predicate)]
            knowledge[predicate] = _relations(groundings, unknowns, predicate, is_active)
        yield groundings
    finally:
        groundings.release()


def _relations(
    groundings: OpenGroundings,
    unknowns: Unknowns,
    predicate: Signature,
    is_active: np.ndarray | None,
) -> AtomRelations:
    """Hand the database what is known of a predicate's atoms."""
    unknown, true, overruled = unknowns.statuses[predicate]

    def listed(role: str, keys: np.ndarray) -> str:
        return groundings.define(role, unknowns.table(predicate, keys))

    def true_or(role: str, keys: np.ndarray) -> str:
        keys = np.concatenate([true, keys])
        if overruled is None:
            return listed(role, keys)
        removed = listed("overruled", overruled) if len(overruled) else None
        added = listed("added", keys) if len(keys) else None
        return groundings.amended(role, predicate, removed, added)

    is_stored, has_true = overruled is not None, overruled is not None or len(true) > 0
    known = AtomRelations(
        listed("unknown", unknown) if len(unknown) else None,
        true_or("true", unknown[:0]) if has_true else None,
        None,
        None if is_active is None else true_or("active", unknown[is_active]),
        mostly_known=is_stored,
    )
    everything = unknowns.coding.groundings(unknowns.declared[predicate].types).sum()
    if not is_stored and len(unknown) + len(true) == everything:
        return known
    only = known.unknown if not has_true else None if len(unknown) else known.true
    return known._replace(possible=only or true_or("possible", unknown))


def _open_worlds(
    clause: WeightedClause, coding: Coding, status_of: Callable[[Signature], Status]
) -> pa.Table:
    """Where the evidence does not satisfy a clause without variables, which needs no query."""
    is_open = np.ones(coding.world_count, bool)
    for literal in clause.literals:
        keys = keys_of_atom(coding, literal)
        is_unknown, is_true = (located(own, keys)[1] for own in status_of(literal.signature)[:2])
        is_open &= is_unknown | (is_true == literal.negated)
    worlds = coding.table(coding.everything(()).take(np.flatnonzero(is_open)))
    return worlds.append_column(COUNT, pa.array(np.ones(is_open.sum())))


def _bindings(
    groundings: OpenGroundings, body: Sequence[Literal], variables: Sequence[Var]
) -> pa.Table:
    return groundings.engine.bindings(body, variables, groundings.worlds)


def _check_size(
    plans: list[_Plan], network: Network, groundings: OpenGroundings, coding: Coding, limit: float
) -> None:
    """Bound each clause's size by its domains, and if that is too much, count in the database."""
    rows, widths = np.zeros(len(plans)), np.zeros(len(plans))
    for n, plan in enumerate(plans):
        if plan.pieces:
            rows[n] = coding.groundings([plan.types[v] for v in plan.pieces[0].variables]).sum()
            for literal in groundings.uncertain(plan.clause):
                inner = [plan.types[v] for v in literal.variables if v in plan.clause.existential]
                widths[n] += coding.groundings(inner).max()
    for n in np.argsort(-rows * widths, kind="stable"):
        if rows @ widths <= limit:
            return
        with suppress(TooLarge):
            totals = [_bindings(groundings, piece.body, ())[COUNT] for piece in plans[n].pieces]
            rows[n] = min(rows[n], sum(np.nansum(total.to_numpy()) for total in totals))
    if rows @ widths > limit:
        worst = int(np.argmax(rows * widths))
        raise GroundingTooLarge(network.clauses[worst], rows[worst])


def _matches(
    literal: Literal, variables: Sequence[Var], rows: Atoms, unknowns: Unknowns
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a binding of `variables` and an unknown atom of the literal under it."""
    coding, predicate = unknowns.coding, literal.signature
    types = unknowns.declared[predicate].types
    is_numbered = np.ones(len(rows), bool)  # An atom of any other constant is known.
    for variable in (v for v in literal.variables if v in variables):
        is_numbered &= rows.codes[variables.index(variable)] >= 0
    if all(variable in variables for variable in literal.variables):
        codes = [
            rows.codes[variables.index(term)]
            if isinstance(term, Var)
            else coding.constant(type_name, term)[rows.worlds]  # type: ignore[arg-type]
            for term, type_name in zip(literal.args, types, strict=True)
        ]
        keys = coding.keys(types, rows.worlds, codes)
        places, found = located(unknowns.statuses[predicate].unknown, keys)
        found &= is_numbered
        return np.flatnonzero(found), places[found] + unknowns.offsets[predicate]
    first = {variable: literal.args.index(variable) for variable in literal.variables}
    places, atoms = unknowns.matching(literal)
    shared = [variable for variable in first if variable in variables]
    theirs = atoms.keys(tuple(first[variable] for variable in shared))
    order = np.argsort(theirs, kind="stable")
    ours = rows.keys(tuple(variables.index(variable) for variable in shared))
    low, high = (np.searchsorted(theirs[order], ours, side) for side in ("left", "right"))
    sizes = np.where(is_numbered, high - low, 0)
    members = places[order[ranges(low, sizes)]] + unknowns.offsets[predicate]
    return np.repeat(np.arange(len(rows)), sizes), members


def _batch(
    plan: _Plan,
    variables: Sequence[Var],
    literals: Sequence[Literal],
    table: pa.Table,
    unknowns: Unknowns,
) -> _Batch:
    """A ground clause for each row, without repeated literals. Tautologies are dropped."""
    types = [plan.types[variable] for variable in variables]
    rows = unknowns.coding.found(types, table, [variable.name for variable in variables])[0]
    span = 2 * unknowns.size
    entries = []
    for literal in literals:
        owners, atoms = _matches(literal, variables, rows, unknowns)
        # One number holds the row and the literal, so that one sort groups the clauses.
        entries.append(owners * span + 2 * atoms + (0 if literal.negated else 1))
    ordered = np.sort(np.concatenate(entries), kind="stable")
    ordered = ordered[np.diff(ordered, prepend=-1) > 0]
    owners, codes = np.divmod(ordered, span)
    times = np.nan_to_num(table[COUNT].to_numpy())
    is_kept = times > 0
    # A tautology holds an atom under both signs, which now lie side by side.
    is_kept[owners[1:][np.diff(ordered >> 1) == 0]] = False
    widths = np.bincount(owners, minlength=len(rows))
    is_kept &= widths > 0
    return _Batch(widths[is_kept], codes[is_kept[owners]], times[is_kept], plan.source)


def _merged(batches: list[_Batch], unknowns: Unknowns, network: Network) -> GroundedClauses:
    """Equal clauses become one. Their order, by fingerprint, is the same on every backend."""
    nothing = np.zeros(0, np.int64)
    batches = [_Batch(nothing, nothing, np.zeros(0), 0), *batches]
    widths = np.concatenate([batch.widths for batch in batches])
    literals = np.concatenate([batch.literals for batch in batches])
    starts = np.cumsum(widths) - widths
    _, first, ground = np.unique(
        fingerprints(literals, widths), return_index=True, return_inverse=True
    )
    # Clauses of one atom lie together in memory, which samplers repay.
    order = np.argsort(literals[starts[first]], kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    first = first[order]
    source = np.repeat([b.source for b in batches], [len(b.widths) for b in batches])
    count = max(len(network.clauses), 1)
    pairs, pair = np.unique(rank[ground] * count + source, return_inverse=True)
    times = np.bincount(pair, np.concatenate([batch.times for batch in batches]), len(pairs))
    block_widths, members = _blocks(unknowns)
    is_block = np.arange(len(first) + len(block_widths)) >= len(first)
    unweighted = GroundNetwork(
        unknowns.size,
        np.concatenate([widths[first], block_widths]),
        np.concatenate([literals[ranges(starts[first], widths[first])], 2 * members + 1]),
        np.where(is_block, np.inf, 0),
        is_block,
    )
    grounding = GroundedClauses(
        unknowns, network.clauses, unweighted, *np.divmod(pairs, count), times
    )
    return replace(grounding, network=grounding.weighted(np.array(network.weights, float)))


def _blocks(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the blocks of unknown atoms, and their members end to end."""
    widths, members = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for predicate, status in unknowns.statuses.items():
        if unknowns.declared[predicate].exclusive:
            blocks = unknowns.blocks(predicate, status.unknown)
            widths.append(np.unique(blocks, return_counts=True)[1])
            members.append(np.argsort(blocks, kind="stable") + unknowns.offsets[predicate])
    return np.concatenate(widths), np.concatenate(members)
