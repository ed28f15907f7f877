"""What the six Markov logic structure learners have in common: settings, start and result."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from relearn.learners.base import Learner
from relearn.learners.settings import setting
from relearn.logic.markov import Network
from relearn.mln.counts import Counts
from relearn.mln.programs import program_network
from relearn.mln.pseudo_likelihood import DEFAULT_L2, Scope, example_atoms, generative_scope
from relearn.mln.view import DEFAULT_BINS, MAX_VALUES, View, view_of
from relearn.models.base import Model
from relearn.models.mln import MLNModel
from relearn.runtime import running, seconds_left, should_stop, warn, was_interrupted
from relearn.search.markov.disjunctions import Limits
from relearn.search.markov.structure import Criteria, Structure
from relearn.search.markov.symbols import Symbols
from relearn.task.task import AnyTask, JointTask, Task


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

    def _limits(self, task: AnyTask) -> Limits:
        return Limits(self.max_literals, self.max_repeats)

    def _scope(self, counts: Counts, task: AnyTask) -> Scope:
        return generative_scope(counts, task)

    def _final(self, view: View, network: Network, task: AnyTask) -> Network:
        return network

    def _fit(self, task: AnyTask) -> Model:
        given = None if self.program is None else program_network(self.program, task)
        with view_of(task, given, bins=self.bins, complete=True) as view:
            counts = Counts(view, frugal=True)
            structure = Structure(
                Symbols(counts),
                self._scope(counts, task),
                self._limits(task),
                Criteria(self.l2, self.penalty, self.min_evidence, self.min_weight),
                given.clauses if given else (),
                self.seed,
            )
            details = {**self._search(structure), "clauses_evaluated": len(structure.evaluated)}
            if self.simplify:
                structure.simplify()
            details["clauses_too_costly"] = structure.skipped
            if not structure.learned and not should_stop():
                warn(
                    f"No clause does better than {'the program' if given else 'the base rates'}. "
                    "Check that the predicates share types or keys, or lower the settings penalty "
                    "and min_evidence."
                )
            network = self._final(view, _network(view, structure, task), task)
            model = MLNModel.of(
                task, network, details=details, protocol=self.protocol, counts=counts
            )
            counts.factors.forget()
        return model

    def _fit_joint(self, task: JointTask) -> Model:
        return self._fit(task) if self.generative else super()._fit_joint(task)


class DiscriminativeLearner(StructureLearner):
    """Scores clauses on the examples of one query predicate."""

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")
    recursive: bool | None = setting(
        None, "Whether a clause may repeat the target. By default, if it is a fact of one argument."
    )

    def _limits(self, task: AnyTask) -> Limits:
        head = task.parts[0].target.head
        recursive = self.recursive
        if recursive is None:
            recursive = task.catalog.declarations is not None and len(head.args) == 1
        horn = self.clauses == "horn"
        return Limits(self.max_literals, self.max_repeats, horn, head.predicate, recursive)

    def _scope(self, counts: Counts, task: AnyTask) -> Scope:
        assert isinstance(task, Task)
        return {task.target.head.signature: example_atoms(counts, task)}


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """Under a time limit, a stage must leave time for those after it."""
    with running(share * seconds_left()):
        yield
        if should_stop() and not was_interrupted():
            warn("The time limit was reached: this is the best model so far.")


def _network(view: View, structure: Structure, task: AnyTask) -> Network:
    """The learned network, without the predicates that only have unit clauses and no target."""
    clauses = structure.clauses
    used = {part.target.head.signature for part in task.parts}
    for place, clause in enumerate(clauses):
        if place < structure.given_count or len(clause.literals) > 1:
            used.update(literal.signature for literal in clause.atoms)
    declarations = tuple(d for d in view.declarations if d.signature in used)
    types = {name for declaration in declarations for name in declaration.types}
    return Network(
        declarations,
        tuple(c for c in clauses if used.issuperset(literal.signature for literal in c.atoms)),
        {name: values for name, values in view.constants.items() if name in types},
    )
