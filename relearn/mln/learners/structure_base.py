"""What the six Markov logic structure learners have in common: settings, start and result."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from relearn.learning.base import Learner
from relearn.learning.settings import setting
from relearn.logic.markov import Network, WeightedClause
from relearn.mln.counting.counts import Counts
from relearn.mln.data.programs import program_network
from relearn.mln.data.view import DEFAULT_BINS, MAX_VALUES, View, view_of
from relearn.mln.model import MLNModel
from relearn.mln.search.disjunctions import Limits
from relearn.mln.search.structure import Criteria, Structure
from relearn.mln.search.symbols import Symbols
from relearn.mln.weights.pseudo_likelihood import DEFAULT_L2, Scope, example_atoms, generative_scope
from relearn.models.base import Model
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask, JointTask, Task

_MANY_ATOMS = 2_000_000
_NEAR_LITERALS = 3
"""Clauses about a target's neighbours change no prediction, and long ones would take most time."""


class StructureLearner(Learner):
    """A subclass supplies `_search`, which adds clauses to the unit network."""

    max_literals: int = setting(5, "The most literals in a clause.", minimum=2, maximum=8)
    max_repeats: int = setting(3, "The most literals of one predicate in a clause.", minimum=1)
    penalty: float = setting(
        0.002, "The share of a predicate's first loss that each literal must remove.", minimum=0
    )
    min_evidence: float = setting(
        2.0, "What each literal must add to the log-likelihood, to rule out chance.", minimum=0
    )
    min_weight: float = setting(0.001, "The least absolute weight of a candidate.", minimum=0)
    simplify: bool = setting(True, "At the end, drop literals that do no more than chance.")
    l2: float = setting(DEFAULT_L2, "The Gaussian prior's inverse variance.", minimum=0)
    bins: int = setting(
        DEFAULT_BINS, "How many bins a number is cut into.", minimum=2, maximum=MAX_VALUES
    )
    protocol: Literal["conditional", "joint"] | None = setting(
        None, "Score each atom given all the others, or (with a target, the default) all at once."
    )

    @abstractmethod
    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Run the algorithm. What it returns is kept in the model's details."""

    def _limits(self) -> Limits:
        return Limits(self.max_literals, self.max_repeats)

    def _query_limits(self, task: Task, recursive: bool | None = None) -> Limits:
        head = task.target.head
        if recursive is None:
            recursive = task.catalog.declarations is not None and len(head.args) == 1
        return self._limits()._replace(query=head.predicate, recursive=recursive)

    def _structure(
        self,
        symbols: Symbols,
        scope: Scope,
        limits: Limits,
        given: Sequence[WeightedClause],
        fixed: Sequence[int] = (),
    ) -> Structure:
        criteria = Criteria(self.l2, self.penalty, self.min_evidence, self.min_weight)
        return Structure(symbols, scope, limits, criteria, given, self.seed, fixed)

    @abstractmethod
    def _stages(
        self, counts: Counts, task: AnyTask, given: Sequence[WeightedClause]
    ) -> Iterator[Structure]:
        """The networks to search from. Each is searched before the next is asked for."""

    def _final(self, view: View, network: Network, task: AnyTask) -> Network:
        return network

    def _fit(self, task: AnyTask) -> Model:
        program = None if self.program is None else program_network(self.program, task)
        given = program.clauses if program else ()
        with view_of(task, program, bins=self.bins, complete=True) as view:
            counts = Counts(view, frugal=True)
            stages: list[Structure] = []
            details: dict[str, Any] = {}
            for structure in self._stages(counts, task, given):
                details = {**self._search(structure), **details}
                if self.simplify:
                    structure.simplify()
                stages.append(structure)
            details["clauses_evaluated"] = sum(len(stage.evaluated) for stage in stages)
            details["clauses_too_costly"] = sum(stage.skipped for stage in stages)
            if not stages[0].learned and not should_stop():
                warn(
                    f"No clause does better than {'the program' if given else 'the base rates'}. "
                    "Check that the predicates share types or keys, or lower the settings penalty "
                    "and min_evidence."
                )
            network = self._final(view, _network(view, stages[-1].clauses, len(given), task), task)
            model = MLNModel.of(
                task, network, details=details, protocol=self.protocol, counts=counts
            )
            counts.factors.forget()
        return model


class GenerativeLearner(StructureLearner):
    """Scores clauses on all predicates or, given a target, on it and then on its neighbours."""

    generative = True

    focus: bool = setting(
        True, "With a target, find its clauses first, and then model only the predicates in them."
    )

    def _stages(
        self, counts: Counts, task: AnyTask, given: Sequence[WeightedClause]
    ) -> Iterator[Structure]:
        scope = generative_scope(counts, task)
        if not self.focus or not isinstance(task, Task) or task.spec.options.get("every_predicate"):
            yield self._structure(Symbols(counts), scope, self._limits(), given)
            return
        target = task.target.head.signature
        examples = {target: example_atoms(counts, task)}
        yield (first := self._structure(Symbols(counts), examples, self._query_limits(task), given))
        clauses = first.clauses
        near = {atom.signature for clause in clauses for atom in clause.atoms} - {target}
        scope = {predicate: atoms for predicate, atoms in scope.items() if predicate in near}
        fixed = [
            place
            for place, clause in enumerate(clauses)
            if not clause.is_hard and any(atom.signature == target for atom in clause.atoms)
        ]
        if scope and (given or not should_stop()):
            limits = self._limits()._replace(max_literals=min(self.max_literals, _NEAR_LITERALS))
            yield self._structure(Symbols(counts, near), scope, limits, clauses, fixed)

    def _fit_joint(self, task: JointTask) -> Model:
        own = task.catalog.declarations.targets if task.catalog.declarations else ()
        if own and len(task) > _MANY_ATOMS and task.spec.options.get("every_predicate"):
            warn(
                f"Without a target every predicate is modelled, on {len(task):,} "
                f"atoms. To predict the source's own, much sooner, add --target {own[0][0]}."
            )
        return self._fit(task)


class DiscriminativeLearner(StructureLearner):
    """Scores clauses on the examples of one query predicate."""

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")
    recursive: bool | None = setting(
        None, "Whether a clause may repeat the target. By default, if it is a fact of one argument."
    )

    def _limits(self) -> Limits:
        return super()._limits()._replace(horn=self.clauses == "horn")

    def _scope(self, counts: Counts, task: Task) -> Scope:
        return {task.target.head.signature: example_atoms(counts, task)}

    def _stages(
        self, counts: Counts, task: AnyTask, given: Sequence[WeightedClause]
    ) -> Iterator[Structure]:
        assert isinstance(task, Task)
        limits = self._query_limits(task, self.recursive)
        yield self._structure(Symbols(counts), self._scope(counts, task), limits, given)


def _network(view: View, clauses: Sequence[WeightedClause], given: int, task: AnyTask) -> Network:
    """The learned network, without the predicates that only have unit clauses and no target."""
    used = {part.target.head.signature for part in task.parts}
    for place, clause in enumerate(clauses):
        if place < given or len(clause.literals) > 1:
            used.update(literal.signature for literal in clause.atoms)
    declarations = tuple(d for d in view.declarations if d.signature in used)
    types = {name for declaration in declarations for name in declaration.types}
    return Network(
        declarations,
        tuple(c for c in clauses if used.issuperset(literal.signature for literal in c.atoms)),
        {name: values for name, values in view.constants.items() if name in types},
    )
