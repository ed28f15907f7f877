"""What the Markov logic structure learners have in common: settings, start and result.

A learner is a `GenerativeLearner` or a `TargetLearner`, and lists among its bases the further
groups of settings that it takes. Each group's `*_AS_PUBLISHED` turns our changes to it off.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, Literal

from relearn.engine.counter import SEARCH_JOIN_LIMIT
from relearn.learning.base import PaperLearner
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.logic.markov import Network, WeightedClause
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.programs import program_network
from relearn.mln.data.source_rows import Counting
from relearn.mln.data.timed_predicates import DEFAULT_PATHS, MOST_PATHS
from relearn.mln.data.view import DEFAULT_BINS, MAX_VALUES, View, view_of
from relearn.mln.joint_fit import fit_jointly, repeats_target
from relearn.mln.model import MLNModel, default_protocol
from relearn.mln.search.candidates import Criteria
from relearn.mln.search.cut_short import note_cut, reporting_cuts
from relearn.mln.search.disjunctions import ClauseLimits
from relearn.mln.search.start import Start, warn_of_many_atoms, with_fewer_false_atoms
from relearn.mln.search.structure import Structure
from relearn.mln.weights.pseudo_likelihood import DEFAULT_L2
from relearn.models.base import Model
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask, JointTask, Task

AS_PUBLISHED: Mapping[str, Any] = {
    "penalty": 0.0,
    "min_evidence": 0.0,
    "length_penalty": 0.001,
    "safe": False,
    "reflexive_units": False,
    "one_value_clauses": False,
    "simplify": False,
    "weigh_groundings": False,
    "joint_weights": False,
    "l2": DEFAULT_L2,
    "protocol": "conditional",
}
"""The values that turn off our changes to every learner here. The penalty is the thesis's."""


