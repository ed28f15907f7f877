"""The queries of a forecast: who is an example at each moment, and with what label."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.rows import read_table
from relearn.task.forecasts.window_edges import (
    HORIZON_END,
    HORIZON_START,
    Stretches,
    look_back_column,
    look_backs,
    moved,
)
from relearn.task.question.forecast import (
    LABEL_COLUMN,
    MOMENT_COLUMN,
    STEP_COLUMN,
    Field,
    Forecast,
    Formula,
    Measure,
    RouteStep,
)
from relearn.task.question.spans import Moment, shown
from relearn.task.question.text import call_number, parse_recorded

_MOMENTS, _ENTITIES, _EVENTS = "moments", "entities", "events"
_NOW = "relearn_now"
"""Marks the node that gives the moment in an exported query, so that `pinned` can find it."""
ALWAYS = Formula("TRUE")
"""The label of a question that only says which rows are examples."""
_MICROSECONDS_A_DAY = 8.64e10
_SUMMARIES = {"sum": exp.Sum, "mean": exp.Sum, "min": exp.Min, "max": exp.Max, "until": exp.Min}
_BY_VALUE = ("distinct", "list")
_ZERO_WHEN_EMPTY = ("count", "any", "distinct", "list", "sum")


def present_examples(
    forecast: Forecast, key: Sequence[str], *, with_start: bool = False
) -> exp.Select:
    """The `key`, `as_of` and any `step` of every example at the time when the query runs."""
    moments = sql.subquery(present_moment(forecast), _MOMENTS)
    return ForecastQueries(forecast, key, moments, None).examples(with_start=with_start)


def present_moment(forecast: Forecast) -> exp.Select:
    """A row for each step, with the time when the query runs as `as_of`, and its windows' starts.

    Where time is a number no clock tells it, so the present is the end of the data.
    """
    if forecast.is_calendar:
        now: Node = sql.cast(exp.CurrentTimestamp(), "TIMESTAMP")
    else:
        outcome = forecast.outcomes[0]
        latest = exp.Floor(this=exp.Max(this=sql.column("at")))
        after = exp.Add(this=sql.cast(latest, "BIGINT"), expression=sql.value(1))
        times = _rows(outcome.table, {"at": outcome.date}, "times")
        now = exp.Subquery(this=sql.select({"at": after}, times))
    now.meta[_NOW] = True
    columns: dict[str, Node] = {MOMENT_COLUMN: sql.column(MOMENT_COLUMN)}
    for name, span in look_backs(forecast).items():
        columns[name] = moved(sql.column(MOMENT_COLUMN), span, -1)
    start, joins = moved(sql.column(MOMENT_COLUMN), forecast.lead), []
    if forecast.steps:
        steps = range(1, forecast.steps + 1)
        listed = sql.union_all(sql.select({STEP_COLUMN: sql.value(step)}) for step in steps)
        joins.append(exp.Join(this=sql.subquery(listed, "steps"), kind="CROSS"))
        columns[STEP_COLUMN] = sql.cast(sql.column(STEP_COLUMN), "BIGINT")
        start = sql.case(
            (sql.value(n), moved(start.copy(), forecast.horizon, n - 1)) for n in steps
        )
        start.set("this", sql.column(STEP_COLUMN))
    if forecast.starts_later:
        columns[HORIZON_START] = start
    present = sql.subquery(sql.select({MOMENT_COLUMN: now}), "present")
    return sql.select(columns, present, joins=joins)


def own_moments(forecast: Forecast) -> exp.Select:
    """Where each row is one example: its key, beside its moment and the ends of its windows."""
    entities = forecast.entities
    keys = _numbered("key", entities.key)
    columns: dict[str, Node] = {alias: sql.column(alias) for alias in keys}
    if entities.moment is None:
        return sql.select(columns, _rows(entities.table, keys, "own"))
    moment = sql.cast(sql.column("at"), "TIMESTAMP") if forecast.is_calendar else sql.column("at")
    columns[MOMENT_COLUMN] = moment
    for name, span in look_backs(forecast).items():
        columns[name] = moved(moment.copy(), span, -1)
    columns[HORIZON_START] = start = moved(moment.copy(), forecast.lead)
    columns[HORIZON_END] = moved(start.copy(), forecast.horizon)
    return sql.select(columns, _rows(entities.table, keys | {"at": entities.moment}, "own"))


def combinations(listed_from: RouteStep, names: Sequence[str]) -> exp.Select:
    """Each combination of some keys that a table has, and its first date, under these names."""
    assert listed_from.date is not None
    keys = _numbered("key", listed_from.entry)
    values = [*map(sql.column, keys), exp.Min(this=sql.column("at"))]
    return sql.select(
        dict(zip(names, values, strict=True)),
        _rows(listed_from.table, keys | {"at": listed_from.date}, "listed"),
        where=[sql.not_null(sql.column(alias, "listed")) for alias in (*keys, "at")],
        group=[sql.column(alias, "listed") for alias in keys],
    )


def pinned(query: exp.Query, moment: Moment) -> exp.Query:
    """A copy of an exported query that scores as of this moment, whenever it runs."""
    query = query.copy()
    for node in [n for n in query.find_all(exp.Cast, exp.Subquery) if n.meta.get(_NOW)]:
        node.replace(sql.value(shown(moment)))
    return query


class ForecastQueries:
    """Queries over some moments.

    `key` names the entity's key in the results. `moments` stands in FROM, and has the columns of
    `moments_table`.
    """

    def __init__(
        self, forecast: Forecast, key: Sequence[str], moments: Node, stretches: Stretches | None
    ) -> None:
        self._forecast = forecast
        self._names = key
        self._moments = moments
        self._stretches = stretches
        self._keys = [f"key_{n}" for n in range(len(key))]

    @classmethod
    def over(
        cls,
        forecast: Forecast,
        key: Sequence[str],
        moments: TableName,
        stretches: Stretches | None = None,
    ) -> ForecastQueries:
        return cls(forecast, key, sql.table(moments, _MOMENTS), stretches)

    @classmethod
    def listing(
        cls, forecast: Forecast, key: Sequence[str], moments: exp.Select
    ) -> ForecastQueries:
        return cls(forecast, key, sql.subquery(moments, _MOMENTS), None)

    @classmethod
    def of_rows(cls, forecast: Forecast, key: Sequence[str]) -> ForecastQueries:
        return cls(forecast, key, sql.subquery(own_moments(forecast), _MOMENTS), None)

    def examples(
        self, *, labelled: bool = False, is_test: bool = False, with_start: bool = False
    ) -> exp.Select:
        """The examples' key; if `labelled`, also `label`, and only where there is one.

        `is_test` says that the label is true or false, which is then given as 1 or 0. `with_start`
        adds, before any label, the start of a window that may begin after its moment.
        """
        forecast = self._forecast
        tests = [forecast.where, forecast.assuming if labelled else None]
        formulas = list(filter(None, [*tests, forecast.label if labelled else None]))
        fields = {f"field_{n}": f for n, f in enumerate(_fields_of(formulas))}
        aliases = {
            measure: f"measure_{number}"
            for number, measure in enumerate(dict.fromkeys(m for f in formulas for m in f.measures))
        }

        def value(formula: Formula) -> Node:
            cells: dict[str, Node] = {MOMENT_COLUMN: sql.column(MOMENT_COLUMN, _MOMENTS)}
            cells |= _cells(fields, _ENTITIES, as_of_moment=formula is not forecast.assuming)
            results = [self._result(measure, aliases[measure]) for measure in formula.measures]
            return _filled(formula, cells, results)

        key = zip(self._names, self._keys, strict=True)
        columns: dict[str, Node] = {name: sql.column(alias, _ENTITIES) for name, alias in key}
        start = [HORIZON_START] if with_start and forecast.starts_later else []
        columns |= {name: sql.column(name, _MOMENTS) for name in (*forecast.time_columns, *start)}
        where: list[Node] = [exp.Paren(this=value(test)) for test in tests if test]
        if labelled:
            label = exp.Paren(this=value(forecast.label))
            where.append(sql.not_null(label.copy()))
            name = (
                f"{LABEL_COLUMN}_" if LABEL_COLUMN in map(str.casefold, columns) else LABEL_COLUMN
            )
            columns[name] = sql.case([(label, sql.value(1))], sql.value(0)) if is_test else label
        first_rows = forecast.entities.first_rows
        born = first_rows.date if first_rows else forecast.entities.date
        exists = [_before(sql.column("born", _ENTITIES), born, MOMENT_COLUMN)] if born else []
        joins = [self._join_moments(_ENTITIES, exists)]
        joins += [self._beside(measure, alias) for measure, alias in aliases.items()]
        return sql.select(columns, self._entities(fields), joins=joins, where=where)

    def counted(self) -> exp.Select:
        """How many examples `--where` and `--assuming` leave, with a label or without."""
        always = replace(self._forecast, label=ALWAYS)
        asked = ForecastQueries(always, self._names, self._moments, self._stretches)
        examples = sql.subquery(asked.examples(labelled=True), "examples")
        return sql.select({"examples": sql.count_rows()}, examples)

    def listed_items(self) -> exp.Select:
        """For a `list` target: each example's key and `as_of`, beside each item of its window."""
        outcome = self._forecast.outcomes[0]
        assert outcome.value is not None
        names = [*self._names, MOMENT_COLUMN]
        items = self._in_window(outcome, {"value": sql.column("value", _EVENTS)})
        items.set("distinct", exp.Distinct())
        pairs = zip(names, [*self._keys, MOMENT_COLUMN], strict=True)
        on = sql.all_of(_equal(sql.column(a, "examples"), sql.column(b, "items")) for a, b in pairs)
        columns = {name: sql.column(name, "examples") for name in names}
        item = outcome.value.name
        columns[f"{item}_listed" if item in columns else item] = sql.column("value", "items")
        return sql.select(
            columns,
            sql.subquery(self.examples(labelled=True), "examples"),
            joins=[exp.Join(this=sql.subquery(items, "items"), on=on)],
        )

    def past_items(self) -> exp.Select:
        """For a `list` target, the rows before each moment: `key_0` and on, `value` and `at`."""
        past = replace(self._forecast.outcomes[0], is_future=False)
        return self._in_window(past, {name: sql.column(name, _EVENTS) for name in ("value", "at")})

    def _entities(self, fields: Mapping[str, Field]) -> Node:
        entities = self._forecast.entities
        if not entities.key:
            return sql.subquery(sql.select({"one": sql.value(1)}), _ENTITIES)
        wanted = dict(zip(self._keys, entities.key, strict=True)) | dict(fields)
        columns: dict[str, Node] = {alias: sql.column(alias) for alias in wanted}
        group = [sql.column(alias) for alias in wanted] if entities.is_column else []
        if entities.date:
            wanted["born"] = entities.date
            columns["born"] = exp.Min(this=sql.column("born")) if group else sql.column("born")
        has_key = [sql.not_null(sql.column(alias)) for alias in self._keys]
        rows = _rows(entities.table, wanted, "listed")
        joins = []
        if step := entities.first_rows:
            assert step.date is not None
            keys = _numbered("first", step.entry)
            firsts = {name: sql.column(name) for name in keys}
            earliest = sql.select(
                firsts | {"born": exp.Min(this=sql.column("at"))},
                _rows(step.table, keys | {"at": step.date}, "arrivals"),
                group=[sql.column(name) for name in keys],
            )
            pairs = zip(keys, self._keys, strict=True)
            on = sql.all_of(_equal(sql.column(a), sql.column(b)) for a, b in pairs)
            joins.append(exp.Join(this=sql.subquery(earliest, "firsts"), on=on))
            columns["born"] = sql.column("born")
        listed = sql.select(columns, rows, joins=joins, where=has_key, group=group)
        return sql.subquery(listed, _ENTITIES)

    def _join_moments(self, source: str, conditions: Sequence[Node]) -> exp.Join:
        """A row with a moment of its own meets only that one."""
        is_own = self._forecast.entities.are_examples
        own = [sql.same_columns(self._keys, source, _MOMENTS)] if is_own else []
        on = sql.all_of([*own, *conditions])
        return exp.Join(this=self._moments.copy(), on=on, kind=None if on else "CROSS")

    def _times(self, measure: Measure) -> tuple[str, ...]:
        """What tells a measure's windows apart. All the steps of a moment have one past."""
        times = self._forecast.time_columns
        return times if measure.is_future else times[:1]

    def _beside(self, measure: Measure, alias: str) -> exp.Join:
        pairs = [(name, _ENTITIES) for name in self._keys]
        pairs += [(name, _MOMENTS) for name in self._times(measure)]
        on = sql.all_of(sql.same_columns([name], alias, source) for name, source in pairs)
        return exp.Join(this=sql.subquery(self._measured(measure), alias), on=on, side="LEFT")

    def _group(self, measure: Measure) -> dict[str, Node]:
        keys = {alias: sql.column(alias, _EVENTS) for alias in self._keys}
        return keys | {name: sql.column(name, _MOMENTS) for name in self._times(measure)}

    def _measured(self, measure: Measure) -> exp.Select:
        """A `value` for each entity and moment that has any rows in the measure's window."""
        if measure.function in ("first", "last"):
            return self._at_one_end(measure)
        query = self._in_window(measure, {"value": _summary(measure, self._is_by_stretch(measure))})
        query.set("group", exp.Group(expressions=list(self._group(measure).values())))
        return query

    def _result(self, measure: Measure, alias: str) -> Node:
        value: Node = sql.column("value", alias)
        if measure.function in _ZERO_WHEN_EMPTY:
            value = sql.coalesce(value, sql.value(0))
        if measure.function == "any":
            return exp.Paren(this=exp.GT(this=value, expression=sql.value(0)))
        if measure.function != "until":
            return value
        start, end = (sql.column(name, _MOMENTS) for name in (self._start, HORIZON_END))
        wait = sql.coalesce(self._days(start, value), self._days(start.copy(), end))
        # A row that has only a day may be dated before the hour at which the window begins.
        return exp.Greatest(this=wait, expressions=[sql.value(0)], ignore_nulls=True)

    @property
    def _start(self) -> str:
        return HORIZON_START if self._forecast.starts_later else MOMENT_COLUMN

    def _days(self, start: Node, end: Node) -> Node:
        if not self._forecast.is_calendar:
            return sql.cast(exp.Sub(this=end, expression=start), "DOUBLE")
        start, end = (sql.cast(time, "TIMESTAMP") for time in (start, end))
        ticks = exp.TimestampDiff(this=end, expression=start, unit=exp.var("MICROSECOND"))
        a_day = sql.value(_MICROSECONDS_A_DAY)
        return exp.Div(this=sql.cast(ticks, "DOUBLE"), expression=a_day, typed=True)

    def _at_one_end(self, measure: Measure) -> exp.Select:
        order = ["at", *(f"row_{n}" for n in range(len(measure.row_key))), "value"]
        is_last = measure.function == "last"
        by = [exp.Ordered(this=sql.column(name, _EVENTS), desc=is_last) for name in order]
        place = exp.Window(
            this=exp.RowNumber(),
            partition_by=list(self._group(measure).values()),
            order=exp.Order(expressions=by),
        )
        ranked = self._in_window(measure, {"value": sql.column("value", _EVENTS), "place": place})
        return sql.select(
            {name: sql.column(name) for name in (*self._group(measure), "value")},
            sql.subquery(ranked, "ranked"),
            where=[_equal(sql.column("place"), sql.value(1))],
        )

    def _in_window(self, measure: Measure, columns: Mapping[str, Node]) -> exp.Select:
        """These columns for each row that counts, beside each moment whose window holds it."""
        condition = measure.condition
        fields = {f"field_{n}": f for n, f in enumerate(condition.fields if condition else ())}
        where: list[Node] = [sql.not_null(sql.column("value", _EVENTS))] if measure.value else []
        if measure.value and measure.value.is_hidden_until_past and not measure.is_future:
            where.append(_before(sql.column("value", _EVENTS), measure.value, MOMENT_COLUMN))
        if condition:
            cells = _cells(fields, _EVENTS, as_of_moment=not measure.is_future)
            where.append(exp.Paren(this=_filled(condition, cells, [])))
        for number, step in enumerate(measure.route[:-1]):
            if step.date and not measure.is_future:  # The link itself must be there by then.
                linked = sql.column(f"linked_{number}", _EVENTS)
                where.append(_before(linked, step.date, MOMENT_COLUMN))
        if measure.skips_own_row:
            pairs = ((f"row_{n}", key) for n, key in enumerate(self._keys))
            same = (_equal(sql.column(a, _EVENTS), sql.column(b, _EVENTS)) for a, b in pairs)
            where.append(exp.Not(this=exp.Paren(this=sql.all_of(same))))
        events = sql.subquery(self._events(measure, fields), _EVENTS)
        if self._is_by_stretch(measure):
            events, where = sql.subquery(self._by_stretch(measure, events, where), _EVENTS), []
        joins = [self._join_moments(_EVENTS, self._inside(measure))]
        return sql.select(self._group(measure) | dict(columns), events, joins=joins, where=where)

    def _inside(self, measure: Measure) -> list[Node]:
        """That a row's date lies in the measure's window."""
        if measure.is_timeless:
            return []
        at, date = sql.column("at", _EVENTS), measure.date
        start, end = self._start, HORIZON_END
        if not measure.is_future:
            start = look_back_column(measure.look_back) if measure.look_back else ""
            end = MOMENT_COLUMN
        inside = [_before(at, date, end)]
        if start:
            inside.append(exp.GTE(this=at.copy(), expression=_edge(start, date)))
        if self._forecast.steps and not measure.is_future:
            inside.append(_equal(sql.column(STEP_COLUMN, _MOMENTS), sql.value(1)))
        return inside

    def _is_by_stretch(self, measure: Measure) -> bool:
        """Rows can be summed beforehand unless their order matters, or the moment picks them."""
        fields = measure.condition.fields if measure.condition else ()
        depends_on_moment = not measure.is_future and (
            any(field and field.depends_on_moment for field in (*fields, measure.value))
            or any(step.date for step in measure.route[:-1])
        )
        is_ordered = measure.function in ("first", "last")
        fits = self._stretches and not (self._stretches.is_hourly and measure.date.is_whole_day)
        return bool(fits) and not depends_on_moment and not is_ordered

    def _by_stretch(self, measure: Measure, events: Node, where: list[Node]) -> exp.Select:
        """The events summed per entity and stretch, so that cost does not grow with the moments."""
        assert self._stretches is not None
        day = sql.cast(sql.column("at", _EVENTS), "DATE")
        is_all_the_past = not measure.is_future and measure.look_back is None
        same = [_equal(day.copy(), sql.column("day", "stretches"))]
        if self._stretches.is_hourly:
            hour = exp.Extract(this=exp.var("HOUR"), expression=sql.column("at", _EVENTS))
            same.append(_equal(sql.cast(hour, "BIGINT"), sql.column("hour", "stretches")))
        join = exp.Join(
            this=sql.table(self._stretches.table, "stretches"),
            on=sql.all_of(same),
            side="LEFT" if is_all_the_past else None,
        )
        start: Node = sql.column("start", "stretches")
        columns: dict[str, Node] = {alias: sql.column(alias, _EVENTS) for alias in self._keys}
        columns["at"] = sql.coalesce(start, day) if is_all_the_past else start
        summaries: dict[str, Node] = {"rows": sql.count_rows()}
        if measure.function in _BY_VALUE:
            columns["value"] = sql.column("value", _EVENTS)
        elif measure.function in _SUMMARIES:
            summaries["value"] = _SUMMARIES[measure.function](this=_number(measure))
        group = [node.copy() for node in columns.values()]
        return sql.select(columns | summaries, events, joins=[join], where=where, group=group)

    def _events(self, measure: Measure, fields: Mapping[str, Field]) -> exp.Select:
        """The measured table's rows, each beside the key of every entity that it belongs to."""
        last = measure.route[-1]
        wanted = {} if measure.is_timeless else {"at": measure.date}
        wanted |= {**fields, **_numbered("row", measure.row_key)}
        if len(measure.route) == 1:
            return _with_value(measure, _numbered("key", last.entry) | wanted)
        bridge = self._bridge(measure)
        entry = _numbered("joint", last.entry)
        columns = {n: sql.column(n, "bridge") for n in bridge.named_selects if n not in entry}
        rows = _with_value(measure, entry | wanted)
        columns |= {n: sql.column(n, "measured") for n in rows.named_selects if n not in entry}
        on = sql.same_columns(entry, "bridge", "measured")
        join = exp.Join(this=sql.subquery(bridge, "bridge"), on=on)
        return sql.select(columns, sql.subquery(rows, "measured"), joins=[join])

    def _bridge(self, measure: Measure) -> exp.Select:
        """Each entity's key beside the keys at which its route enters the measured table."""
        steps = measure.route[:-1]
        sources, joins = [], []
        dates: dict[str, Node] = {}
        for number, step in enumerate(steps):
            alias, entry = f"step_{number}", _numbered("entry", step.entry)
            wanted = entry | _numbered("exit", step.exit) | ({"at": step.date} if step.date else {})
            sources.append(_rows(step.table, wanted, alias))
            if step.date:
                dates[f"linked_{number}"] = sql.column("at", alias)
            if number:
                on = sql.all_of(
                    _equal(sql.column(f"exit_{n}", f"step_{number - 1}"), sql.column(name, alias))
                    for n, name in enumerate(entry)
                )
                joins.append(exp.Join(this=sources[-1], on=on))
        ends = {key: sql.column(f"entry_{n}", "step_0") for n, key in enumerate(self._keys)}
        for n in range(len(steps[-1].exit)):
            ends[f"joint_{n}"] = sql.column(f"exit_{n}", f"step_{len(steps) - 1}")
        if not measure.may_repeat:
            return sql.select(ends | dates, sources[0], joins=joins)
        earliest = {name: exp.Min(this=date) for name, date in dates.items()}
        group = [column.copy() for column in ends.values()]
        return sql.select(ends | earliest, sources[0], joins=joins, group=group)


