"""What every model offers its users. `scorer.py` has what a kind of model supplies."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from relearn.backends.snapshots import in_one_snapshot
from relearn.engine.dialects import render
from relearn.errors import RelearnError, nearest
from relearn.metrics import Metrics
from relearn.models.dbt import dbt_model
from relearn.models.display import as_html, as_text
from relearn.models.explanation import Explanation, explanation
from relearn.models.exported_sql import as_stored, on_source
from relearn.models.file import dumps, loads
from relearn.models.ranked_links import best_in_sql, check_ranking
from relearn.models.reasons import reason_names
from relearn.models.scorer import Scorer, TaskSource
from relearn.models.scoring import evaluation, predictions, require_forecast, task_to_score
from relearn.task.forecast_sql import pinned
from relearn.task.spans import parse_moment
from relearn.task.task import AnyTask
from relearn.textfile import write_text
from relearn.thread_pools import one_numeric_thread

_FORMATS = ("sql", "dbt", "json", "lpad", "problog", "prolog", "mln", "dot")


class Model(Scorer):
    """Learned rules. Wherever a method takes `data`, a database or a task will do."""

    @one_numeric_thread()
    @in_one_snapshot
    def predict(
        self,
        data: TaskSource | AnyTask,
        *,
        top: int | None = None,
        as_of: Any = None,
        reasons: int = 0,
        new: bool = False,
    ) -> pa.Table:
        """The key columns and `probability`.

        For a link or `list` target, `top` keeps each entity's best, and `new` leaves out the links
        that already exist.
        A forecast scores its entities at the moment `as_of`, or else at the end of the data.
        `reasons` adds so many columns, `reason_1` and on: the factors that raise each row's score
        most, in words, and then nulls.
        """
        return predictions(self, task_to_score(self, data, as_of), top, reasons, new)

    @one_numeric_thread()
    @in_one_snapshot
    def evaluate(self, data: TaskSource | AnyTask, *, top: int | None = None) -> Metrics:
        """The figures on the labelled examples. `top` is the k of the ranking figures, else 10."""
        return evaluation(self, data, top)

    @one_numeric_thread()
    @in_one_snapshot
    def explain(self, data: TaskSource | AnyTask, *key: Any, as_of: Any = None) -> Explanation:
        """Why the example with this key got its score. `as_of` is as for `predict`."""
        return self._explanation(data, key, as_of)

    def _explanation(
        self, data: TaskSource | AnyTask, key: Sequence[Any], as_of: Any
    ) -> Explanation:
        return explanation(self, data, key, as_of)

    def to_sql(
        self,
        dialect: str = "duckdb",
        *,
        as_of: Any = None,
        reasons: int = 0,
        data: TaskSource | AnyTask | None = None,
        top: int | None = None,
        new: bool = False,
    ) -> str:
        """One SELECT that scores every example without relearn.

        A forecast's scores are as of the moment `as_of`, or else the time at which the query runs.
        `reasons`, `top` and `new` are as for `predict`.
        The query is for tables like those that the model was learned
        on, or, given `data`, for that database's own names, types and collations. A model that no
        one query can express raises `RelearnError`.

        >>> import relearn
        >>> with relearn.connect("fixtures/gym") as db:
        ...     text = db.learn("member.cancelled", "liftcover").to_sql("postgres", reasons=2)
        >>> '"reason_2"' in text
        True
        """
        return render(self._exported_query(dialect, as_of, reasons, data, top, new), dialect)

    def _exported_query(
        self,
        dialect: str,
        as_of: Any,
        reasons: int,
        data: TaskSource | AnyTask | None,
        top: int | None = None,
        new: bool = False,
    ) -> Any:
        task = None if data is None else task_to_score(self, data)
        model = self if task is None else on_source(self, task)
        has_reasons = reason_names(reasons, self.frame.target)
        check_ranking(self.frame.target, top, new)
        query = model._ranking_query(top, reasons, new)
        if query is None:
            query = model._query_with_reasons(reasons) if has_reasons else model._scoring_query()
            query = best_in_sql(query, model.frame, top, new)
        if as_of is not None:
            is_calendar = require_forecast(self).is_calendar
            query = pinned(query, parse_moment(as_of, "--as-of", is_calendar=is_calendar))
        return as_stored(query, model, dialect, task)

    def to_json(self) -> str:
        return dumps(self)

    def export(
        self,
        format: str,
        dialect: str = "duckdb",
        *,
        as_of: Any = None,
        reasons: int = 0,
        data: TaskSource | AnyTask | None = None,
        source: str | None = None,
        top: int | None = None,
        new: bool = False,
    ) -> str:
        """The model as `sql`, `dbt`, `json`, `lpad`, `problog`, `prolog` or `mln`, or as `dot`.

        `dialect`, `as_of`, `reasons`, `data`, `top` and `new` are those of `to_sql`.
        A dbt model reads its tables
        through `ref()`, or through `source()` if `source` names a dbt source. `dot` is a graph of
        predicates. A format that the model does not have raises `RelearnError`.
        """
        if source is not None and format != "dbt":
            raise RelearnError("--set source goes with --format dbt. Leave it out.")
        if format == "sql":
            return self.to_sql(dialect, as_of=as_of, reasons=reasons, data=data, top=top, new=new)
        if format == "dbt":
            query = self._exported_query(dialect, as_of, reasons, data, top, new)
            return dbt_model(query, dialect, source)
        given = {"--reasons": reasons, "--as-of": as_of is not None, "--top": top, "--new": new}
        for option in filter(given.get, given):
            raise RelearnError(f"{option} goes with --format sql or dbt. Leave it out.")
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
