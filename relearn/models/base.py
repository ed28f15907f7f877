"""What every model offers its users. `scorer.py` has what a kind of model supplies."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyarrow as pa

from relearn.engine.dialects import render
from relearn.errors import RelearnError, nearest
from relearn.metrics import Metrics
from relearn.models.display import as_html, as_text
from relearn.models.explanation import Explanation, explanation
from relearn.models.file import dumps, loads
from relearn.models.scorer import Scorer, TaskSource
from relearn.models.scoring import evaluation, predictions, require_forecast, task_to_score
from relearn.task.forecast_sql import pinned
from relearn.task.spans import parse_moment
from relearn.task.task import AnyTask
from relearn.textfile import write_text

_FORMATS = ("sql", "json", "lpad", "problog", "prolog", "mln", "dot")


class Model(Scorer):
    """Learned rules. Wherever a method takes `data`, a database or a task will do."""

    def predict(
        self, data: TaskSource | AnyTask, *, top: int | None = None, as_of: Any = None
    ) -> pa.Table:
        """The key columns and `probability`. For a link target, `top` keeps each entity's best.

        A forecast scores its entities at the moment `as_of`, or else at the end of the data.
        """
        return predictions(self, task_to_score(self, data, as_of), top)

    def evaluate(self, data: TaskSource | AnyTask) -> Metrics:
        """The figures on the labelled examples."""
        return evaluation(self, data)

    def explain(self, data: TaskSource | AnyTask, *key: Any, as_of: Any = None) -> Explanation:
        """Why the example with this key got its score. `as_of` is as for `predict`."""
        return explanation(self, data, key, as_of)

    def to_sql(self, dialect: str = "duckdb", *, as_of: Any = None) -> str:
        """One SELECT that scores every example without relearn.

        A forecast's scores are as of the moment `as_of`, or else the time at which the query runs.
        """
        query = self._scoring_query()
        if as_of is not None:
            is_calendar = require_forecast(self).is_calendar
            query = pinned(query, parse_moment(as_of, "--as-of", is_calendar=is_calendar))
        return render(query, dialect)

    def to_json(self) -> str:
        return dumps(self)

    def export(self, format: str, dialect: str = "duckdb", *, as_of: Any = None) -> str:
        """The model as `sql`, `json`, `lpad`, `problog`, `prolog` or `mln`, or a graph as `dot`."""
        if format == "sql":
            return self.to_sql(dialect, as_of=as_of)
        if as_of is not None:
            raise RelearnError("--as-of goes with --format sql. Leave it out.")
        if format == "json":
            return self.to_json()
        if format == "dot":
            if "predicate_graph" not in self._details():
                raise RelearnError("Only gslp, mgslp and dslp build a graph of predicates.")
            return str(self._details()["predicate_graph"]["dot"])
        if format not in ("lpad", "problog", "prolog", "mln"):
            raise RelearnError(f"No format is called {format!r}. {nearest(format, _FORMATS)}")
        return self._program_text(format)

    def save(self, path: str | Path) -> None:
        """Write the JSON model file. An existing file is replaced only by a complete one."""
        write_text(path, self.to_json())

    def __reduce__(self) -> tuple[Any, ...]:
        """A model is pickled as its file, which leaves out what it has cached of a database."""
        return loads, (self.to_json(),), {"provenance": self.provenance}

    def __str__(self) -> str:
        return as_text(self)

    def __repr__(self) -> str:
        return f"<{self.learner} model of {self.target}: {len(self.rules)} rules>"

    def _repr_html_(self) -> str:
        return as_html(self)
