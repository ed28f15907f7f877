"""The greedy search for one score's factors: add the best, refit all, and reconsider each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column, likeness
from relearn.boost.factors.conjunctions import ConjunctionSearch
from relearn.boost.factors.evidence import Trial, Verdict, is_interaction
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.screening import Histograms, promise
from relearn.boost.factors.shapes import Proposal
from relearn.boost.factors.simplify import sharpened
from relearn.boost.factors.terms import Conjunction, Curve, Term

BASE, CAUTION = 2.0, 1.0
"""A column's price is the first, plus the second for each unit of its cost."""
_BAYES = 2.0
"""What a unit of cost counts for in the choice between columns. To enter at all a column pays less,
since the costly ones come in crowds of near twins, which are fewer chances than they seem."""
_PROOF = 4.0
"""The margin over its price by which a column shows that it bears on the labels."""
_PLAINNESS = 0.008
"""Each unit of cost also forfeits this share of the evidence, so the plainer of two twins wins."""
_FULL_CHARGE = 3.4
"""The charge for one cut among as many as a column can have."""
_LEAST_SHARE = 0.002
"""What a factor must add to what the model explains. Slopes must beat bands by half of that."""
_LEAST_SHARE_OVER_TIME = 0.005
"""The same where the model is for a later period, which slight effects seldom last into. It is
doubled for a factor that pays less than its price, and for one that is not plain."""
_CONTRARY = 0.3
"""The share of its evidence that counts for a factor whose effect runs against the raw rates."""
_TURN = 5.0
"""The charge for each change of direction in a run of bands, which often fits one odd week."""
_ROUGHNESS = 0.8
"""Bands pay this share of their charge again: real effects are mostly smooth."""
_JOINT = 0.8
"""Against a factor of one column, so much of a conjunction's evidence counts for each further one.
Otherwise two causes would win as one rule, only by being two."""
_ACTIVE, _STEPS_PER_SCREENING = 150, 4
"""Most steps look only at so many columns, of those that lately showed promise."""
_CONJOINED = 36
"""The promising columns that conjunctions are made of, besides the cheapest and those in use."""
_EXAMPLES_PER_REST = 2500
"""Conjunctions are dear to search for. Unless one wins, it rests a step for so many examples."""
_SIBLING = 0.5
"""Columns of one family that are less alike than this may well have opposite effects."""
_SYNONYM, _SYNONYM_IN_FAMILY = 0.9, 0.8
"""Columns that are more alike than this say the same thing."""


class _Breadth(NamedTuple):
    """How much one step looks at."""

    columns: int
    """Those whose shapes are tried."""
    per_family: int
    verdicts: int
    """The shapes that are checked by the true loss."""


_QUICK, _THOROUGH = _Breadth(12, 3, 5), _Breadth(24, 6, 9)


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
    strictness: float = 1.0
    """The share of its price that a column pays once it is known to bear on the labels."""
    revisions: int = 1
    """How often every factor is taken out, to see whether another would do better."""
    is_thorough: bool = False
    """Whether each step tries twice as many columns, as the search for the model itself does."""