def rows_that_pass(measure: Measure) -> exp.Select:
    """The rows of the measured table that meet the measure's condition, whatever their date."""
    assert measure.condition is not None
    fields = _numbered("field", measure.condition.fields)
    test = _filled(measure.condition, _cells(fields, _EVENTS, as_of_moment=False), [])
    return sql.select({"found": sql.value(1)}, _rows(measure.table, fields, _EVENTS), where=[test])


def _with_value(measure: Measure, fields: Mapping[str, Field]) -> exp.Select:
    """These fields of the measured table, and as `value` what is measured of each row."""
    if measure.arithmetic is None:
        return _read(
            measure.table, {**fields, **({"value": measure.value} if measure.value else {})}
        )
    terms = _numbered("term", measure.arithmetic.fields)
    cells = _cells(terms, "terms", as_of_moment=False)
    for term in terms.values():  # Whole numbers would overflow, and divide as each database likes.
        if term.data_type == "integer":
            cells[term.name] = sql.cast(cells[term.name], "DOUBLE")
    columns: dict[str, Node] = {name: sql.column(name) for name in fields}
    columns["value"] = sql.cast(_filled(measure.arithmetic, cells, []), "DOUBLE")
    return sql.select(columns, _rows(measure.table, {**fields, **terms}, "terms"))


