"""What the learners of probabilistic logic programs share: weight settings and given clauses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

from relearn.errors import RelearnError, nearest
from relearn.learning.base import PaperLearner
from relearn.learning.settings import setting
from relearn.logic.clauses import AnnotatedClause, Clause
from relearn.lpad.infer.body_plans import place_of
from relearn.lpad.infer.checks import check_clauses
from relearn.lpad.weights.noisy_or import Fitting, Penalty
from relearn.models.count_helpers import counted_once, without_helpers
from relearn.runtime import warn
from relearn.task.task import AnyTask, Task


class ProbabilityLearner(PaperLearner):
    """Maximises the log-likelihood less a penalty on each clause's probability p."""

    paper_settings: ClassVar[Mapping[str, Any]] = {
        "accelerated": False,
        "tolerance": 1e-4,
        "relative_tolerance": 1e-5,
    }

    optimizer: Literal["em", "lbfgs"] = setting("em", "How probabilities are fitted.")
    l1: float = setting(0.0, "Subtracts l1 × p for each clause.", minimum=0)
    l2: float = setting(0.0, "Subtracts l2 × p² / 2 for each clause.", minimum=0)
    prior_a: float = setting(0.0, "Imagined groundings that fired, per clause.", minimum=0)
    prior_b: float = setting(0.0, "Imagined groundings that did not fire.", minimum=0)
    restarts: int = setting(1, "Runs of the optimiser; the best is kept.", minimum=1)
    weight_iterations: int | None = setting(None, "Most steps of one run.", minimum=1)
    tolerance: float = setting(1e-10, "A run ends when a step gains less.", minimum=0)
    relative_tolerance: float = setting(1e-13, "The same, as a share of the total.", minimum=0)
    accelerated: bool = setting(True, "Extrapolate EM's steps; false is the papers' EM.")

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        declarations = task.catalog.declarations
        return declarations.settings if declarations else {}

    @property
    def _penalty(self) -> Penalty:
        return Penalty(self.l1, self.l2, self.prior_a, self.prior_b)

    @property
    def _fitting(self) -> Fitting:
        return Fitting(
            self.optimizer,
            self._penalty,
            self.restarts,
            self.weight_iterations,
            self.tolerance,
            self.relative_tolerance,
            self.accelerated,
            self.seed,
        )

    def _given_clauses(self, task: AnyTask) -> list[AnnotatedClause]:
        """The clauses of `program`, which must say something about the target."""
        if self.program is None:
            return []
        from relearn.formats.lpad import read_clauses
        from relearn.lpad.infer.example_derivations import check_labels_unread
        from relearn.task.facts.from_facts import with_source_tests

        clauses = read_clauses(self.program)
        if task.catalog.declarations:
            clauses = list(with_source_tests(clauses, task.catalog))
        heads = {head.signature for clause in clauses for head in clause.heads}
        targets = [part.target.head.signature for part in task.parts]
        rivals = {head for head in heads if _is_another_class(head[0], task.parts[0])}
        if not rivals and heads.isdisjoint(targets):
            wanted = "{}/{}".format(*targets[0])
            known = [f"{name}/{arity}" for name, arity in heads]
            raise RelearnError(
                f"{self.program} has no clause whose head is the target, {wanted}. "
                f"{nearest(wanted, known)}"
            )
        check_labels_unread(task, clauses)
        return [clause for clause in clauses if clause.heads[0].signature not in rivals]


class WeightLearner(ProbabilityLearner):
    """Fits the probabilities of given clauses."""

    groundings: Literal["each", "once"] | None = setting(
        None, "Each grounding of a clause is a choice, or all are one. None follows the file."
    )

    def _with_choices(
        self, clauses: Sequence[AnnotatedClause], task: AnyTask
    ) -> list[AnnotatedClause]:
        """The clauses with as many choices as `groundings` asks for: cplint's `single_var`."""
        if self.groundings is not None:
            is_once = self.groundings == "once"
            return [c if c.is_certain else replace(c, single_choice=is_once) for c in clauses]
        declarations = task.catalog.declarations
        if declarations and declarations.extras.get("single_var_unset") and self.program is None:
            for clause in clauses:
                rule = Clause(clause.heads[0], clause.body)
                if not clause.is_certain and counted_once(rule) != rule:
                    warn(
                        f"{clause.origin}: each grounding is a choice of its own, as cplint's "
                        "manual says. Its code makes single_var true unless the file sets it: for "
                        "those probabilities, use --set groundings=once."
                    )
                    break
        return list(clauses)


def warn_of_untested(clauses: Sequence[AnnotatedClause]) -> None:
    if clauses:
        warn(
            f"{place_of(clauses[0])}: no example tests this clause, so it keeps its "
            f"probability{f', as do {len(clauses) - 1} more' if clauses[1:] else ''}."
        )


def _is_another_class(predicate: str, task: Task) -> bool:
    """Many classes are learned one at a time, from one program with a head for each."""
    own, values = task.target.head.predicate, task.target.positive_values
    if len(values) != 1 or not own.endswith(f"_{values[0]}"):
        return False
    return predicate != own and predicate.startswith(own.removesuffix(str(values[0])))


def lifted_rules(
    program: Sequence[AnnotatedClause], task: AnyTask
) -> list[tuple[Clause, AnnotatedClause]] | None:
    """The program's target clauses as counts over the data, if that is all that it is."""
    check_clauses(program)
    targets = {part.target.head.signature for part in task.parts}
    return without_helpers(program, targets, task.parts[0].vocabulary)
