"""Stochastic Newton boosting of conjunctions: accurate, and far too long to read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Columns, Conjunction
from relearn.boost.factors.conjunctions import RIDGE, ConjunctionSearch, best_single_tests
from relearn.boost.factors.losses import Objective

_ROWS_PER_ROUND = 1500
_COLUMNS_PER_ROUND = 80
_ROUNDS_PER_SCREENING = 6
_LARGEST_STEP = 4.0


class Boosting(NamedTuple):
    max_conditions: int = 3
    beam_size: int = 4
    learning_rate: float = 0.15
    max_rounds: int = 100


class Term(NamedTuple):
    """A conjunction that adds to one output's score."""

    output: int
    conjunction: Conjunction


class Step(NamedTuple):
    round: int
    term: Term
    weight: float
    gain: float


class Ensemble:
    """It scores every example, but learns only from those with a weight."""

    def __init__(
        self, columns: Columns, objective: Objective, settings: Boosting, rng: np.random.Generator
    ) -> None:
        self.columns, self.objective, self.settings, self.rng = columns, objective, settings, rng
        self.scores = objective.constant_scores()
        self.steps: list[Step] = []
        self.rounds = 0
        self._training = np.flatnonzero(objective.weights)
        self._min_support = int(np.clip(len(self._training) // 40, 1, 5))
        self._promise: dict[int, np.ndarray] = {}
        self._used = np.zeros(len(columns), dtype=bool)

    def boost(self) -> None:
        """One round: for each output, search once and take a short step along each find."""
        for output in self._outputs_to_boost():
            gradient, curvature = (d[:, output] for d in self.objective.derivatives(self.scores))
            rows, scale = self._draw_rows(gradient, curvature)
            drawn = rows, gradient[rows] * scale, curvature[rows] * scale
            chosen = self._draw_columns(output, *drawn)
            if not len(chosen):
                continue
            search = ConjunctionSearch(self.columns, chosen, *drawn, self._min_support)
            for found in search.run(self.settings.max_conditions, self.settings.beam_size):
                self._step(Term(output, found.conjunction), gradient, curvature)
        self.rounds += 1

    def _outputs_to_boost(self) -> list[int]:
        """With very many classes a round visits some, mostly those that are fitted worst."""
        outputs = self.objective.outputs
        if outputs <= 4:
            return list(range(outputs))
        misfit = (self.objective.derivatives(self.scores)[0] ** 2).sum(axis=0) + 1e-12
        return sorted(self.rng.choice(outputs, 4, replace=False, p=misfit / misfit.sum()).tolist())

    def _step(self, term: Term, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """Move the covered examples against the others, and keep `gradient` up to date."""
        covered = self.columns.covers(term.conjunction)
        pull, inside = gradient @ covered, curvature @ covered
        rest, outside = gradient.sum() - pull, curvature.sum() - inside
        within, without = np.clip(
            [pull / (inside + RIDGE), rest / (outside + RIDGE)], -_LARGEST_STEP, _LARGEST_STEP
        )
        if (within - without) * self.columns.required_sign(term.conjunction) < 0:
            return
        rate = self.settings.learning_rate
        change = np.where(covered, rate * within, rate * without)
        self.scores[:, term.output] += change
        gradient -= curvature * change
        gained = pull * within + rest * without
        self.steps.append(Step(self.rounds, term, rate * (within - without), gained))
        for split in term.conjunction:
            self._used[list(split.columns)] = True

    def _draw_rows(
        self, gradient: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A random part of the examples, and what each stands for.

        Among many examples, those that are fitted worst are the likeliest to be drawn (Ibragimov
        and Gusev, Minimal Variance Sampling in Stochastic Gradient Boosting).
        """
        rows = self._training
        if len(rows) >= 40:
            rows = rows[self.rng.random(len(rows)) < 0.7]
        wanted = max(_ROWS_PER_ROUND, len(rows) // 5)
        if len(rows) <= wanted:
            return rows, np.ones(len(rows))
        size = np.hypot(gradient[rows], curvature[rows])
        chance = size * (wanted / size.sum())
        for _ in range(3):
            chance = np.minimum(chance * (wanted / np.minimum(chance, 1).sum()), 1)
        drawn = self.rng.random(len(rows)) < chance
        return rows[drawn], 1 / chance[drawn]

    def _draw_columns(
        self, output: int, rows: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray:
        """Columns that looked good of late, that rules already use, or that are simple."""
        columns = self.columns
        usable = np.flatnonzero(np.isin(columns.outputs, (-1, output)))
        if len(usable) <= _COLUMNS_PER_ROUND:
            return usable
        if output not in self._promise or self.rounds % _ROUNDS_PER_SCREENING == 0:
            merits = best_single_tests(columns, rows, gradient, curvature)[0] - columns.costs
            self._promise[output] = 1 / (10 + _ranks(-merits))
        appeal = self._promise[output] + 0.5 / (10 + _ranks(columns.costs)) + 0.005 * self._used
        order = np.argsort(self.rng.exponential(size=len(usable)) / appeal[usable] ** 1.5)
        return np.sort(usable[order[:_COLUMNS_PER_ROUND]])


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values.round(8), kind="stable"))