def _numbered(stem: str, fields: Iterable[Field]) -> dict[str, Field]:
    return {f"{stem}_{number}": field for number, field in enumerate(fields)}


def _fields_of(formulas: Iterable[Formula]) -> list[Field]:
    return list(dict.fromkeys(field for formula in formulas for field in formula.fields))


def _read(table: TableName, fields: Mapping[str, Field]) -> exp.Select:
    return read_table(table, {alias: (f.name, f.reading) for alias, f in fields.items()})


def _rows(table: TableName, fields: Mapping[str, Field], alias: str) -> Node:
    return sql.subquery(_read(table, fields), alias)


def _equal(left: Node, right: Node) -> Node:
    return exp.EQ(this=left, expression=right)


def _edge(name: str, compared: Field) -> Node:
    """An end of a window. A whole day ends before an edge only if it is an earlier day."""
    edge = sql.column(name, _MOMENTS)
    return sql.cast(edge, "DATE") if compared.is_whole_day else edge


def _before(time: Node, field: Field, edge: str) -> Node:
    return exp.LT(this=time, expression=_edge(edge, field))


def _cells(fields: Mapping[str, Field], source: str, *, as_of_moment: bool) -> dict[str, Node]:
    """Each field's value by its name; with `as_of_moment`, as it was known at the moment."""
    cells: dict[str, Node] = {}
    named = {field.name: (sql.column(alias, source), field) for alias, field in fields.items()}
    for name, (cell, field) in named.items():
        cells[name] = cell
        if as_of_moment and field.depends_on_moment:
            time, clock = named[field.known_at or name]
            earlier = None if field.until_then is None else sql.value(field.until_then)
            if earlier is not None and field.data_type in ("date", "timestamp"):
                earlier = sql.cast(earlier, field.data_type.upper())
            has_passed = _before(time.copy(), clock, MOMENT_COLUMN)
            cells[name] = sql.case([(has_passed, cell)], earlier)
    return cells


