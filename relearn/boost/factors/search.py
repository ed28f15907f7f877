"""Forward selection of one score's factors.

Each step screens the columns by their histograms, gives the best few columns' shapes a score test,
and adds the winner. As in Chen and Chen's extended BIC, a column's evidence must outweigh a
penalty for the many that it was picked from. A *weak* factor need only have some evidence, if its
column has passed that test by itself, as in Fan and Lv's sure independence screening.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column, likeness
from relearn.boost.factors.conjunctions import ConjunctionSearch
from relearn.boost.factors.evidence import Trial, Verdict
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.interactions import (
    best_table,
    is_interaction,
    is_modifier,
    table_count,
    with_table,
)
from relearn.boost.factors.screening import Histograms, drifts, screening_gains
from relearn.boost.factors.shapes import Proposal
from relearn.boost.factors.simplify import sharpened
from relearn.boost.factors.terms import Conjunction, Curve, Grouping, Term, TwoWay

_BASE = 2.0
"""The penalty on a column that was picked from none, which is Akaike's."""
_CAUTION, _CAUTION_IF_RECURRING = 1.0, 1.5
"""What each unit of cost adds to it. Independent columns would call for 2, but the costly ones come
in crowds of near twins, which are fewer chances than they seem. The moments of one entity
are alike in more ways than a design effect finds."""
_RELEVANT_IF_RECURRING = 4.0
"""The further evidence that makes a column relevant where entities recur."""
_COST_OF_A_ROW = 0.3
"""Of two factors that say the same, the shorter is the likelier."""
_PLAINNESS = 0.008
"""Each unit of cost or complexity forfeits this share of a gain: the plainer of two twins wins."""
_SHORTLIST, _PER_FAMILY, _JUDGED = 16, 4, 6
"""The columns whose shapes are tried, those of one family, and the shapes given the true loss."""
_ACTIVE, _CELLS_PER_STEP = 150, 4_000_000
"""Between full screenings a step looks only at the best columns, as the lasso's active set does.
The more columns times examples there are, the more steps lie between, up to three."""
_CONJOINED = 36
"""The promising columns that conjunctions are made of, besides the cheapest and those in use."""
_DISTRUST = 2.0
"""Later examples would all fall in the last band of a column that grows with time. So its evidence
counts for less, and for nothing if time explains half of its variance."""
_SYNONYM = 0.95
"""Columns whose ranks correlate more than this say the same thing."""
_DECIMALS = 3
"""Gains rest on sums in single precision, whose further digits differ between machines."""


@dataclass(frozen=True)
class Limits:
    """What a scorecard may be like."""

    max_factors: int = 10
    max_conditions: int = 3
    """The checks in a yes-or-no factor."""
    beam_size: int = 4
    max_rounds: int = 100
    """The most times that a factor is added or reconsidered."""
    boldness: float = 1.0
    """Scales the size that effects are expected to have. Under 1 shrinks them more."""
    slopes: bool = True
    max_rules: int | None = None
    """The levels of all factors. The search ignores it, and the weakest are joined afterwards."""
    max_tables: int = 0
    """The curves that may vary with a category."""
    weak_places: int = 0
    """Weak factors may enter a model that has fewer factors than this."""


