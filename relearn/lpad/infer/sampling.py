"""Sampling worlds, thousands at a time: a gate's value in each world is one bit of an integer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.lpad.infer.folding import SURE, Chance
from relearn.lpad.infer.lineage import ChosenHead, Lineage, truth_values
from relearn.runtime import should_stop

_BITS_IN_MEMORY = 1 << 30
"""128 MB for the worlds of one batch. A larger program is sampled in more batches."""
_MOST_DRAWS = 2_000_000_000
"""Bounds the random choices made in all, and so the time. A larger program gets fewer samples."""
_FEWEST_SAMPLES = 2000
"""However large the program. With so many, a probability's standard error is about 0.01 at most."""
_RETRIES = 20
"""Evidence rejects samples, so up to this many times the number asked for are drawn."""


class Estimate(NamedTuple):
    probabilities: list[float]
    samples: int
    """How many worlds agreed with the evidence."""


def error_bound(samples: int) -> float:
    """Hoeffding's bound on an estimate's error, at 95% confidence."""
    return min(math.sqrt(math.log(2 / 0.05) / (2 * samples)), 1.0)


def _bits(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _observed(
    lineage: Lineage, chances: Sequence[Sequence[Chance]], evidence: int
) -> list[Sequence[Chance]]:
    """The chances, with each choice that is itself evidence held at its observed value."""
    held = list(chances)
    for wire in lineage.roots[:evidence]:
        gate = lineage.gates[wire if wire >= 0 else ~wire]
        if isinstance(gate, ChosenHead) and len(held[gate.choice]) == 1:
            is_true = (wire >= 0) == (gate.head == 0)
            on, off = held[gate.choice][0]
            if (on if is_true else off) > -math.inf:
                held[gate.choice] = [SURE if is_true else SURE[::-1]]
    return held


def sampled_worlds(
    lineage: Lineage, chances: Sequence[Sequence[Chance]], evidence: int, samples: int, seed: int
) -> Iterator[tuple[list[list[int]], int, list[int]]]:
    """Batches of worlds: the variables, which worlds meet the evidence, and the other roots.

    The first `evidence` roots must hold. It ends once `samples` worlds have met them.
    """
    chances = _observed(lineage, chances, evidence)
    random, variables = np.random.default_rng(seed), sum(map(len, chances)) + 1
    left = max(min(samples * _RETRIES, _MOST_DRAWS // variables), min(samples, _FEWEST_SAMPLES))
    batch = max(min(samples, _BITS_IN_MEMORY // (variables + len(lineage.gates))), 1)
    accepted = 0
    while accepted < samples and left > 0:
        size = min(batch, left)
        drawn = [[_bits(random.random(size) < math.exp(on)) for on, _ in own] for own in chances]
        roots = truth_values(lineage, drawn, -1)  # −1 has every bit set: true in every world.
        agreeing = (1 << size) - 1
        for observed in roots[:evidence]:
            agreeing &= observed
        accepted, left = accepted + agreeing.bit_count(), left - size
        if agreeing:
            yield drawn, agreeing, roots[evidence:]
        if should_stop():
            break
    if not accepted:
        raise RelearnError(
            "No sampled world met the evidence: it is impossible, or too unlikely to sample. Check "
            "it, or raise max_nodes for exact inference."
        )


def estimate(
    lineage: Lineage, chances: Sequence[Sequence[Chance]], evidence: int, samples: int, seed: int
) -> Estimate:
    """The probability of each root after the first `evidence`, given those."""
    hits, accepted = np.zeros(len(lineage.roots) - evidence), 0
    for _, agreeing, queries in sampled_worlds(lineage, chances, evidence, samples, seed):
        accepted += agreeing.bit_count()
        hits += [(query & agreeing).bit_count() for query in queries]
    return Estimate((hits / accepted).tolist(), accepted)