class FactorSearch:
    """`trust` scales each column's evidence, and 0 bars the column."""

    def __init__(
        self, columns: Sequence[Column], trust: np.ndarray, fit: Fit, limits: Limits
    ) -> None:
        self.columns, self.fit, self.limits = columns, fit, limits
        self._costs = costs = np.array([column.cost for column in columns])
        self.prices, self.trust = BASE + CAUTION * costs, trust * (1 - _PLAINNESS * costs).clip(0.5)
        self.merits = np.full(len(columns), -np.inf)
        """What each column promised, less its price, when it was last screened."""
        self.best_merits = self.merits.copy()
        """The most that each column ever promised, less its price."""
        self._usable = np.flatnonzero(trust > 0)
        self._stale_steps = _STEPS_PER_SCREENING
        self._breadth = _THOROUGH if limits.is_thorough else _QUICK
        self._rest = 0
        self._alike: dict[tuple[int, int], float] = {}
        self._ridge = 1 / fit.spread**2
        self._raw = fit.objective.raw_pulls().astype(fit.design.dtype)

    def add(self, only: Collection[int] | None = None) -> bool:
        """Add the factor with the most merit, if one has any. `only` limits its columns."""
        skips_conjunctions = self._rest > 0
        found = self._best(self.fit, only)
        if found is None and (skips_conjunctions or self._stale_steps > 1):
            self._stale_steps, self._rest = _STEPS_PER_SCREENING, 0
            found = self._best(self.fit, only)
        if found is not None:
            self._enter(self.fit, len(self.fit.entries), found)
        return found is not None

    def add_exact_rule(self) -> bool:
        """Add one rule that tells every label, if there is one and it is no fluke.

        A dozen examples can never give much evidence, yet such a rule is what they were written to
        show. It is no fluke if it takes less to write down than the labels do.
        """
        fit, outcome = self.fit, self.fit.objective.outcome
        seen, ranked = outcome.weights > 0, self._screened(fit, None, ())[0]
        labels = fit.objective.labels[seen]
        search = self._conjunction_search(fit, ranked, (), self.prices / 4)
        exact: list[tuple[float, float, int, Term]] = []
        for term, charge in search.run(self.limits.max_conditions, 2 * self.limits.beam_size, 1):
            holds = term.basis(self.columns)[0, seen]
            sign = 1 if np.all(holds == labels) else -1 if np.all(holds != labels) else 0
            length = charge + sum(self.columns[number].cost for number in term.columns)
            if sign and sign * term.signs(self.columns)[0] >= 0 and 2 * fit.loss > length + 2:
                exact.append((round(length, 6), float(holds.sum()), len(exact), term))
        if exact:
            self._enter(fit, 0, Verdict(Entry.of(min(exact)[-1], self.columns), 0.0, 0.0))
        return bool(exact)

    def reconsider(self, position: int, only: Collection[int] | None = None) -> bool:
        """Take a factor out, and put in the best, which may be itself. False if none earns it."""
        incumbent, rest = self.fit.terms[position], self.fit.replacing(position)
        if rest.objective.is_numeric:
            rest = rest.under(rest.objective)  # Without the factor, the errors are larger.
        found = self._best(rest, only, incumbent)
        if found is None:
            self.fit = rest
        elif found.entry.term != incumbent:
            self._enter(rest, position, found)
        return found is not None

    def _enter(self, fit: Fit, position: int, verdict: Verdict) -> None:
        fit = fit.with_entries([*fit.entries[:position], verdict.entry, *fit.entries[position:]])
        self.fit = sharpened(fit, position, self.columns)
        if len(verdict.entry.term.columns) > 1:
            self._rest = 0
        if fit.objective.is_numeric:
            self.fit = self.fit.under(fit.objective)

    def _best(
        self, fit: Fit, only: Collection[int] | None, incumbent: Term | None = None
    ) -> Verdict | None:
        """Rank the proposals by a quick measure, and check them in turn until one stands.

        A factor must earn its place by its own robust evidence. Those that do are compared with
        one allowance for clustering, since separate estimates of it would decide by their noise.
        """
        ranked = []
        for term, charge in dict(self._proposals(fit, only, incumbent)).items():
            trial = Trial.of(fit, term, self.columns)
            charge += _TURN * _turns(trial)
            is_slight = 1.5 * trial.gain < self._least_gain(fit, trial.term)
            if not is_slight and self._is_sound(trial) and self._is_about_values(trial, charge):
                hoped = self._merit(fit, term, trial.hope * self._credit(trial), charge)
                # For a number, the true evidence may be far greater, if the errors all but vanish.
                margin = trial.gain * (3 if fit.objective.is_numeric else 1 / 3)
                if self._earns_place(term, (trial.hope + margin) * self._credit(trial), charge):
                    ranked.append((hoped, charge, trial))
        ranked.sort(key=lambda each: -round(each[0], 6))
        best, best_merit, inflation, checked = None, -np.inf, 0.0, 0
        for _, charge, trial in ranked:
            # The true loss may favour a strong factor somewhat more than its approximation does.
            credit = self._credit(trial)
            hoped = credit * (trial.hope + 0.15 * trial.gain) / (inflation or 1)
            is_hopeless = self._merit(fit, trial.term, hoped, charge) <= best_merit
            is_hopeless &= not trial.is_dominant
            if (
                is_hopeless or checked >= self._breadth.verdicts * (2 - bool(best))
            ) and trial.term != incumbent:
                continue
            checked += 1
            verdict = trial.verdict()
            is_telling = self._is_about_values(trial, charge, verdict.entry.inflation)
            if is_telling and self._earns_place(trial.term, credit * verdict.evidence, charge):
                inflation = inflation or verdict.entry.inflation
                merit = self._merit(fit, trial.term, credit * verdict.naive / inflation, charge)
                is_slight = verdict.naive < self._least_gain(fit, trial.term)
                if merit > best_merit and not is_slight and self._is_real(fit, verdict.entry):
                    best, best_merit = verdict, merit
        return best

    def _least_gain(self, fit: Fit, term: Term) -> float:
        """What a factor must add to be worth a reader's time, however sure it is."""
        if fit.objective.outcome.periods is None:
            return _LEAST_SHARE * fit.explained
        is_plain = len(term.columns) == 1 and self.columns[term.columns[0]].is_plain
        is_doubtful = self.limits.strictness < 1 or not is_plain
        return _LEAST_SHARE_OVER_TIME * (1 + is_doubtful) * fit.explained

    def _credit(self, trial: Trial) -> float:
        """Less than 1 if the examples that a factor raises are, by themselves, the less likely.

        Such a factor only corrects the others. It puzzles a reader, and seldom lasts.
        """
        return 1.0 if trial.weights @ (trial.basis @ self._raw) > 0 else _CONTRARY

    def _merit(self, fit: Fit, term: Term, evidence: float, charge: float) -> float:
        numbers = list(term.columns)
        is_sloped = isinstance(term, Curve) and term.is_sloped
        # "Has any" is plainer than a cut that was picked from thirty places to say the same.
        evidence *= 1 - _PLAINNESS * min(np.inf if is_sloped else charge, _FULL_CHARGE)
        evidence *= _JOINT ** (len(numbers) - 1)
        charge *= 1 + _ROUGHNESS * isinstance(term, Curve)
        charge += _LEAST_SHARE / 2 * fit.explained * is_sloped
        return float(evidence * self.trust[numbers].min() - self._full_price(numbers) - charge)

    def _earns_place(self, term: Term, evidence: float, charge: float) -> bool:
        numbers = list(term.columns)
        if len(numbers) == 1:
            charge *= 1 + _ROUGHNESS * self.limits.strictness * isinstance(term, Curve)
            price = self._dues(numbers).sum()
        else:
            # The absolute error rewards a lucky corner more than a likelihood does.
            price = self._full_price(numbers) * (1 + self.fit.objective.is_numeric)
        return bool(evidence * self.trust[numbers].min() > price + charge)

    def _full_price(self, numbers: list[int]) -> float:
        return float(self.prices[numbers].sum() + (_BAYES - CAUTION) * self._costs[numbers].max())

    def _dues(self, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        """The prices of columns, less the discount for having clearly beaten theirs before.

        The price guards against the many columns that are mere noise. One that is known to bear on
        the labels need only show that it adds something to the other factors.
        """
        is_proven = self.best_merits[numbers] > _PROOF
        return self.prices[numbers] * np.where(is_proven, self.limits.strictness, 1)

    def _is_sound(self, trial: Trial) -> bool:
        """Whether it runs the way that it must, and does not merely take back a sibling's effect.

        One amount over two windows with opposite effects is a trend, and reads better as one.
        """
        term = trial.term
        if trial.weights @ term.signs(self.columns) < 0:
            return False
        if isinstance(term, Conjunction) and trial.fit.objective.outcome.classes:
            # The classes share a flag as one factor only if they all ask it the same way round.
            return len(term.checks) > 1 or term.checks[0].affirmed
        if not isinstance(term, Curve) or (column := self.columns[term.column]).family is None:
            return True
        rise = trial.weights[: term.rises].sum()
        return not any(
            self.columns[other.term.column].family == column.family
            and other.weights[: other.term.rises].sum() * rise < 0
            and self._likeness(term.column, other.term.column) > _SIBLING
            for other in trial.fit.entries
            if isinstance(other.term, Curve)
        )

    def _is_about_values(self, trial: Trial, charge: float, inflation: float = 1.0) -> bool:
        """False if it says little more than that a value is unknown. A flag says that better."""
        term = trial.term
        if isinstance(term, Conjunction) or not term.has_unknown:
            return True
        beyond = (trial.gain - trial.gain_of([term.rises])) / inflation
        return self._earns_place(term, beyond - 2 * term.rises, charge)

    def _is_real(self, fit: Fit, entry: Entry) -> bool:
        """False for a conjunction that repeats another, has an idle check, or is merely a sum."""
        term = entry.term
        if not isinstance(term, Conjunction) or len(term.checks) == 1:
            return True
        rules = (other.basis[0] for other in fit.entries if isinstance(other.term, Conjunction))
        if any(abs(np.corrcoef(entry.basis[0], other)[0, 1]) > _SYNONYM for other in rules):
            return False
        shorter = (Conjunction(some) for some in combinations(term.checks, len(term.checks) - 1))
        bases = (each.basis(self.columns) for each in (term, *shorter))
        gain, *others = (Trial(fit, term, basis, term.prior()).gain for basis in bases)
        if gain - max(others) < max(BASE, gain / 25):
            return False
        steps: list[Term] = [Conjunction((check,)) for check in term.checks]
        curves = {next(self._sloped(fit, s.columns[0]), Proposal(s)).term: None for s in steps}
        rivals = dict.fromkeys([tuple(steps), tuple(curves)])
        return is_interaction(fit, entry, rivals, self.columns)

    def _sloped(self, fit: Fit, number: int) -> Iterator[Proposal]:
        if self.limits.slopes:
            yield from shapes.sloped(number, self.columns[number], wide=fit.objective.is_numeric)

    def _proposals(
        self, fit: Fit, only: Collection[int] | None, incumbent: Term | None
    ) -> Iterator[Proposal]:
        kept = incumbent.columns if incumbent else ()
        ranked, sums = self._screened(fit, only, kept)
        for number in dict.fromkeys([*self._shortlist(fit, ranked), *kept]):
            if number in sums and not self._repeats(fit, number):
                column, (pull, mass) = self.columns[number], sums[number]
                slopes = list(self._sloped(fit, number))
                if column.is_plain or not slopes:
                    yield from shapes.stepped(number, column, pull, mass, self._ridge)
                yield from slopes
        is_joint = incumbent is not None and len(incumbent.columns) > 1
        if self._rest > 0 and not is_joint:
            self._rest -= 1
        elif self.limits.max_conditions > 1 and ranked and only is None:
            self._rest = min(len(fit.scores) // _EXAMPLES_PER_REST, _STEPS_PER_SCREENING)
            search = self._conjunction_search(fit, ranked, kept, self.prices)
            yield from search.run(self.limits.max_conditions, self.limits.beam_size)
        if incumbent is not None:
            yield Proposal(incumbent, shapes.charge_of(incumbent, self.columns))

    def _screened(
        self, fit: Fit, only: Collection[int] | None, kept: Collection[int]
    ) -> tuple[list[int], dict[int, tuple[np.ndarray, np.ndarray]]]:
        """The columns that were looked at, most promising first, and their histograms."""
        numbers = self._usable if only is None else np.intersect1d(self._usable, list(only))
        if self._stale_steps < _STEPS_PER_SCREENING and len(numbers) > _ACTIVE:
            # Those that once did well matter when the factor that explains them is taken out.
            merits = self.best_merits if kept else self.merits
            leading = [
                np.argsort(-m[numbers].round(6), kind="stable")[: _ACTIVE // 2]
                for m in (merits, self.merits)
            ]
            numbers = np.union1d(numbers[np.concatenate(leading)], np.array(kept, dtype=int))
            self._stale_steps += 1
        else:
            self._stale_steps = 1
        sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # Categories have many more bins than numbers, and a histogram is as wide as its widest.
        is_wide = np.array([self.columns[number].bins > 32 for number in numbers], dtype=bool)
        for some in filter(len, (numbers[~is_wide], numbers[is_wide])):
            columns = [self.columns[number] for number in some]
            found = Histograms.of(columns, fit.gradient, fit.curvature)
            hoped = promise(columns, found, self._ridge) * self.trust[some]
            self.best_merits[some] = np.maximum(self.best_merits[some], hoped - self.prices[some])
            self.merits[some] = hoped - (self._dues(some) + self.prices[some]) / 2
            sums |= dict(zip(some.tolist(), zip(*found, strict=True), strict=True))
        return numbers[np.argsort(-self.merits[numbers].round(6), kind="stable")].tolist(), sums

    def _shortlist(self, fit: Fit, ranked: Sequence[int]) -> list[int]:
        chosen: list[int] = []
        families: Counter[object] = Counter()
        for number in ranked:
            family = self.columns[number].family or number
            if families[family] < self._breadth.per_family and not self._repeats(fit, number):
                families[family] += 1
                chosen.append(number)
                if len(chosen) == self._breadth.columns:
                    break
        return chosen

    def _repeats(self, fit: Fit, number: int) -> bool:
        """Whether a factor of the fit is about this column already, or about a synonym.

        Two windows of one thing may both be factors, and a third would only be more of the same.
        """
        used = [term.columns[0] for term in fit.terms if len(term.columns) == 1]
        family = self.columns[number].family
        kin = [other for other in used if family and self.columns[other].family == family]
        is_crowded = len(kin) > 1 and sum(self._likeness(number, k) > _SIBLING for k in kin) > 1
        return is_crowded or any(
            self._likeness(number, other) > (_SYNONYM_IN_FAMILY if other in kin else _SYNONYM)
            for other in used
        )

    def _likeness(self, one: int, other: int) -> float:
        if (one, other) not in self._alike:
            first, second = self.columns[one], self.columns[other]
            self._alike[one, other] = 1.0 if one == other else likeness(first, second)
        return self._alike[one, other]

    def _conjunction_search(
        self, fit: Fit, ranked: list[int], kept: Collection[int], prices: np.ndarray
    ) -> ConjunctionSearch:
        cheapest = sorted(ranked, key=lambda number: self.prices[number])[: _CONJOINED // 3]
        used = [number for term in fit.terms for number in term.columns]
        chosen = list(dict.fromkeys([*kept, *ranked[:_CONJOINED], *cheapest, *used]))
        chosen = [number for number in chosen if self.columns[number].is_plain] or chosen
        derivatives = fit.gradient, fit.curvature
        return ConjunctionSearch(self.columns, chosen, prices, *derivatives, self._ridge)


def _turns(trial: Trial) -> int:
    """How often the effect of a proposed run of bands changes direction."""
    term = trial.term
    if not isinstance(term, Curve) or term.is_sloped:
        return 0
    return int(np.count_nonzero(np.diff(np.sign(trial.weights[: term.rises]))))