class FactorSearch:
    """`fit` is what the search starts from, and then how far it has come."""

    def __init__(self, columns: Sequence[Column], fit: Fit, limits: Limits, output: int) -> None:
        self.columns, self.fit, self.limits = columns, fit, limits
        self._costs = np.array([column.cost for column in columns])
        self._recurs = fit.objective.outcome.recurs
        self._penalties = (
            _BASE + (_CAUTION_IF_RECURRING if self._recurs else _CAUTION) * self._costs
        )
        steadiness = (1 - _DISTRUST * drifts(columns, fit.objective.outcome.times)).clip(0)
        self._trust = np.array([column.trust for column in columns]) * steadiness
        """The share of each column's evidence that counts."""
        usable = [c.trust > 0 and c.output in (None, output) and c.bins > 1 for c in columns]
        self._guesses = [n for n, column in enumerate(columns) if usable[n] and column.guess]
        self._usable = np.flatnonzero(np.logical_and(usable, steadiness > 0))
        self._start, self._ridge = fit, 1 / fit.spread**2
        self._net_gains = np.full(len(columns), -np.inf)
        """Each column's gain less its penalty, when it was last screened."""
        self.best_net_gains = self._net_gains.copy()
        """The most that this has ever been."""
        self._steps_to_screening = 0
        self._relevance: dict[int, bool] = {}
        self.validated: Collection[Term] = ()
        """Factors that have helped held-out examples, and need not earn their place again."""
        self._sized: dict[int, Fit] = {}

    def add(self, only: Collection[int] | None = None) -> bool:
        """Add the best factor, if any earns a place. `only` limits its columns."""
        was_partial = self._steps_to_screening > 0
        found = self._best(self.fit, only)
        if found is None and was_partial:
            self._steps_to_screening = 0
            found = self._best(self.fit, only)
        if found is not None:
            self._enter(self.fit, len(self.fit.entries), found)
        return found is not None

    def reconsider(self, position: int, only: Collection[int] | None = None) -> bool:
        """Take a factor out, and put in the best, which may be itself. False if none earns it."""
        incumbent, rest = self.fit.terms[position], self.fit.replacing(position)
        if rest.objective.is_numeric:
            rest = rest.under(rest.objective)  # Without the factor, the errors are larger.
        found = self._best(rest, only, incumbent)
        if found is None:
            self.fit = rest
        elif found.term != incumbent:
            self._enter(rest, position, found)
        return found is not None

    def add_exact_rule(self) -> bool:
        """Add one rule that tells every label, if there is one and it is no fluke.

        A dozen examples can never give much evidence, yet such a rule is what they were written to
        show. It is no fluke if it takes less to write down than the labels do.
        """
        fit, limits = self.fit, self.limits
        seen = fit.objective.outcome.weights > 0
        labels, ranked = fit.objective.labels[seen], self._screened(fit, None, ())[0]
        search = self._conjunction_search(fit, ranked, (), self._penalties / 4)
        exact: list[tuple[float, float, int, Term]] = []
        for term, complexity in search.run(limits.max_conditions, 2 * limits.beam_size, 1):
            holds = term.basis(self.columns)[0, seen]
            sign = 1 if np.all(holds == labels) else -1 if np.all(holds != labels) else 0
            length = complexity + self._costs[list(term.columns)].sum()
            if sign and sign * term.signs(self.columns)[0] >= 0 and 2 * fit.loss > length + _BASE:
                exact.append((round(length, 6), float(holds.sum()), len(exact), term))
        if exact:
            self._enter(fit, 0, Entry.of(min(exact)[-1], self.columns))
        return bool(exact)

    def _enter(self, fit: Fit, position: int, entry: Entry) -> None:
        if isinstance(entry.term, TwoWay):
            fit = with_table(fit, entry, position)
        else:
            fit = fit.with_entries([*fit.entries[:position], entry, *fit.entries[position:]])
            term = sharpened(fit, fit.entries[position], fit.scores, self.columns)
            fit = fit if term == entry.term else fit.reshaped(position, term, self.columns)
        self.fit = fit.under(fit.objective) if fit.objective.is_numeric else fit

    def _best(
        self, fit: Fit, only: Collection[int] | None, incumbent: Term | None = None
    ) -> Entry | None:
        """Of the proposals that earn a place, the one with the greatest net gain."""
        trials = [
            (trial, complexity)
            for term, complexity in dict(self._proposals(fit, only, incumbent)).items()
            if self._is_sound(trial := Trial.of(fit, term, self.columns))
            and self._may_enter(trial, complexity)
        ]
        trials.sort(key=lambda pair: -self._net_gain(pair[0].term, pair[0].approximate, pair[1]))
        best, most, inflation = None, -np.inf, 0.0
        for place, (trial, complexity) in enumerate(trials):
            # The incumbent is always judged, and so is another shape on the leader's column.
            is_due = trial.term == incumbent or (best and trial.term.columns == best.term.columns)
            if place >= (_JUDGED if best else 3 * _JUDGED) and not is_due:
                continue
            verdict = self._judged(trial)
            if not self._may_enter(trial, complexity, verdict):
                continue
            # Rivals share one design effect, since separate estimates would decide by their noise.
            inflation = inflation or verdict.entry.inflation
            net_gain = self._net_gain(trial.term, verdict.naive / inflation, complexity)
            if net_gain > most and self._needs_all_checks(fit, verdict.entry):
                best, most = verdict.entry, net_gain
        return best

    def _judged(self, trial: Trial) -> Verdict:
        """Bands are proposed at the edges of bins, and judged with their cuts placed exactly."""
        verdict = trial.verdict()
        if isinstance(trial.term, Curve):
            term = sharpened(trial.fit, verdict.entry, verdict.scores, self.columns)
            if term != trial.term:
                return Trial.of(trial.fit, term, self.columns).verdict()
        return verdict

    def _net_gain(self, term: Term, evidence: float, complexity: float) -> float:
        """What factors are compared by: twice the logarithm of their posterior odds."""
        numbers = list(term.columns)
        cost = self._costs[numbers].sum()  # Minus the logarithm of its prior chance.
        if isinstance(term, Curve):
            cost += _COST_OF_A_ROW * (term.rises - 1)
        if isinstance(term, Grouping):
            evidence -= complexity
        else:
            cost += complexity
        share = self._trust_in(term) * max(1 - _PLAINNESS * cost, 0.5)
        return round(float(evidence * share - 2 * cost), _DECIMALS)

    def _trust_in(self, term: Term) -> float:
        if isinstance(term, Curve) and term.growth and self.columns[term.column].guess:
            return self.columns[term.column].trust  # It drifts with the labels, and carries on.
        return float(self._trust[list(term.columns)].min())

    def _may_enter(self, trial: Trial, complexity: float, verdict: Verdict | None = None) -> bool:
        """Whether it earns a place. Without a verdict, whether it is worth one."""
        term, numbers = trial.term, list(trial.term.columns)
        if term in self.validated:
            return True
        evidence = (verdict.of_values if verdict else trial.gain_of_values) - complexity
        if len(numbers) > 1:
            penalty = (_BASE + 2 * self._costs[numbers]).sum()
        else:
            penalty, evidence = self._penalties[numbers[0]], evidence * self._trust_in(term)
        if evidence > penalty:
            # An echo passes the bar too often, since it mends whatever its count's factor misses.
            return not verdict or evidence > 2 * penalty or not any(map(self.is_echo, numbers))
        if len(numbers) > 1 or evidence <= 0 or len(trial.fit.entries) >= self.limits.weak_places:
            return False
        if numbers[0] in self._guesses and trial.fit.objective.is_numeric:
            return True
        # One that runs against the raw rates only corrects the others, and puzzles a reader.
        agrees = trial.weights @ (trial.basis @ self._start.gradient) > 0
        is_promising = agrees and self.best_net_gains[numbers[0]] > 0
        return bool(is_promising and (not verdict or self._is_relevant(numbers[0])))

    def is_echo(self, number: int) -> bool:
        """Whether a column bears on the labels only because it grows with a number of rows.

        A molecule with more atoms has more atoms of any kind, and a higher maximum of anything. So
        even a column of pure noise gives counts, totals and extremes that seem to predict.
        """
        return self.columns[number].size is not None and not self._is_relevant(number)

    def _is_relevant(self, number: int) -> bool:
        """Whether a column by itself outweighs its penalty, once its number of rows is known."""
        if number not in self._relevance:
            column, fit = self.columns[number], self._with_size(number)
            # One curve does not take away all of an echo, so the bar for one is the full one.
            penalty = _BASE + column.cost if column.size is None else self._penalties[number]
            penalty += _RELEVANT_IF_RECURRING if self._recurs else 0
            sums = Histograms.of([column], fit.gradient, fit.curvature)
            self._relevance[number] = any(
                Trial.of(fit, term, self.columns).verdict().of_values > penalty + complexity
                for term, complexity in self._shapes(fit, number, *(each[0] for each in sums))
            )
        return self._relevance[number]

    def _with_size(self, number: int) -> Fit:
        """What the search started from, and a curve on the number of rows that a column reads."""
        size = self.columns[number].size
        if size is None or self.columns[size].bins < 2:
            return self._start
        if size not in self._sized:
            curve = Entry.of(shapes.any_curve(size, self.columns[size]), self.columns)
            fit = self._start.with_entries([*self._start.entries, curve])
            self._sized[size] = fit.under(fit.objective)
        return self._sized[size]

    def _is_sound(self, trial: Trial) -> bool:
        """Whether it runs the way that it must."""
        term = trial.term
        if trial.weights @ term.signs(self.columns) < 0:
            return False
        if isinstance(term, Conjunction) and trial.fit.objective.outcome.classes:
            # The classes share a flag as one factor only if they all ask it the same way round.
            return len(term.checks) > 1 or term.checks[0].affirmed
        return True

    def _needs_all_checks(self, fit: Fit, entry: Entry) -> bool:
        """False for a conjunction that has an idle check, or is merely a sum of main effects."""
        term = entry.term
        if not isinstance(term, Conjunction) or len(term.checks) == 1:
            return True
        shorter = (Conjunction(some) for some in combinations(term.checks, len(term.checks) - 1))
        bases = (each.basis(self.columns) for each in (term, *shorter))
        gain, *others = (Trial(fit, term, basis, term.prior()).gain for basis in bases)
        if gain - max(others) < max(_BASE, gain / 25):
            return False
        steps: list[Term] = [Conjunction((check,)) for check in term.checks]
        curves = {next(self._sloped(fit, s.columns[0]), Proposal(s)).term: None for s in steps}
        rivals = dict.fromkeys([tuple(steps), tuple(curves)])
        return is_interaction(fit, entry, rivals, self.columns)

    def _proposals(
        self, fit: Fit, only: Collection[int] | None, incumbent: Term | None
    ) -> Iterator[Proposal]:
        kept = incumbent.columns if incumbent else ()
        is_full = self._steps_to_screening == 0
        ranked, sums = self._screened(fit, only, kept)
        used = {term.columns[0] for term in fit.terms if _has_one_subject(term)}
        for number in dict.fromkeys([*self._shortlist(ranked, used), *kept]):
            if number in sums and number not in used:
                yield from self._shapes(fit, number, *sums[number])
        # A second guess is so like the first that its histogram hides what it would add.
        if self.limits.slopes and fit.objective.is_numeric:
            for number in self._guesses:
                if number not in used:
                    yield from shapes.line(number, self.columns[number], fit.objective.outcome)
        is_due = is_full or len(kept) > 1  # Conjunctions are dear to search for.
        if is_due and self.limits.max_conditions > 1 and ranked and only is None:
            search = self._conjunction_search(fit, ranked, kept, self._penalties)
            found = search.run(self.limits.max_conditions, self.limits.beam_size)
            yield from (each for each in found if each.term not in fit.terms)
            if found and table_count(fit) < self.limits.max_tables:
                yield from self._tables(fit, found[0].term.columns)
        if incumbent is not None:
            yield Proposal(incumbent, shapes.complexity_of(incumbent, self.columns))

    def _tables(self, fit: Fit, numbers: Sequence[int]) -> Iterator[Proposal]:
        """A conjunction's columns as a two-way table, of which it may be only a corner."""
        for number, by in permutations(numbers, 2):
            own = [entry for entry in fit.entries if entry.term.columns[0] == number]
            own = [entry for entry in own if _has_one_subject(entry.term)]
            curves = [Entry.of(term, self.columns) for term, _ in self._sloped(fit, number)]
            if (own or curves) and is_modifier(self.columns[by]):
                main = [Entry.of(shapes.any_curve(by, self.columns[by]), self.columns)]
                apart = fit.with_entries([*fit.entries, *main, *([] if own else curves)])
                if table := best_table(apart, self.columns, own or curves, [by]):
                    yield Proposal(table.term, shapes.complexity_of(table.term, self.columns))

    def _shapes(
        self, fit: Fit, number: int, gradients: np.ndarray, hessians: np.ndarray
    ) -> Iterator[Proposal]:
        column, slopes = self.columns[number], list(self._sloped(fit, number))
        if column.is_plain or not slopes:
            yield from shapes.stepped(number, column, gradients, hessians, self._ridge)
        yield from slopes
        if slopes and fit.objective.outcome.multiplies:
            yield from shapes.line(number, column, fit.objective.outcome)

    def _sloped(self, fit: Fit, number: int) -> Iterator[Proposal]:
        if self.limits.slopes:
            yield from shapes.sloped(number, self.columns[number], wide=fit.objective.is_numeric)

    def _screened(
        self, fit: Fit, only: Collection[int] | None, kept: Collection[int]
    ) -> tuple[list[int], dict[int, tuple[np.ndarray, np.ndarray]]]:
        """The columns that were looked at, most promising first, and their histograms."""
        numbers = self._usable if only is None else np.intersect1d(self._usable, list(only))
        if self._steps_to_screening:
            self._steps_to_screening -= 1
            # Those that once did well matter when the factor that explains them is taken out.
            leading = [
                np.argsort(-gains[numbers].round(6), kind="stable")[: _ACTIVE // 2]
                for gains in (self.best_net_gains, self._net_gains)
            ]
            numbers = np.union1d(numbers[np.concatenate(leading)], np.array(kept, dtype=int))
        else:
            self._steps_to_screening = min(len(numbers) * len(fit.scores) // _CELLS_PER_STEP, 3)
        sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # Categories have many more bins than numbers, and a histogram is as wide as its widest.
        is_wide = np.array([self.columns[number].bins > 32 for number in numbers], dtype=bool)
        for some in filter(len, (numbers[~is_wide], numbers[is_wide])):
            columns = [self.columns[number] for number in some]
            found = Histograms.of(columns, fit.gradient, fit.curvature)
            gains = screening_gains(columns, found, self._ridge) * self._trust[some]
            self._net_gains[some] = gains - self._penalties[some]
            sums |= dict(zip(some.tolist(), zip(*found, strict=True), strict=True))
        self.best_net_gains = np.maximum(self.best_net_gains, self._net_gains)
        order = self._net_gains[numbers]
        if len(fit.entries) < self.limits.weak_places:
            may_be_weak = [self._relevance.get(n, self.best_net_gains[n] > 0) for n in numbers]
            order = order + np.where(may_be_weak, self._penalties[numbers] / 2, 0)
        return numbers[np.argsort(-order.round(6), kind="stable")].tolist(), sums

    def _shortlist(self, ranked: Sequence[int], used: Collection[int]) -> list[int]:
        """The first few that repeat no factor, and are not all of one family."""
        chosen: list[int] = []
        families: Counter[object] = Counter()
        for number in ranked:
            column = self.columns[number]
            family = column.family or number
            if families[family] == _PER_FAMILY or number in used:
                continue
            if all(likeness(column, self.columns[other]) <= _SYNONYM for other in used):
                families[family] += 1
                chosen.append(number)
                if len(chosen) == _SHORTLIST:
                    break
        return chosen

    def _conjunction_search(
        self, fit: Fit, ranked: list[int], kept: Collection[int], penalties: np.ndarray
    ) -> ConjunctionSearch:
        cheapest = sorted(ranked, key=lambda number: self._costs[number])[: _CONJOINED // 3]
        used = [number for term in fit.terms for number in term.columns]
        chosen = list(dict.fromkeys([*kept, *ranked[:_CONJOINED], *cheapest, *used]))
        chosen = [number for number in chosen if self.columns[number].is_plain] or chosen
        derivatives = fit.gradient, fit.curvature
        return ConjunctionSearch(self.columns, chosen, penalties, *derivatives, self._ridge)


def _has_one_subject(term: Term) -> bool:
    """Whether a factor is about its first column, so that no other need be."""
    return len(term.columns) == 1 or isinstance(term, TwoWay)
