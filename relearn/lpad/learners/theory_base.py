"""What LEMUR, SLIPCOVER and SLIPCASE share: a search over whole LPADs, for one target or many."""

from __future__ import annotations

import random
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from relearn.errors import RelearnError
from relearn.learning.refinement import ModeLanguage
from relearn.learning.settings import setting
from relearn.logic.clauses import AnnotatedClause, Clause, Signature
from relearn.logic.modes import DisjunctiveHead
from relearn.lpad.infer.checks import Dependencies
from relearn.lpad.learners.base import lifted_rules
from relearn.lpad.learners.structure_base import StructureLearner
from relearn.lpad.search.clause_search import ClauseSearch
from relearn.lpad.search.likelihood import Likelihood
from relearn.lpad.search.theories import Space, Theories, Theory, TheoryRule, other_heads
from relearn.models.base import Model
from relearn.models.composite import CompositeModel
from relearn.models.count_helpers import as_program
from relearn.runtime import running, seconds_left, warn
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask, JointTask, Task

_Rules = list[tuple[Clause, float]]


class TheoryLearner(StructureLearner):
    """Prepares the spaces of clauses, lets `_search` find a theory, and makes a model of it."""

    learns_background: ClassVar[bool] = True
    """Whether it uses the head declarations of predicates that are not targets."""
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **StructureLearner.paper_settings,
        "scoring": "diagrams",
    }

    max_rules: int = setting(20, "Most rules for each target.", minimum=1)
    scoring: Literal["counts", "diagrams"] = setting(
        "counts", "Fit a noisy-or on its counts by Newton's method, or every theory by EMBLEM."
    )

    @abstractmethod
    def _search(self, theories: Theories, start: Theory, rng: random.Random) -> Theory:
        """The best theory found from `start`."""

    def _fit(self, task: Task) -> Model:
        return self._fit_parts(task)

    def _fit_joint(self, task: JointTask) -> Model:
        if not any((part.labels == 1).any() for part in task.parts):
            raise RelearnError("The targets have no positive examples. Check the chosen folds.")
        return self._fit_parts(task)

    def _fit_parts(self, task: AnyTask) -> Model:
        program = self._given_clauses(task)
        program += [clause for clause in _known_clauses(task) if clause not in program]
        has_background = self.learns_background and any(map(_learnable_background, task.parts))
        is_plain = not has_background and not any(map(_disjunctions, task.parts))
        if is_plain and lifted_rules(program, task) is not None:
            return self._fit_apart(task, program)
        theories, start = self._prepared(task, program)
        theory = self._search(theories, start, random.Random(self.seed))
        return self._program_model(task, theories, theory)

    def _fit_apart(self, task: AnyTask, program: list[AnnotatedClause]) -> Model:
        """Each target is predicted given the others, so liftable ones are independent problems."""
        learned: list[_Rules] = []
        for done, part in enumerate(task.parts):
            rivals = {p.target.head.signature for p in task.parts if p is not part}
            own = [clause for clause in program if clause.heads[0].signature not in rivals]
            with running(seconds_left() / (len(task.parts) - done)):
                theories, start = self._prepared(part, own)
                theory = self._search(theories, start, random.Random(self.seed))
            (fit,) = theory.fits.values()
            learned.append(self._weighed(part, fit, _fixed_rules(own, part)))
        models = [self._model(part, rules) for part, rules in zip(task.parts, learned, strict=True)]
        if isinstance(task, Task):
            return models[0]
        clauses, helpers = as_program(rule for rules in learned for rule in rules)
        if helpers:
            return CompositeModel.of(task, models)
        from relearn.lpad.model import program_model

        return program_model(task, clauses)

    def _program_model(self, task: AnyTask, theories: Theories, theory: Theory) -> Model:
        from relearn.lpad.model import program_model
        from relearn.lpad.weights.program_fitting import TheoryFitter

        fitter = TheoryFitter(task)
        program = theories.program(theory)
        if self._counts_once:
            program = [c if c.is_certain else replace(c, single_choice=True) for c in program]
        fitted = fitter.fit(program, self._fitting).clauses
        stored = {predicate.signature for predicate in task.parts[0].vocabulary}
        called = {literal.signature for clause in fitted for literal in clause.body}
        hidden = called - stored - {part.target.head.signature for part in task.parts}
        kept = [
            clause
            for clause in fitted
            if clause.fixed
            or max(clause.probabilities) > self.min_probability
            or any(head.signature in hidden for head in clause.heads)
        ]
        if not any(clause.body for clause in kept):
            self._say_why_nothing(task.parts[0])
        return program_model(task, kept, fitter)

    def _prepared(self, task: AnyTask, program: list[AnnotatedClause]) -> tuple[Theories, Theory]:
        """The spaces to search, and the theory to start from."""
        rng = random.Random(self.seed)
        parts = [self._sample(part) for part in task.parts]
        sample = parts[0] if isinstance(task, Task) else replace(task, parts=tuple(parts))
        lifted = lifted_rules(program, task)
        is_liftable = lifted is not None
        if lifted is None:
            lifted = _plain_target_clauses(program, task)
        searches: dict[Signature, ClauseSearch] = {}
        background = _background_tasks(task, self.seed) if self.learns_background else ()
        for part in [*parts, *map(self._sample, background)]:
            target = part.target.head.signature
            fixed = [
                (c, s.probabilities[0]) for c, s in lifted if s.fixed and c.head.signature == target
            ]
            language = ModeLanguage.of(part, negation=self.negation)
            searches[target] = self._clause_search(
                language, Likelihood(part, self._penalty, fixed, self._counts_once), rng
            )
        plain = {target: Space(search) for target, search in searches.items()}
        spaces = [*plain.values(), *self._disjunctive_spaces(parts[0], searches, rng)]
        rules = [
            TheoryRule(space, space.search.refiner.adopted(clause))
            for clause, source in lifted
            for space in [plain[clause.head.signature]]
            if not source.fixed
        ]
        if self.default_rule:
            targets = [plain[part.target.head.signature] for part in parts]
            rules += [
                TheoryRule(space, root)
                for space in targets
                for root in space.search.refiner.roots()
            ]
        searched = [source for _, source in lifted if not source.fixed]
        given = [clause for clause in program if clause not in searched]
        rough = replace(self._fitting, restarts=1, tolerance=1e-3, iterations=30)
        by_diagrams = self.scoring == "diagrams"
        fitting = self._fitting if by_diagrams else rough
        theories = Theories(
            sample, searches, spaces, fitting, given, is_liftable, by_diagrams, self.prune
        )
        return theories, theories.scored({rule.key: rule for rule in rules}.values())

    def _disjunctive_spaces(
        self, task: Task, searches: dict[Signature, ClauseSearch], rng: random.Random
    ) -> Iterator[Space]:
        """Each is searched from a head that has examples and holds every variable of the others."""
        for modes, atoms, predicates in _disjunctions(task):
            for first, mode in enumerate(modes):
                if mode.signature not in searches:
                    continue
                likelihood = searches[mode.signature].likelihood
                heads = {atom.signature for atom in atoms}
                language = ModeLanguage.of(likelihood.task).restricted(
                    mode, set(predicates) - heads
                )
                search = self._clause_search(language, likelihood, rng)
                roots = search.refiner.roots()
                others = other_heads(atoms, first, roots[0].clause.head) if roots else None
                if others is not None and all(len(r.slots) == len(roots[0].slots) for r in roots):
                    yield Space(search, others)
                    break
            else:
                names = " ; ".join(atom.predicate for atom in atoms)
                warn(
                    f"The disjunctive head {names} was not used: one of its atoms must have "
                    "positive examples and hold all the variables of the others."
                )


