"""What a kind of model supplies. Scoring, explaining, display and the file are built on it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.errors import RelearnError
from relearn.metrics import Metrics, Outcome
from relearn.metrics.confusion import Confusion
from relearn.models.coverage import covering_query
from relearn.models.factors import Factor, Summary, one_factor_per_rule
from relearn.models.frame import Frame
from relearn.models.rules import Provenance, Reason, Rule, Unused
from relearn.runtime import progress
from relearn.task.spec import Leak, TaskSpec
from relearn.task.targets.link import candidate_blocks
from relearn.task.task import AnyTask, Task


class TaskSource(Protocol):
    """A connected database, as a model sees it."""

    def task_for(self, spec: TaskSpec) -> AnyTask: ...


@dataclass(frozen=True)
class ObviousGuess:
    """The obvious guess: the best of a few on the training examples.

    Attributes:
        description: The guess in words.
        model: It scores as the guess does, and can be evaluated like any other.
        held_out: Its figures on the examples of the scorecard's own `held_out`.
    """

    description: str
    model: Any
    held_out: Metrics | None = None


class Scorer(ABC):
    """Rules that give each example a score. `Model` adds the methods that users call."""

    kind: ClassVar[str]
    """Its name in the model file."""
    weight_name: ClassVar[str] = "weight"
    summary: Summary | None = None
    """The question, base rate and held-out figures of a scorecard. Other models have none."""
    baseline: ObviousGuess | None = None
    """The obvious guess that a scorecard had to beat. Other models are set against a constant."""
    multiplies: bool = False
    """Whether the effects on a number multiply, so that their sum is its logarithm."""

    def __init__(self, frame: Frame, rules: Iterable[Rule]) -> None:
        self.frame = frame
        self.rules = tuple(rules)
        self.provenance = Provenance()

    @abstractmethod
    def _scores(self, task: Task) -> np.ndarray:
        """Per example a probability or a number; for many classes, a row of probabilities."""

    @abstractmethod
    def _reasons(self, task: Task) -> list[Reason]:
        """The rules that fire for the one example of `task`."""

    def _example_details(self, task: Task, reasons: Sequence[Reason]) -> dict[str, Any]:
        """What the explanation of the one example of `task` has besides the rules that fired."""
        return {}

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """JSON values for whatever `frame` and `rules` do not hold."""

    @classmethod
    @abstractmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        """The inverse of `_parameters`."""

    def _check(self) -> None:  # noqa: B027
        """Raise `RelearnError` if the parts read from a file do not fit together."""

    def _scoring_query(self) -> exp.Query:
        """One SELECT of the key columns and the scores."""
        raise RelearnError(f"One SELECT cannot express a model of kind {self.kind}. Use predict.")

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        """Examples by `count` of reasons in words, or None: see `reasons.py`.

        This explains one example after another. A model that can do them all at once does.
        """
        words = np.full((len(task), count), None, dtype=object)
        for row in range(len(task)):
            progress("Finding reasons", row, len(task))
            fired = [r for r in self._reasons(task.subset(np.array([row]))) if r.contribution > 0]
            best = sorted(fired, key=lambda reason: -reason.contribution)[:count]
            words[row, : len(best)] = [reason.description for reason in best]
        return words

    def _query_with_reasons(self, count: int) -> exp.Query:
        """`_scoring_query`, with so many columns of reasons after the scores."""
        raise RelearnError(
            f"One SELECT cannot give the reasons of this model of kind {self.kind}. "
            "Use predict --reasons, with --into for a table."
        )

    def _reframed(self, frame: Frame, moved: Callable[[Any], Any]) -> Self:
        """A copy that reads its data through this frame. `moved` does the same for any parts."""
        twin = copy.copy(self)
        twin.frame = frame
        return twin

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        """The keys of the examples that a rule covers, if one query can give them."""
        return covering_query(self.frame, rule)

    def _candidate_pairs(self, task: Task, top: int) -> Iterator[Task]:
        """Blocks of a link task's pairs, with each entity's links and `top` likeliest others."""
        return candidate_blocks(task)

    def _recommended(self, task: Task, top: int | None, reasons: int, new: bool) -> pa.Table | None:
        """The table of `predict`, from a model that finds each entity's candidates itself."""
        return None

    def _ranking_query(
        self, top: int | None, reasons: int, new: bool, shelf: exp.Select | None = None
    ) -> exp.Query | None:
        """The table of `_recommended` as one SELECT, or None from a model that has none."""
        return None

    def _outcome(self, task: Task, effort: float) -> Outcome | None:
        """The scores beside the truth, from such a model. `effort` is that of `outcome_of`."""
        return None

    @property
    def _effect_unit(self) -> str:
        """What `effect_text` takes an effect for."""
        if self.frame.target.kind != "numeric":
            return "odds"
        return "multiple" if self.multiplies else "amount"

    def _leaks_at_present(self, task: Task) -> list[Leak]:
        """What fails the test of the present, in a model whose factors can be measured apart."""
        return []

    def _effect_text(self, rule: Rule) -> str:
        """What the rule's weight means, such as `odds × 6.1`."""
        return f"{self.weight_name} {rule.weight:.3g}"

    def _rule_details(self, rule: Rule) -> dict[str, Any]:
        """Further JSON keys for a rule."""
        return {}

    def _listing(self, *, clauses: bool = False) -> list[str] | None:
        """The lines to print, from a model that neither a scorecard's nor a plain list's suit."""
        return None

    def _program_text(self, format: str) -> str:
        """The model as an `lpad`, `problog` or `mln` program."""
        raise RelearnError(
            f"A model of kind {self.kind} has no {format} form. Export it as sql or json."
        )

    def _confusion(self, task: AnyTask | None = None) -> Confusion | None:
        """For rules that only hold or fail, the confusion matrix on a task, or in training."""
        return None

    def _details(self) -> dict[str, Any]:
        """Further JSON keys for a command's output, such as an intercept or a protocol."""
        return {}

    @property
    def factors(self) -> tuple[Factor, ...]:
        """What the model rests on, most important first. In a plain list of rules, each is one."""
        return one_factor_per_rule(self.rules)

    @property
    def held_out(self) -> Metrics | None:
        """A scorecard's figures on training examples that its search was not shown."""
        return self.summary.held_out if self.summary else None

    @property
    def unused(self) -> tuple[Unused, ...]:
        """The tables that the search could not reach or afford, each with the reason."""
        return self.provenance.unused

    @property
    def reading(self) -> tuple[str, ...]:
        """How the question was read: who is an example, what its label is, and what is hidden."""
        return self.provenance.reading

    @property
    def leaks(self) -> tuple[Leak, ...]:
        """The columns that seemed to give the label away: each `column`, `reason` and `used`."""
        return self.provenance.leaks

    @property
    def learner(self) -> str:
        """The name of the learner that made it, or `program` if it was read from one."""
        return self.provenance.learner

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user was told while it was learned."""
        return self.provenance.warnings

    @property
    def target(self) -> str:
        """What it predicts, as a user would write it. Commas part several targets."""
        return ", ".join(target.text for target in self.frame.targets)
