"""EMBLEM: the probabilities of a given LPAD."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.formats.lpad import read_program
from relearn.learners.base import Learner
from relearn.learners.settings import setting
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.bdd import Budget
from relearn.lpad.examples import derivations_for
from relearn.lpad.noisy_or import Fitting, Penalty
from relearn.lpad.plans import place_of
from relearn.lpad.theory import TheoryFitter
from relearn.models.base import Model
from relearn.models.lpad import clauses_for, program_model
from relearn.runtime import warn
from relearn.task.task import AnyTask, JointTask


class Emblem(Learner):
    """Learns the probabilities of any LPAD by expectation maximisation over decision diagrams.

    After Bellodi and Riguzzi, "Expectation maximization over binary decision diagrams for
    probabilistic logic programs".
    """

    name = "emblem"
    target_kinds = ("binary", "classes", "numeric")  # So that `clauses_for` says what is wrong.

    restarts: int = setting(5, "Runs of EM: one from the program's values, then random.", minimum=1)
    em_iterations: int = setting(1000, "The most iterations of one run.", minimum=1)
    tolerance: float = setting(1e-8, "Stop when an iteration gains less than this.", minimum=0)
    relative_tolerance: float = setting(1e-12, "Or less than this share of the total.", minimum=0)
    l1: float = setting(0.0, "Penalty on the sum of the probabilities.", minimum=0)
    l2: float = setting(0.0, "Penalty on half the sum of their squares.", minimum=0)
    accelerated: bool = setting(True, "Extrapolate EM's steps; false takes the paper's steps.")
    lifted: bool = setting(True, "Count the groundings of liftable clauses instead of making them.")
    max_nodes: int = setting(Budget().nodes, "The largest diagram of one example.", minimum=1)

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        declared = task.catalog.declarations.settings if task.catalog.declarations else {}
        names = ("restarts", "em_iterations", "tolerance", "relative_tolerance")
        return {name: declared[name] for name in names if (declared.get(name) or 0) > 0}

    def _fit(self, task: AnyTask) -> Model:
        clauses = initial_program(self.program, task)
        counters = [Counter(part, join_limit=inf) for part in task.parts]
        fitter = TheoryFitter(task, counters, Budget(self.max_nodes))
        fitting = Fitting(
            penalty=Penalty(self.l1, self.l2),
            restarts=self.restarts,
            iterations=self.em_iterations,
            tolerance=self.tolerance,
            relative_tolerance=self.relative_tolerance,
            accelerated=self.accelerated,
            seed=self.seed,
        )
        learned = fitter.fit(clauses, fitting, lifted=self.lifted).clauses
        needed = {s for derivation in derivations_for(task, clauses) for s in derivation.needed}
        idle = [
            c for c in clauses if not c.fixed and needed.isdisjoint(h.signature for h in c.heads)
        ]
        if idle:
            warn(
                f"{place_of(idle[0])}: no target depends on this clause, so it keeps its "
                f"probability{f', as do {len(idle) - 1} more' if idle[1:] else ''}."
            )
        return program_model(task, learned, fitter)

    def _fit_joint(self, task: JointTask) -> Model:
        if not len(task):
            raise RelearnError("The targets have no labelled examples. Check the chosen folds.")
        return self._fit(task)


def initial_program(path: str | Path | None, task: AnyTask) -> list[AnnotatedClause]:
    """The clauses of a file, or else those that the source's own file holds."""
    if path is not None:
        return clauses_for(task, read_program(path).clauses, str(path))
    declared = task.catalog.declarations.program if task.catalog.declarations else ()
    if not declared:
        raise RelearnError(
            "emblem learns the probabilities of clauses that you give. Name their file with "
            "--program, or find clauses with --learner slipcover."
        )
    return clauses_for(task, declared, "The source's program")