def _fixed_rules(program: Sequence[AnnotatedClause], task: Task) -> _Rules:
    rules = lifted_rules(program, task) or []
    return [(clause, source.probabilities[0]) for clause, source in rules if source.fixed]


def _learnable_background(task: Task) -> list[Signature]:
    """The body predicates that a head declaration offers for learning."""
    bias, stored = task.bias, {predicate.signature for predicate in task.evidence}
    if task.catalog.declarations is None:
        return []
    # As in cplint, a head without determinations in a file that has some gets no body.
    determined = {head for head, _ in bias.determinations}
    heads = [m.signature for m in bias.heads if not determined or m.signature in determined]
    heads += [m.signature for head in _disjunctions(task) for m in head.modes]
    targets = task.catalog.declarations.targets
    return [head for head in dict.fromkeys(heads) if head in stored and head not in targets]


def _background_tasks(task: AnyTask, seed: int) -> Iterator[Task]:
    """Each such predicate's facts as examples, in the training worlds and without labels."""
    first, targets = task.parts[0], {part.target.head.signature for part in task.parts}
    usable = {predicate.signature for predicate in first.evidence} - targets
    worlds = {world for part in task.parts for world in part.worlds}
    for name, arity in sorted(set(_learnable_background(first)) - targets):
        spec = TaskSpec(f"{name}/{arity}", options={"unlisted": "negative"})
        part = fact_task(task.catalog, spec, seed=seed, check_leaks=False).parts[0]
        if part.target.world:
            names = part.keys[part.target.world].to_pylist()
            part = part.subset(np.array([world in worlds for world in names], dtype=bool))
        if (part.labels == 1).any():
            evidence = tuple(p for p in part.evidence if p.signature in usable)
            yield replace(part, evidence=evidence).labelled()


def _known_clauses(task: AnyTask) -> list[AnnotatedClause]:
    """The source's fixed clauses, and its others for the hidden predicates that those need."""
    declared = task.catalog.declarations.program if task.catalog.declarations else ()
    called = [literal.signature for c in declared if c.fixed for literal in c.body]
    targets = {part.target.head.signature for part in task.parts}
    needed = Dependencies(declared, targets).needed_by(called)
    stored = {predicate.signature for predicate in task.parts[0].vocabulary}
    hidden = set(needed) - stored - targets
    return [c for c in declared if c.fixed or any(h.signature in hidden for h in c.heads)]


def _disjunctions(task: Task) -> Sequence[DisjunctiveHead]:
    return [head for head in task.bias.disjunctive_heads if len(head.atoms) > 1]


def _plain_target_clauses(
    program: Sequence[AnnotatedClause], task: AnyTask
) -> list[tuple[Clause, AnnotatedClause]]:
    """Of a program that is not liftable, the clauses that a search can count and revise."""
    targets = {part.target.head.signature for part in task.parts}
    derived = {head.signature for clause in program for head in clause.heads} - targets
    return [
        (Clause(head, clause.body), clause)
        for clause in program
        if len(clause.heads) == 1
        for head in clause.heads
        if head.signature in targets
        and all(x.signature not in derived and x.signature != head.signature for x in clause.body)
    ]