class MLNStructureLearner(PaperLearner):
    """A subclass says where to start in `_stages`, and adds clauses in `_search`."""

    paper_settings: ClassVar[Mapping[str, Any]] = AS_PUBLISHED
    needs_all_facts: ClassVar[bool] = False
    """Whether `_search` asks `Symbols.facts` for whole relations, which are then fetched."""

    max_literals: int = setting(5, "The most literals in a clause.", minimum=2, maximum=8)
    max_repeats: int = setting(3, "The most literals of one predicate in a clause.", minimum=1)
    penalty: float = setting(
        0.002, "The share of a predicate's first loss that each literal must remove.", minimum=0
    )
    length_penalty: float = setting(
        0.0, "What each literal must gain besides, in the measure's own units.", minimum=0
    )
    min_evidence: float = setting(
        2.0, "What each literal must add to the log-likelihood, to rule out chance.", minimum=0
    )
    min_weight: float = setting(0.001, "The least absolute weight of a clause.", minimum=0)
    safe: bool = setting(True, "Refuse clauses that measure a domain's size or restate the schema.")
    reflexive_units: bool = setting(True, "Let p(x,x) join the unit clauses.")
    one_value_clauses: bool = setting(True, "Start from the clauses that say p(x,y) has one y.")
    simplify: bool = setting(True, "At the end, drop literals that do no more than chance.")
    prune_all: bool = setting(True, "Prune any clause that no longer pays, not only light ones.")
    l2: float | None = setting(
        None,
        "The Gaussian prior's inverse variance. By default, chosen on held-out training data.",
        minimum=0,
    )
    weigh_groundings: bool = setting(
        True, "Hold min_weight against a weight times the groundings that a typical atom decides."
    )
    joint_weights: bool = setting(
        True, "Under the joint protocol, fit clauses that repeat the target for that protocol."
    )
    counting: Counting = setting(
        "auto", "Count in the database (sql), in memory (arrays), or each relation by its size."
    )
    max_join_rows: int = setting(
        int(SEARCH_JOIN_LIMIT), "The largest join for which a clause is not skipped.", minimum=1
    )
    modelled_constants: int = setting(
        2000, "With a target, how many rows of a table its own columns are modelled on.", minimum=1
    )
    max_examples: int = setting(
        2_000_000,
        "With several targets, the examples beyond which negative ones are drawn.",
        minimum=1,
    )
    max_values: int = setting(
        MAX_VALUES, "How many of a category's values become constants.", minimum=1
    )
    max_time_paths: int = setting(
        DEFAULT_PATHS,
        "With a time column, the paths of joins that are summarised.",
        minimum=1,
        maximum=MOST_PATHS,
    )
    sample_atoms: int | None = setting(
        6000, "The most false atoms of a predicate in a screen or table; none is all.", minimum=1
    )
    bins: int = setting(
        DEFAULT_BINS, "How many bins a number is cut into.", minimum=2, maximum=MAX_VALUES
    )
    protocol: Literal["conditional", "joint"] | None = setting(
        None, "Score each atom given all the others, or (with a target, the default) all at once."
    )

    @abstractmethod
    def _stages(self, start: Start) -> Iterator[Structure]:
        """The networks to search from: `start.every_predicate` or `start.one_target`."""

    @abstractmethod
    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Run the algorithm on one stage. What it returns is kept in the model's details."""

    def _final(self, counts: GroundingCounts, network: Network, task: AnyTask) -> Network:
        """The last word on the weights."""
        return network

    def _fit(self, task: AnyTask) -> Model:
        program = None if self.program is None else program_network(self.program, task)
        given = program.clauses if program else ()
        with reporting_cuts() as cuts, ExitStack() as stack:
            warn_of_many_atoms(task)
            if isinstance(task, JointTask):
                task = with_fewer_false_atoms(task, self.max_examples, self.seed)
            start = self._start(stack.enter_context(self._view(task, program)), task, given)
            stack.callback(start.counts.factors.forget)
            stages, details = self._searched(start)
            if not stages[0].learned and not should_stop():
                warn(
                    f"No clause does better than {'the program' if given else 'the base rates'}. "
                    "Check that the predicates share types or keys, or lower the settings penalty "
                    "and min_evidence."
                )
            network = _network(start.counts.view, stages[-1].clauses, len(given), task)
            if self.joint_weights and (self.protocol or default_protocol(task)) == "joint":
                network = self._for_joint_protocol(start, stages[0], network)
            details["clauses_too_costly"] = cuts["max_join_rows"]
            details["limits_reached"] = dict(sorted(cuts.items()))
            return MLNModel.of(
                task,
                self._final(start.counts, network, task),
                details=details,
                protocol=self.protocol,
                counts=start.counts,
                implications=True,
            )

    def _fit_joint(self, task: JointTask) -> Model:
        return self._fit(task) if self.generative else super()._fit_joint(task)

    def _view(self, task: AnyTask, program: Network | None) -> View:
        values = max(self.max_values, self.bins)
        view = view_of(
            task,
            program,
            bins=self.bins,
            complete=True,
            counting=self.counting,
            max_values=values,
            max_time_paths=self.max_time_paths,
        )
        note_cut("max_time_paths", view.paths_left_out)
        return view

    def _start(self, view: View, task: AnyTask, given: Sequence[WeightedClause]) -> Start:
        if self.needs_all_facts or task.spec.options.get("every_predicate"):
            counts = GroundingCounts(view, join_limit=self.max_join_rows, ahead=True)
        else:
            counts = GroundingCounts.of_examples(view, join_limit=self.max_join_rows, ahead=True)
        limits = ClauseLimits(self.max_literals, self.max_repeats, safe=self.safe)
        criteria = Criteria(*(getattr(self, name) for name in Criteria._fields))
        criteria = criteria._replace(l2=DEFAULT_L2) if self.l2 is None else criteria
        return Start(counts, task, given, limits, criteria, self.seed, self.modelled_constants)

    def _searched(self, start: Start) -> tuple[list[Structure], dict[str, Any]]:
        """Each stage after its search and our finishing steps, and what the searches report."""
        stages: list[Structure] = []
        details: dict[str, Any] = {}
        for structure in self._stages(start):
            details = {**self._search(structure), **details}
            if self.simplify:
                structure.simplify()
            if self.l2 is None:
                structure.choose_prior()
            if self.prune_all:
                structure.drop_negligible()
            stages.append(structure)
        details["l2"] = stages[0].network.l2
        details["clauses_evaluated"] = sum(len(s.evaluated) + s.trials for s in stages)
        return stages, details

    def _for_joint_protocol(self, start: Start, first: Structure, network: Network) -> Network:
        """Keep a learned clause that repeats the target only if it helps under joint inference."""
        task, given = start.task, len(start.given)
        if not isinstance(task, Task):
            return network
        linking = [c for c in network.clauses[given:] if repeats_target(network, c, task)]
        if not linking:
            return network
        others = [c for n, c in enumerate(network.clauses) if n < given or c not in linking]
        if first.limits.query and not should_stop():
            # They may have explained the evidence away, so its clauses are sought without them.
            with share_of_time(0.5):
                others = self._searched(replace(start, bans_recursion=True))[0][-1].clauses
        network = _network(start.counts.view, [*others, *linking], given, task)
        plain = network.with_clauses(network.clauses[: -len(linking)])
        # The search's prior stood beside a mean loss, and this one stands beside a summed loss.
        patterns, _ = first.network.judged.tables[task.target.head.signature]
        l2 = first.network.l2 * patterns.atoms_per_unit_weight
        fitted = fit_jointly(start.counts, plain, linking, task, l2, self.seed)
        return _network(start.counts.view, fitted.clauses, given, task)


class GenerativeLearner(MLNStructureLearner):
    """Models every predicate."""

    generative = True
    paper_settings: ClassVar[Mapping[str, Any]] = {**AS_PUBLISHED, "focus": False}

    focus: bool = setting(
        True, "With a target, find its clauses first, and then model only the predicates in them."
    )

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.every_predicate(focus=self.focus)


class TargetLearner(MLNStructureLearner):
    """Models one target."""

    paper_settings: ClassVar[Mapping[str, Any]] = {
        **AS_PUBLISHED,
        "recursive": True,
        "fit_by": "wpll",
    }

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")
    recursive: bool | None = setting(
        None, "Whether a clause may repeat the target. By default, if it is a fact of one argument."
    )
    fit_by: Literal["cll", "wpll", "pll"] = setting(
        "cll", "What weights maximise: the target's likelihood, or that of every predicate."
    )

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.one_target(
            recursive=self.recursive, horn=self.clauses == "horn", fit_by=self.fit_by
        )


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