def _filled(formula: Formula, cells: Mapping[str, Node], results: Sequence[Node]) -> Node:
    """A formula's SQL, with these values in the places of its fields and measures."""

    def fill(node: Node) -> Node:
        if isinstance(node, exp.Column):
            return cells[node.name].copy()
        number = call_number(node)
        return node if number is None else results[number].copy()

    return parse_recorded(formula.sql, len(results)).transform(fill)


def _number(measure: Measure) -> Node:
    """A row's value in the type in which it is summarised."""
    if measure.function == "until":
        return sql.column("at", _EVENTS)
    assert measure.value is not None
    value: Node = sql.column("value", _EVENTS)
    value = sql.cast(value, "INT") if measure.value.data_type == "boolean" else value
    return sql.cast(value, "DOUBLE") if measure.function in ("sum", "mean") else value


def _summary(measure: Measure, is_summed: bool) -> Node:
    """The measure over the rows of a window. If `is_summed`, each stands for so many `rows`."""
    rows: Node = sql.count_rows()
    if is_summed:
        rows = sql.cast(exp.Sum(this=sql.column("rows", _EVENTS)), "BIGINT")
    if measure.function in _BY_VALUE:
        return exp.Count(this=exp.Distinct(expressions=[sql.column("value", _EVENTS)]))
    if measure.function not in _SUMMARIES:
        return rows
    value = sql.column("value", _EVENTS) if is_summed else _number(measure)
    summary: Node = _SUMMARIES[measure.function](this=value)
    if measure.function in ("min", "max", "until"):
        return summary
    if measure.function == "mean":
        summary = exp.Paren(this=exp.Div(this=summary, expression=rows, typed=True))
    # Rounded, so that the order of addition cannot tip a comparison.
    scale = sql.value(1e9)
    shifted = exp.Add(this=exp.Mul(this=summary, expression=scale), expression=sql.value(0.5))
    whole = sql.cast(exp.Floor(this=shifted), "DOUBLE")
    return exp.Div(this=whole, expression=scale.copy(), typed=True)
