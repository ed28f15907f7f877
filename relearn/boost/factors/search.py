"""The greedy search for one score's factors: add the best, refit all, and reconsider each."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column
from relearn.boost.factors.conjunctions import ConjunctionSearch
from relearn.boost.factors.evidence import Trial, Verdict, is_interaction
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.limits import Limits
from relearn.boost.factors.penalties import BASE, Penalties, against_slopes, turning_penalty
from relearn.boost.factors.shapes import Proposal
from relearn.boost.factors.shortlist import SIBLING, SYNONYM, Shortlist
from relearn.boost.factors.simplify import sharpened
from relearn.boost.factors.terms import Conjunction, Curve, Term

_CONJOINED = 36
"""The promising columns that conjunctions are made of, besides the cheapest and those in use."""
_EXAMPLES_PER_REST, _LONGEST_REST = 2500, 4
"""Conjunctions are dear to search for. Unless one wins, it rests a step for so many examples."""
_NEAR_ENOUGH, _FAR_BETTER = 0.8, 0.05
"""Bands with this share of the slopes' gain are placed exactly, and must then add so much more."""
_DECIMALS = 3
"""Gains rest on sums in single precision, whose further digits differ between machines."""


class FactorSearch:
    """`trust` scales each column's evidence, and 0 bars the column."""

    def __init__(
        self, columns: Sequence[Column], trust: np.ndarray, fit: Fit, limits: Limits
    ) -> None:
        self.columns, self.fit, self.limits = columns, fit, limits
        self.penalties = Penalties(columns, trust, fit, limits.strictness)
        self._shortlist = Shortlist(columns, self.penalties, limits.breadth)
        self._rest = 0
        self._ridge = 1 / fit.spread**2

    def add(self, only: Collection[int] | None = None) -> bool:
        """Add the factor with the greatest net gain, if one has any. `only` limits its columns."""
        skips_conjunctions = self._rest > 0
        found = self._best(self.fit, only)
        if found is None and (skips_conjunctions or self._shortlist.is_stale):
            self._shortlist.refresh()
            self._rest = 0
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
        seen, ranked = outcome.weights > 0, self._shortlist.screened(fit, None, ())[0]
        labels = fit.objective.labels[seen]
        search = self._conjunction_search(fit, ranked, (), self.penalties.of_columns / 4)
        exact: list[tuple[float, float, int, Term]] = []
        for term, complexity in search.run(
            self.limits.max_conditions, 2 * self.limits.beam_size, 1
        ):
            holds = term.basis(self.columns)[0, seen]
            sign = 1 if np.all(holds == labels) else -1 if np.all(holds != labels) else 0
            length = complexity + sum(self.columns[number].cost for number in term.columns)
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
        penalties, most = self.penalties, self.limits.breadth.verdicts
        best, best_gain, inflation, checked = None, -np.inf, 0.0, 0
        ranked = self._ranked(fit, self._proposals(fit, only, incumbent))
        for trial, complexity in ranked:
            term, discount = trial.term, penalties.discount(trial)
            # The true loss may favour a strong factor somewhat more than its approximation does.
            estimated = discount * (trial.approximate + 0.15 * trial.gain) / (inflation or 1)
            may_win = (
                trial.is_dominant
                or penalties.net_gain(fit, term, estimated, complexity) > best_gain
            )
            if term != incumbent and (not may_win or checked >= (most if best else 2 * most)):
                continue
            checked += 1
            verdict = trial.verdict()
            is_telling = self._is_about_values(trial, complexity, verdict.entry.inflation)
            if is_telling and penalties.earns_place(term, discount * verdict.evidence, complexity):
                inflation = inflation or verdict.entry.inflation
                net_gain = penalties.net_gain(
                    fit, term, discount * verdict.naive / inflation, complexity
                )
                is_slight = verdict.naive < penalties.least_gain(fit, term)
                is_better = round(net_gain - best_gain, _DECIMALS) > 0
                if is_better and not is_slight and self._is_real(fit, verdict.entry):
                    best, best_gain = verdict, net_gain
        return best and self._or_as_bands(fit, best, ranked)

    def _or_as_bands(self, fit: Fit, best: Verdict, ranked: list[tuple[Trial, float]]) -> Verdict:
        """The best factor, or bands on its column if those fit far better once exactly placed.

        Bands are proposed at the edges of bins, and a sharp step that lies between two edges
        would otherwise lose to slopes.
        """
        term = best.entry.term
        if not (isinstance(term, Curve) and term.is_sloped):
            return best
        own = [pair for pair in ranked if pair[0].term.columns == term.columns]
        gain = max(trial.gain for trial, _ in own)
        for trial, complexity in own:
            is_stepped = isinstance(trial.term, Curve) and not trial.term.is_sloped
            if is_stepped and trial.gain > _NEAR_ENOUGH * gain:
                sloped, stepped = (
                    fit.with_entries([*fit.entries, replace(entry, inflation=best.entry.inflation)])
                    for entry in (best.entry, Entry(trial.term, trial.basis, trial.weights))
                )
                stepped = sharpened(stepped, len(fit.entries), self.columns)
                saved = 2 * (sloped.loss - stepped.loss) - _FAR_BETTER * gain
                if saved / best.entry.inflation > against_slopes(complexity):
                    return best._replace(entry=stepped.entries[-1])
        return best

    def _ranked(self, fit: Fit, proposals: Iterable[Proposal]) -> list[tuple[Trial, float]]:
        """The proposals that may earn their place, with their complexities, the best first."""
        penalties = self.penalties
        ranked: list[tuple[float, int, Trial, float]] = []
        for term, complexity in dict(proposals).items():
            trial = Trial.of(fit, term, self.columns)
            complexity += turning_penalty(trial)
            is_slight = 1.5 * trial.gain < penalties.least_gain(fit, term)
            if not is_slight and self._is_sound(trial) and self._is_about_values(trial, complexity):
                discount = penalties.discount(trial)
                # For a number, the true evidence may be far greater, if the errors all but vanish.
                margin = trial.gain * (3 if fit.objective.is_numeric else 1 / 3)
                if penalties.earns_place(term, (trial.approximate + margin) * discount, complexity):
                    estimated = penalties.net_gain(
                        fit, term, trial.approximate * discount, complexity
                    )
                    ranked.append((-round(estimated, _DECIMALS), len(ranked), trial, complexity))
        return [(trial, complexity) for _, _, trial, complexity in sorted(ranked)]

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
            and self._shortlist.likeness(term.column, other.term.column) > SIBLING
            for other in trial.fit.entries
            if isinstance(other.term, Curve)
        )

    def _is_about_values(self, trial: Trial, complexity: float, inflation: float = 1.0) -> bool:
        """False if it says little more than that a value is unknown. A flag says that better."""
        term = trial.term
        if isinstance(term, Conjunction) or not term.has_unknown:
            return True
        beyond = (trial.gain - trial.gain_of([term.rises])) / inflation
        return self.penalties.earns_place(term, beyond - 2 * term.rises, complexity)

    def _is_real(self, fit: Fit, entry: Entry) -> bool:
        """False for a conjunction that repeats another, has an idle check, or is merely a sum."""
        term = entry.term
        if not isinstance(term, Conjunction) or len(term.checks) == 1:
            return True
        rules = (other.basis[0] for other in fit.entries if isinstance(other.term, Conjunction))
        if any(abs(np.corrcoef(entry.basis[0], other)[0, 1]) > SYNONYM for other in rules):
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
        ranked, sums = self._shortlist.screened(fit, only, kept)
        for number in dict.fromkeys([*self._shortlist.best_of(fit, ranked), *kept]):
            if number in sums and not self._shortlist.repeats(fit, number):
                column, (gradients, hessians) = self.columns[number], sums[number]
                slopes = list(self._sloped(fit, number))
                if column.is_plain or not slopes:
                    yield from shapes.stepped(number, column, gradients, hessians, self._ridge)
                yield from slopes
        is_joint = incumbent is not None and len(incumbent.columns) > 1
        if self._rest > 0 and not is_joint:
            self._rest -= 1
        elif self.limits.max_conditions > 1 and ranked and only is None:
            self._rest = min(len(fit.scores) // _EXAMPLES_PER_REST, _LONGEST_REST)
            search = self._conjunction_search(fit, ranked, kept, self.penalties.of_columns)
            yield from search.run(self.limits.max_conditions, self.limits.beam_size)
        if incumbent is not None:
            yield Proposal(incumbent, shapes.complexity_of(incumbent, self.columns))

    def _conjunction_search(
        self, fit: Fit, ranked: list[int], kept: Collection[int], penalties: np.ndarray
    ) -> ConjunctionSearch:
        cheapest = sorted(ranked, key=lambda number: self.penalties.of_columns[number])[
            : _CONJOINED // 3
        ]
        used = [number for term in fit.terms for number in term.columns]
        chosen = list(dict.fromkeys([*kept, *ranked[:_CONJOINED], *cheapest, *used]))
        chosen = [number for number in chosen if self.columns[number].is_plain] or chosen
        derivatives = fit.gradient, fit.curvature
        return ConjunctionSearch(self.columns, chosen, penalties, *derivatives, self._ridge)
