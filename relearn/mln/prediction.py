"""A task's examples scored by a network, under either protocol."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relearn.formats.alchemy.writer import located_text
from relearn.logic.markov import Network
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Coding, located
from relearn.mln.data.relations import named_constants
from relearn.mln.data.source_rows import Counting
from relearn.mln.data.view import View, view_of
from relearn.mln.infer.grounding import GroundingTooLarge, ground, violations
from relearn.mln.infer.inference import Reasoner
from relearn.mln.infer.solving import Options
from relearn.mln.infer.unknowns import Unknowns, hidden_examples, keys_of
from relearn.mln.weights.discriminative import links_atoms
from relearn.mln.weights.pseudo_likelihood import conditional_probabilities
from relearn.runtime import should_stop, warn
from relearn.task.task import Task

AUTO_LITERALS = 15_000_000
"""The largest ground network that scoring builds unless a method is named."""
_GUESSING_ROUNDS = 6
"""Guesses that have not settled by then go round in a circle."""


def relevant(network: Network, task: Task) -> Network:
    """The clauses that bear on the task's target."""
    target = task.target.head.signature
    clauses = [c for c in network.clauses if c.weight and target in (a.signature for a in c.atoms)]
    if task.catalog.declarations is None:
        return replace(network, clauses=tuple(clauses), constants=named_constants(network))
    # A source of facts lists its domains, so the other predicates need not even be read.
    used = {target, *(atom.signature for clause in clauses for atom in clause.atoms)}
    declarations = tuple(d for d in network.declarations if d.signature in used)
    return Network(declarations, tuple(clauses), named_constants(network))


def given_the_rest(
    network: Network, task: Task, counting: Counting = "auto", *, hide_targets: bool = False
) -> np.ndarray:
    """Each example given the evidence and the other examples' labels."""
    network = relevant(network, task)
    with view_of(task, network, hide_targets=hide_targets, counting=counting) as view:
        predicate, atoms = task.target.head.signature, view.atoms(task)
        return conditional_probabilities(
            GroundingCounts.of_examples(view), network, predicate, atoms
        )


def all_at_once(
    network: Network, task: Task, options: Options, counting: Counting = "auto"
) -> np.ndarray:
    """Each example given the evidence alone. Rows to predict also see the labelled rows."""
    predicate, network = task.target.head.signature, relevant(network, task)
    is_block = bool(network.declared[predicate].exclusive)
    if not is_block and not links_atoms(network, [predicate]):
        return given_the_rest(network, task, counting, hide_targets=True)
    scores = np.zeros(len(task))
    with view_of(task, network, counting=counting) as view:
        for hidden, wanted in _rounds(task):
            unknowns, keys = _hidden(view, task, hidden)
            values = _marginals(unknowns, network, options)
            if values is None:
                guessed = _guessed(network, task, hidden, counting)
                scores[wanted] = given_the_rest(network, guessed, counting)[wanted]
            else:
                scores[wanted] = unknowns.values_at(predicate, keys[wanted], values)
    return scores


def _guessed(network: Network, task: Task, hidden: np.ndarray, counting: Counting) -> Task:
    """The task with guesses for its hidden labels, each the likeliest given the last round's."""
    known = task.known
    if known is not None and known.examples is task.examples:
        known = known.subset(~np.isin(known.rows, task.rows[hidden]))
    guessed = replace(task, known=known, labels=np.where(hidden, 0, task.labels))
    for _ in range(_GUESSING_ROUNDS):
        labels = np.where(hidden, given_the_rest(network, guessed, counting) > 0.5, task.labels)
        if np.array_equal(labels, guessed.labels) or should_stop():
            break
        guessed = replace(guessed, labels=labels)
    return guessed


def flip_counts(
    network: Network, task: Task, row: int, options: Options | None, counting: Counting = "auto"
) -> np.ndarray:
    """One example's flip count for each clause.

    With `options`, the other examples are unknown, and count by their probabilities.
    """
    predicate = task.target.head.signature
    with view_of(task, network, counting=counting) as view:
        if options is None or not links_atoms(network, [predicate]):
            atom = view.atoms(task).slice(row, 1)
            return np.asarray(
                GroundingCounts.of_examples(view).flips(network.clauses, predicate, atom)[0]
            )
        hidden = next(hidden for hidden, wanted in _rounds(task) if wanted[row])
        unknowns, keys = _hidden(view, task, hidden)
        true = _marginals(unknowns, network, options)
        if true is None:
            return flip_counts(
                network, _guessed(network, task, hidden, counting), row, None, counting
            )
        grounding = ground(unknowns, network)
    (atom_number,), (is_unknown,) = located(unknowns.statuses[predicate].unknown, keys[[row]])
    graph, sign = grounding.network, grounding.network.literals & 1
    is_own = (graph.atoms == atom_number) & is_unknown
    false = np.where(sign, 1 - true[graph.atoms], true[graph.atoms])
    decided = np.ones(len(graph.widths))
    np.multiply.at(decided, graph.owners, np.where(is_own, 2 * sign - 1, false))
    decided *= graph.per_clause(is_own)
    expected = grounding.times * decided[grounding.ground]
    return np.bincount(grounding.source, expected, len(network.clauses)).astype(float)


def _rounds(task: Task) -> list[tuple[np.ndarray, np.ndarray]]:
    """Masks of the examples to hide, and of those to score while they are hidden."""
    unlabelled = np.isnan(task.labels)
    rounds = [(np.ones(len(task), bool), ~unlabelled), (unlabelled, unlabelled)]
    return [(hidden, wanted) for hidden, wanted in rounds if wanted.any()]


def _hidden(view: View, task: Task, hidden: np.ndarray) -> tuple[Unknowns, np.ndarray]:
    coding, predicate = Coding.of_examples(view), task.target.head.signature
    keys = keys_of(coding, predicate, view.atoms(task))
    return hidden_examples(coding, {predicate: keys[hidden]}), keys


def _marginals(unknowns: Unknowns, network: Network, options: Options) -> np.ndarray | None:
    """None if the method is `auto` and the ground network would be too large."""
    for clause, _ in violations(unknowns, network):
        warn(f"The data violates the hard clause {located_text(clause)}. Those cases are ignored.")
    if options.method != "auto":
        return Reasoner(unknowns, network).marginals(options).values
    try:
        return Reasoner(unknowns, network, limit=AUTO_LITERALS).marginals(options).values
    except GroundingTooLarge as error:
        warn(
            f"Joint inference is too large: {error.cause}. Each atom is scored given the evidence "
            "and the guessed values of the others. To insist, learn with --set inference=mcsat."
        )
        return None
