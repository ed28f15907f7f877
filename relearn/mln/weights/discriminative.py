"""Weights that best predict a task's examples, all unknown at once, from everything else."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from relearn.logic.clauses import Signature
from relearn.logic.markov import Network
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Coding
from relearn.mln.data.view import View
from relearn.mln.infer.grounding import GroundedClauses, ground
from relearn.mln.infer.unknowns import Unknowns, among, hidden_examples, keys_of
from relearn.mln.weights import max_margin as margins
from relearn.mln.weights.conditional_likelihood import Enumeration, Estimator, maximise_likelihood
from relearn.mln.weights.pseudo_likelihood import fit_conditional
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask

DEFAULT_L2 = 1 / 2**2
"""A Gaussian prior of deviation 2, as in Alchemy's discriminative learning."""

_ITERATIONS = {"perceptron": 100, "newton": 200, "pscg": 200, "max-margin": 300}
"""The perceptron's is Alchemy's. The others stop when they converge, usually well before."""


def links_atoms(network: Network, predicates: Collection[Signature]) -> bool:
    """Whether a ground clause can hold two atoms of these predicates."""
    for clause in network.clauses:
        literals = {literal for literal in clause.atoms if literal.signature in predicates}
        is_quantified = any(v in clause.existential for lit in literals for v in lit.variables)
        if len(literals) > 1 or is_quantified:
            return True
    return False


def fit_discriminative(
    view: View,
    network: Network,
    task: AnyTask,
    *,
    method: str = "pscg",
    l1: float = 0.0,
    l2: float = DEFAULT_L2,
    seed: int = 0,
    iterations: int | None = None,
    logistic: bool = True,
    counts: GroundingCounts | None = None,
    limit: float = math.inf,
) -> Network:
    """With `logistic`, a network that links no two target atoms is fitted exactly, as a logistic
    regression. That fit is otherwise the starting point, on at most `limit` ground literals."""
    fitted = fit_conditional(view, network, task, l1=l1, l2=l2, counts=counts).network
    targets = [part.target.head.signature for part in task.parts]
    if should_stop() or (logistic and not links_atoms(network, targets)):
        return fitted
    unknowns, truth = _training_atoms(view, task)
    if not unknowns.size:
        return fitted
    grounding = _without_violated(ground(unknowns, network, limit=limit), truth)
    is_hard = np.array([clause.is_hard for clause in network.clauses])
    start = np.where(is_hard, 0, fitted.weights)
    iterations, converged = iterations or _ITERATIONS[method], True
    if method == "perceptron":
        weights = margins.voted_perceptron(
            grounding, truth, start, l1=l1, l2=l2, iterations=iterations, seed=seed
        )
    elif method == "max-margin":
        weights, converged = margins.max_margin(
            grounding, truth, l1=l1, l2=l2, iterations=iterations, seed=seed
        )
    else:
        weights, converged = maximise_likelihood(
            _estimator(grounding, truth, seed),
            grounding.counts(truth),
            start,
            conjugate=method == "pscg",
            l1=l1,
            l2=l2,
            iterations=iterations,
        )
    if not converged and not should_stop():
        warn(
            f"The weights did not converge in {iterations} iterations of {method}. Allow more "
            "with --set iterations=N, or use a stronger prior, such as --set l2=1."
        )
    if any(np.any(part.weights != 1) for part in task.parts):
        warn(
            "Negative examples were sampled, and the atoms left out were taken as known to be "
            "false, so probabilities will be too high. The method wpll does not sample."
        )
    return network.with_weights(weights)


def _training_atoms(view: View, task: AnyTask) -> tuple[Unknowns, np.ndarray]:
    """The examples as unknown atoms, and their labels. Blocks that the data breaks stay known."""
    coding, examples, positives = Coding.of_examples(view), {}, {}
    for part in task.labelled().parts:
        predicate = part.target.head.signature
        examples[predicate] = keys_of(coding, predicate, view.atoms(part))
        positives[predicate] = examples[predicate][part.labels == 1]
    unknowns = hidden_examples(coding, examples)
    for predicate, keys in examples.items():
        if view.declared[predicate].exclusive:
            of_positives = unknowns.blocks(predicate, positives[predicate])
            blocks, true = np.unique(of_positives, return_counts=True)
            examples[predicate] = keys[among(unknowns.blocks(predicate, keys), blocks[true == 1])]
    unknowns = hidden_examples(coding, examples)
    labels = [among(status.unknown, positives[p]) for p, status in unknowns.statuses.items()]
    return unknowns, np.concatenate(labels).astype(np.int8)


def _without_violated(grounding: GroundedClauses, truth: np.ndarray) -> GroundedClauses:
    """The data must be possible, so the hard groundings that it violates are let go."""
    network = grounding.network
    violated = network.is_hard & ~network.satisfied(truth)
    if not violated.any():
        return grounding
    warn(f"The training data violates {violated.sum():,} hard groundings, which were ignored.")
    weights = np.where(violated, 0, network.weights)
    is_hard = np.array([clause.is_hard for clause in grounding.clauses])
    times = np.where(violated[grounding.ground] & is_hard[grounding.source], 0, grounding.times)
    return replace(grounding, network=replace(network, weights=weights), times=times)


def _estimator(grounding: GroundedClauses, truth: np.ndarray, seed: int) -> Estimator:
    if Enumeration.suits(grounding):
        return Enumeration(grounding)
    from relearn.mln.weights.sampled_statistics import Sampler

    return Sampler(grounding, truth, seed)
