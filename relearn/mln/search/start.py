"""The unit networks that a search starts from: of every predicate, or of one target."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.search.candidates import Criteria
from relearn.mln.search.disjunctions import ClauseLimits
from relearn.mln.search.modelled_atoms import modelled_atoms
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbols
from relearn.mln.weights.flip_patterns import Measure
from relearn.mln.weights.pseudo_likelihood import Scope, example_atoms
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask, Task

_MANY_ATOMS = 2_000_000
"""From about here, modelling every predicate takes minutes and gigabytes."""
_NEAR_LITERALS = 3
"""Clauses about a target's neighbours change no prediction, and long ones would take most time."""


@dataclass(frozen=True)
class Start:
    """Yields the networks that a search starts from. Search each before asking for the next."""

    counts: GroundingCounts
    task: AnyTask
    given: Sequence[WeightedClause]
    limits: ClauseLimits
    criteria: Criteria
    seed: int
    modelled_constants: int
    bans_recursion: bool = False
    """Whether no clause may repeat the target, whatever the learner asks for."""

    def every_predicate(self, *, focus: bool = True, horn: bool = False) -> Iterator[Structure]:
        """Generative learning. With `focus` and a target: it, and then its neighbours."""
        task, limits = self.task, self.limits._replace(horn=horn)
        if focus and isinstance(task, Task) and not task.spec.options.get("every_predicate"):
            yield (first := next(self.one_target(horn=horn)))
            yield from self._neighbours(first, task, limits)
            return
        counts, scope = self._modelled(self.counts.view.relations)
        yield Structure(Symbols(counts), scope, limits, self.criteria, self.given, self.seed)

    def one_target(
        self,
        *,
        recursive: bool | None = None,
        horn: bool = False,
        fit_by: Measure = "cll",
        select_by_target: bool = True,
    ) -> Iterator[Structure]:
        """Discriminative learning: every clause holds the target.

        Weights maximise `fit_by`: the target's `cll`, or the `wpll` or `pll` of all predicates.
        Clauses are chosen by the target's CLL or, without `select_by_target`, by `fit_by` too.
        """
        task = self.task
        assert isinstance(task, Task)
        head = task.target.head
        if recursive is None:
            recursive = task.catalog.declarations is not None and len(head.args) == 1
        recursive = recursive and not self.bans_recursion
        limits = self.limits._replace(query=head.predicate, recursive=recursive, horn=horn)
        counts, others = self._modelled(() if fit_by == "cll" else self.counts.view.relations)
        examples = {head.signature: example_atoms(counts, task)}
        yield Structure(
            Symbols(counts),
            {**others, **examples},
            limits,
            self.criteria,
            self.given,
            self.seed,
            measure=fit_by,
            ranking=examples if others and select_by_target else None,
        )

    def _neighbours(
        self, first: Structure, task: Task, limits: ClauseLimits
    ) -> Iterator[Structure]:
        """The other predicates in the target's clauses, modelled while those keep their weights."""
        target, clauses = task.target.head.signature, first.clauses
        near = {atom.signature for clause in clauses for atom in clause.atoms} - {target}
        counts, scope = self._modelled(near)
        fixed = [
            place
            for place, clause in enumerate(clauses)
            if not clause.is_hard and any(atom.signature == target for atom in clause.atoms)
        ]
        if scope and (self.given or not should_stop()):
            limits = limits._replace(max_literals=min(limits.max_literals, _NEAR_LITERALS))
            symbols = Symbols(counts, near)
            yield Structure(symbols, scope, limits, self.criteria, clauses, self.seed, fixed)

    def _modelled(self, predicates: Collection[Signature]) -> tuple[GroundingCounts, Scope]:
        return modelled_atoms(self.counts, self.task, predicates, self.modelled_constants)


def warn_of_many_atoms(task: AnyTask) -> None:
    """A user who named no target may have meant the source's own."""
    own = task.catalog.declarations.targets if task.catalog.declarations else ()
    if own and len(task) > _MANY_ATOMS and task.spec.options.get("every_predicate"):
        warn(
            f"Without a target every predicate is modelled, on {len(task):,} "
            f"atoms. To predict the source's own, much sooner, add --target {own[0][0]}."
        )
