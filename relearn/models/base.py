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
from relearn.models.display import as_html, as_text
from relearn.models.explanation import Explanation, explanation
from relearn.models.exported_sql import as_stored, dbt_model, on_source
from relearn.models.file import dumps, loads
from relearn.models.intervals import with_bounds, with_bounds_sql
from relearn.models.ranked_links import best_in_sql, check_ranking, shelf_for
from relearn.models.reasons import reason_names
from relearn.models.scorer import Scorer, TaskSource
from relearn.models.scoring import (
    errors_for,
    evaluation,
    predictions,
    require_forecast,
    task_to_score,
)
from relearn.task.forecasts.queries import pinned
from relearn.task.forecasts.rows import standing_alone
from relearn.task.question.spans import parse_moment
from relearn.task.task import AnyTask
from relearn.textfile import write_text
from relearn.thread_pools import one_numeric_thread

_FORMATS = ("sql", "dbt", "json", "lpad", "problog", "prolog", "mln", "dot")


class Model(Scorer):
    """Learned rules. Get one from `Database.learn` or `load_model`, and print it to read it.

    Wherever a method takes `data`, a `Database` or a task will do.

    Attributes:
        rules: Each `Rule`, with its sentence and its weight.
        provenance: The learner, the settings and the seconds that it was learned with.

    Examples:
        >>> model.learner, len(model.rules) > 0
        ('liftcover', True)
    """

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
        among: str | None = None,
        interval: float | None = None,
    ) -> pa.Table:
        """Score examples, whether they have labels or not.

        Args:
            data: The database or the task that holds them.
            top: For a link or `list` target, keep only so many of each entity's best.
            as_of: The moment at which a forecast scores its entities. Without it, the end of the
                data.
            reasons: How many columns to add, `reason_1` and on. They hold the factors that raise
                each row's score most, in words, and then nulls.
            new: For a link or `list` target, whether to leave out the links that already exist.
            among: For such a target, a test of the items' own columns that each must pass.
            interval: For a number, a share such as 0.8. The columns `lower` and `upper` then hold
                that share of later outcomes between them.

        Returns:
            An Arrow table of the key columns and `probability`. For a number it has `prediction`,
            and for many classes the likeliest one and the probability of each.

        Raises:
            RelearnError: The data lacks something that a rule reads, or an argument does not apply
                to this kind of target.

        Examples:
            >>> model.predict(db, reasons=1).column_names
            ['member_id', 'probability', 'reason_1']
        """
        errors = None if interval is None else errors_for(self, interval)
        table = predictions(self, task_to_score(self, data, as_of), top, reasons, new, among)
        return (
            with_bounds(table, errors, interval, self.frame.target)
            if errors and interval
            else table
        )

    @one_numeric_thread()
    @in_one_snapshot
    def evaluate(self, data: TaskSource | AnyTask, *, top: int | None = None) -> Metrics:
        """Measure the model on labelled examples.

        On those that it learned from, the figures flatter. `Database.held_out` chooses others.

        Args:
            data: The database or the task that holds them.
            top: The k of a link or `list` target's ranking figures. Without it, 10.

        Returns:
            The figures.

        Raises:
            RelearnError: The data lacks something that a rule reads.

        Examples:
            >>> model.evaluate(db).auc_roc > 0.5
            True
        """
        return evaluation(self, data, top)

    @one_numeric_thread()
    @in_one_snapshot
    def explain(self, data: TaskSource | AnyTask, *key: Any, as_of: Any = None) -> Explanation:
        """Tell why one example got its score.

        Args:
            data: The database or the task that holds it.
            *key: A value for each of its key columns.
            as_of: As for `predict`.

        Returns:
            The score, and the rules that fired with the rows that made them. Print it to read it.

        Raises:
            RelearnError: No example has that key, or several do.

        Examples:
            >>> model.explain(db, 1001).key
            (1001,)
        """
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
        among: str | None = None,
        interval: float | None = None,
    ) -> str:
        """Write one SELECT that scores every example without relearn.

        Args:
            dialect: `duckdb`, `postgres`, `sqlite`, `spark`, `snowflake`, `bigquery`,
                `clickhouse` or `mysql`.
            as_of: A forecast's moment. Without it, the time at which the query runs.
            reasons: As for `predict`.
            data: The database whose own names, types and collations the query is for. Without it,
                tables like those that the model was learned on.
            top: As for `predict`.
            new: As for `predict`.
            among: As for `predict`.
            interval: As for `predict`.

        Returns:
            The query's text.

        Raises:
            RelearnError: The dialect is unknown, or no one query can express the model.

        Examples:
            >>> '"reason_2"' in model.to_sql("postgres", reasons=2)
            True
        """
        return render(
            self._exported_query(dialect, as_of, reasons, data, top, new, among, interval), dialect
        )

    def _exported_query(
        self,
        dialect: str,
        as_of: Any,
        reasons: int,
        data: TaskSource | AnyTask | None,
        top: int | None = None,
        new: bool = False,
        among: str | None = None,
        interval: float | None = None,
    ) -> Any:
        task = None if data is None else task_to_score(self, data)
        model = self if task is None else on_source(self, task)
        has_reasons = reason_names(reasons, self.frame.target)
        check_ranking(self.frame.target, top, new)
        shelf = shelf_for(self, None if task is None else task.catalog, among)
        query = model._ranking_query(top, reasons, new, shelf)
        if query is None:
            query = model._query_with_reasons(reasons) if has_reasons else model._scoring_query()
            query = best_in_sql(query, model.frame, top, new, shelf)
        if interval is not None:
            query = with_bounds_sql(query, errors_for(self, interval), interval, self.frame.target)
        query = standing_alone(query, model.frame.target.question)
        if as_of is not None:
            is_calendar = require_forecast(self).is_calendar
            query = pinned(query, parse_moment(as_of, "--as-of", is_calendar=is_calendar))
        return as_stored(query, model, dialect, task)

    def to_json(self) -> str:
        """Give the model as JSON.

        Returns:
            The text that `save` writes. `schemas/` has its JSON Schema.

        Examples:
            >>> import json
            >>> len(json.loads(model.to_json())["rules"]) == len(model.rules)
            True
        """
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
        among: str | None = None,
        interval: float | None = None,
    ) -> str:
        """Give the model in a form that another tool runs.

        Args:
            format: `sql`, `dbt`, `json`, `lpad`, `problog`, `prolog` or `mln`, or `dot` for the
                graph of predicates that some Markov logic learners build.
            dialect: For `sql` and `dbt`, as for `to_sql`.
            as_of: Likewise.
            reasons: Likewise.
            data: Likewise.
            source: For `dbt`, the dbt source whose tables it reads through `source()`. Without it,
                it reads them through `ref()`.
            top: For `sql` and `dbt`, as for `to_sql`.
            new: Likewise.
            among: Likewise.
            interval: Likewise.

        Returns:
            The text.

        Raises:
            RelearnError: The model has no such form, or an argument does not go with the format.

        Examples:
            >>> ":- begin_lpad." in model.export("lpad")
            True
        """
        if source is not None and format != "dbt":
            raise RelearnError("--set source goes with --format dbt. Leave it out.")
        if format == "sql":
            return self.to_sql(
                dialect,
                as_of=as_of,
                reasons=reasons,
                data=data,
                top=top,
                new=new,
                among=among,
                interval=interval,
            )
        if format == "dbt":
            query = self._exported_query(dialect, as_of, reasons, data, top, new, among, interval)
            return dbt_model(query, dialect, source)
        given: dict[str, Any] = {
            "--reasons": reasons,
            "--as-of": as_of is not None,
            "--top": top,
            "--new": new,
        }
        given |= {"--among": among, "--interval": interval is not None}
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
        """Write the model's JSON file, which `relearn.load_model` reads.

        Args:
            path: Where it goes. An existing file is replaced only by a complete one.

        Raises:
            RelearnError: The file cannot be written.

        Examples:
            >>> model.save("churn.json")
        """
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
