"""What every model offers. A kind of model supplies the few abstract methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.errors import RelearnError, nearest
from relearn.logic.clauses import Clause
from relearn.models.frame import Frame
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask, Task

if TYPE_CHECKING:
    from relearn.metrics import Metrics
    from relearn.models.explanation import Explanation, Reason

_FORMATS = ("sql", "json", "lpad", "problog", "mln", "dot")


class TaskSource(Protocol):
    """A connected database, as a model sees it."""

    def task_for(self, spec: TaskSpec) -> AnyTask: ...


@dataclass(frozen=True)
class Rule:
    """One rule as people see it. `positives` and `negatives` count covered training examples."""

    rule: str
    description: str
    weight: float
    positives: int | None = None
    negatives: int | None = None
    clause: Clause | None = field(default=None, repr=False)
    """The rule as `head :- body` over the data's predicates, where it can be read so."""


@dataclass(frozen=True)
class Provenance:
    learner: str = "program"
    settings: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()


class Model(ABC):
    """Learned rules. Wherever a method takes `data`, a database or a task will do."""

    kind: ClassVar[str]
    """Its name in the model file."""
    weight_name: ClassVar[str] = "weight"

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

    def _covering_query(self, rule: Rule) -> exp.Query | None:
        """The keys of the examples that a rule covers, if one query can give them."""
        from relearn.models.coverage import covering_query

        return covering_query(self.frame, rule)

    def _effect_text(self, rule: Rule) -> str:
        """What the rule's weight means, such as `odds × 6.1`."""
        return f"{self.weight_name} {rule.weight:.3g}"

    def _program_text(self, format: str) -> str:
        """The model as an `lpad`, `problog` or `mln` program."""
        raise RelearnError(
            f"A model of kind {self.kind} has no {format} form. Export it as sql or json."
        )

    def _details(self) -> dict[str, Any]:
        """Further JSON keys for a command's output, such as an intercept or a protocol."""
        return {}

    @property
    def learner(self) -> str:
        return self.provenance.learner

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.provenance.warnings

    @property
    def target(self) -> str:
        return ", ".join(target.text for target in self.frame.targets)

    def predict(self, data: TaskSource | AnyTask, *, top: int | None = None) -> pa.Table:
        """The key columns and `probability`. For a link target, `top` keeps each entity's best."""
        from relearn.models.scoring import predictions

        return predictions(self, data, top)

    def evaluate(self, data: TaskSource | AnyTask) -> Metrics:
        """The figures on the labelled examples."""
        from relearn.models.scoring import evaluation

        return evaluation(self, data)

    def explain(self, data: TaskSource | AnyTask, *key: Any) -> Explanation:
        """Why the example with this key got its score."""
        from relearn.models.explanation import explanation

        return explanation(self, data, key)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """One SELECT that scores every example without relearn."""
        from relearn.engine.dialects import render

        return render(self._scoring_query(), dialect)

    def to_json(self) -> str:
        from relearn.models.file import dumps

        return dumps(self)

    def export(self, format: str, dialect: str = "duckdb") -> str:
        """The model as `sql`, `json`, `lpad`, `problog` or `mln` text, or its graph as `dot`."""
        if format == "sql":
            return self.to_sql(dialect)
        if format == "json":
            return self.to_json()
        if format == "dot":
            if "predicate_graph" not in self._details():
                raise RelearnError("Only gslp, mgslp and dslp build a graph of predicates.")
            return str(self._details()["predicate_graph"]["dot"])
        if format not in ("lpad", "problog", "mln"):
            raise RelearnError(f"No format is called {format!r}. {nearest(format, _FORMATS)}")
        return self._program_text(format)

    def save(self, path: str | Path) -> None:
        """Write the JSON model file. An existing file is replaced only by a complete one."""
        from relearn.textfile import write_text

        write_text(path, self.to_json())

    def __reduce__(self) -> tuple[Any, ...]:
        """A model is pickled as its file, which leaves out what it has cached of a database."""
        from relearn.models.file import loads

        return loads, (self.to_json(),), {"provenance": self.provenance}

    def __str__(self) -> str:
        from relearn.models.display import as_text

        return as_text(self)

    def __repr__(self) -> str:
        return f"<{self.learner} model of {self.target}: {len(self.rules)} rules>"

    def _repr_html_(self) -> str:
        from relearn.models.display import as_html

        return as_html(self)
