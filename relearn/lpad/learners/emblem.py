"""EMBLEM: the probabilities of a given LPAD."""

from __future__ import annotations

from math import inf
from pathlib import Path

from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.formats.lpad import read_model_program
from relearn.learning.settings import setting
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.bdd import DiagramBudget
from relearn.lpad.infer.body_plans import place_of
from relearn.lpad.infer.example_derivations import derivations_for
from relearn.lpad.infer.two_rounds import oversized_recursion
from relearn.lpad.learners.base import WeightLearner, warn_of_untested
from relearn.lpad.model import clauses_for, program_model
from relearn.lpad.weights.program_fitting import TheoryFitter
from relearn.models.base import Model
from relearn.runtime import warn
from relearn.task.task import AnyTask, JointTask


class Emblem(WeightLearner):
    """Learns the probabilities of any LPAD by expectation maximisation over decision diagrams.

    After Bellodi and Riguzzi, "Expectation maximization over binary decision diagrams for
    probabilistic logic programs".
    """

    name = "emblem"
    target_kinds = ("binary", "classes", "numeric")  # So that `clauses_for` says what is wrong.

    restarts: int = setting(5, "Runs of EM: one from the program's values, then random.", minimum=1)
    lifted: bool = setting(True, "Count the groundings of liftable clauses instead of making them.")
    max_nodes: int = setting(
        DiagramBudget().nodes, "The largest diagram of one example.", minimum=1
    )
    depth: int | None = setting(None, "The most clauses that a proof may nest.", minimum=1)

    def _fit(self, task: AnyTask) -> Model:
        clauses, own_depth = _initial_program(self.program, task)
        clauses = self._with_choices(clauses, task)
        counters = [Counter(part, join_limit=inf) for part in task.parts]
        depth = self.depth or own_depth
        if depth in (None, 2):
            clauses = _without_other_targets_if_oversized(task, clauses, counters)
        if depth is None and (cut := oversized_recursion(task, clauses, counters)):
            depth = cut.depth
            outcome = "never fires" if depth == 1 else "joins only what the other clauses derive"
            warn(
                f"{place_of(cut.clause)}: this recursion is too large to ground, so the program is "
                f"learned with depth={depth}, where the clause {outcome}."
            )
        fitter = TheoryFitter(task, counters, DiagramBudget(self.max_nodes), depth)
        fit = fitter.fit(clauses, self._fitting, lifted=self.lifted)
        warn_of_untested([clauses[number] for number in sorted(fit.untested)])
        needed = {s for derivation in derivations_for(task, clauses) for s in derivation.needed}
        idle = [
            c for c in clauses if not c.fixed and needed.isdisjoint(h.signature for h in c.heads)
        ]
        if idle:
            warn(
                f"{place_of(idle[0])}: no target depends on this clause, so it keeps its "
                f"probability{f', as do {len(idle) - 1} more' if idle[1:] else ''}."
            )
        return program_model(task, fit.clauses, fitter)

    def _fit_joint(self, task: JointTask) -> Model:
        if not len(task):
            raise RelearnError("The targets have no labelled examples. Check the chosen folds.")
        return self._fit(task)


def _without_other_targets_if_oversized(
    task: AnyTask, clauses: list[AnnotatedClause], counters: list[Counter]
) -> list[AnnotatedClause]:
    """A recursion can be counted only if the source's other targets are read, not derived."""
    declared = task.catalog.declarations.targets if task.catalog.declarations else ()
    others = set(declared) - {part.target.head.signature for part in task.parts}
    own = [c for c in clauses if others.isdisjoint(head.signature for head in c.heads)]
    if len(own) == len(clauses) or not oversized_recursion(task, own, counters):
        return clauses
    warn(
        f"The {len(clauses) - len(own):,} clauses for the source's other targets are left out, and "
        "those are read from the data: deriving them inside the recursion would be too large."
    )
    return own


def _initial_program(
    path: str | Path | None, task: AnyTask
) -> tuple[list[AnnotatedClause], int | None]:
    """The clauses and depth bound of a file, or else the clauses that the source's file holds."""
    if path is not None:
        program = read_model_program(path)
        return clauses_for(task, program.clauses, str(path)), program.depth
    declared = task.catalog.declarations.program if task.catalog.declarations else ()
    if not declared:
        raise RelearnError(
            "emblem learns the probabilities of clauses that you give. Name their file with "
            "--program, or find clauses with --learner slipcover."
        )
    return clauses_for(task, declared, "The source's program"), None
