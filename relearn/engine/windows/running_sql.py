"""A windowed aggregate by window functions, over one ordered stream of events and moments.

No example is joined to its history. A moment takes its place among the events of its key, and
reads a running total there:

- Counts, sums and distinct values add an event where it enters the window, and subtract it where
  it leaves.
- A minimum cannot be subtracted. So time is cut into blocks as long as the window, and a window
  is the end of one block and the start of the next (van Herk; Gil and Werman).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine import expressions
from relearn.engine.expressions import AS_OF, Cell
from relearn.engine.windows.range_join import by_range_join, ranked_up_to
from relearn.engine.windows.sql_parts import (
    EXTREMES,
    SqlContext,
    columns,
    halved,
    has_value,
    over,
    total_of,
    value_cell,
)
from relearn.engine.windows.time_scale import NEVER, floor, greatest, least, quotient
from relearn.errors import RelearnError
from relearn.logic.kinds.contrasts import PRIOR_ROWS
from relearn.logic.kinds.folds import ENDS, RowFold
from relearn.logic.printing import aggregate_text
from relearn.logic.terms import Var, substitute_term, term_variables


def window_query(measure: RowFold, context: SqlContext) -> exp.Select:
    """The examples with their values. One that is left out has no grounding in the window."""
    window = measure.window
    assert window is not None
    if measure.operation == "last" and measure.clock:
        measure = measure._replace(window=window._replace(last=None))
    elif measure.operation == "last" and not window.first:
        measure = measure._replace(operation="max", window=window._replace(last=1))
    elif measure.operation == "first" and not (measure.clock or window.last):
        measure = measure._replace(operation="max", window=window._replace(first=1))
    if not runs_without_join(measure, context):
        if measure.against:
            raise RelearnError(f"{aggregate_text(measure.rows)} cannot be set against its party.")
        return by_range_join(measure, context)
    stream = _Stream(measure, context)
    if measure.operation not in EXTREMES:
        return stream.by_blocks() if stream.window.half_life else stream.by_steps()
    return stream.by_blocks() if stream.window.span else stream.by_running_extreme()


def runs_without_join(measure: RowFold, context: SqlContext) -> bool:
    assert measure.window is not None
    window, (_, times, sides) = measure.window, context.splitter.split(measure)
    if sides is None or not sides.can_compute(measure.value) or (window.last and window.until):
        return False
    if measure.operation == "median" or (measure.operation in ENDS and not measure.clock):
        return False
    if window.first and (window.span or window.until):
        return False  # Which events are the first would depend on the moment.
    if window.half_life:
        return not (window.last or window.until or times.arrived)
    return measure.operation not in EXTREMES or not (window.until or (window.last and window.span))


def _so_far(end: int = 0) -> exp.WindowSpec:
    """The rows up to this one, or up to `end` rows before it."""
    frame = exp.WindowSpec(kind="ROWS", start="UNBOUNDED", start_side="PRECEDING")
    frame.set("end", sql.value(end) if end else "CURRENT ROW")
    frame.set("end_side", "PRECEDING" if end else None)
    return frame


class _Stream:
    """Writes the queries for one measure. Each step is a named query that the next one reads."""

    def __init__(self, measure: RowFold, context: SqlContext) -> None:
        assert measure.window is not None
        self.measure, self.window, self.context = measure, measure.window, context
        self.time_scale = context.time_scale
        _, self.times, sides = context.splitter.split(measure)
        assert sides is not None
        outputs = [*(variable for variable, _ in context.identity.values()), AS_OF, *sides.keys]
        own = context.plan(sides.own, outputs, of_examples=True)
        self._own_keys = {key: own.scope[key] for key in sides.keys}
        self._events, event_keys = self._events_of(measure)
        keys = {name: ours.node() for name, (ours, _) in event_keys.items()}
        self.keys = list(keys)
        found = (
            context.example_columns(own.scope)
            | keys
            | {"moment": self.time_scale.moment(own.scope)}
        )
        own.conditions.append(sql.not_null(own.scope[AS_OF][0].node()))
        self._moments = context.queries.shared("moments", own.select(found))

    def _events_of(self, measure: RowFold) -> tuple[str, dict[str, tuple[Cell, Cell]]]:
        """The query of a measure's events, and each key's cell on the own side and on theirs."""
        _, times, sides = self.context.splitter.split(measure)
        assert sides is not None
        value = None if measure.value is None else substitute_term(measure.value, sides.renaming)
        outputs = [*sides.keys, *times.variables, *(() if value is None else term_variables(value))]
        party = measure.against and sides.renaming.get(measure.against, measure.against)
        outputs += [party] if party else []
        block = self.context.plan(sides.events, outputs, nullable=times.nullable, of_examples=False)
        keys = self._paired_keys({key: block.scope[key] for key in sides.keys})
        found = {name: theirs.node() for name, (_, theirs) in keys.items()}
        found["happened"] = time = self.time_scale.latest(times.happened, block.scope)
        if times.arrived:
            found["arrived"] = self.time_scale.latest(times.arrived, block.scope)
        if times.until:
            found["ends"] = sql.coalesce(self.time_scale.ticks(times.until, block.scope), _never())
        if value is not None:
            cell = value_cell(measure.operation, value, block.scope)
            block.conditions.append(has_value(measure.operation, cell))
            found["value"] = cell.node()
        elif measure.clock == "day":
            found["value"] = self.time_scale.day_of(time.copy())
        if party:
            found["party"] = block.scope[party][0].node()
        events = block.select(found)
        if party:
            events = _less_the_usual(events, list(found))
        if self.window.first:
            events = ranked_up_to(self.window.first, events, list(found), list(keys), latest=False)
        return self.context.queries.shared("events", events), keys

    def _paired_keys(self, theirs: Mapping[Var, tuple[Cell, ...]]) -> dict[str, tuple[Cell, Cell]]:
        """Both sides go into one column, so text beside a number is read as a number."""
        pairs = {}
        for number, (key, cells) in enumerate(self._own_keys.items(), 1):
            for part, pair in enumerate(zip(cells, theirs.get(key, ()), strict=False)):
                if (pair[0].data_type == "text") != (pair[1].data_type == "text"):
                    pair = expressions.as_number(pair[0]), expressions.as_number(pair[1])
                pairs[f"key_{number}_{part + 1}" if part else f"key_{number}"] = pair
        return pairs

    def _named(self, name: str, query: Node) -> Node:
        return sql.table(TableName(self.context.queries.shared(name, query)))

    def _of_moments(self, found: Mapping[str, Node]) -> exp.Select:
        """The moments' rows of a stream. They sort before the events of the same tick."""
        own = columns(*self.context.example_names, *self.keys, "moment")
        return sql.select(
            own | {"is_event": sql.value(0), **found}, sql.table(TableName(self._moments))
        )

    def _of_events(
        self, found: Mapping[str, Node], source: Node = None, where: Iterable[Node] = ()
    ) -> exp.Select:
        blanks: dict[str, Node] = {name: exp.Null() for name in self.context.example_names}
        own = blanks | columns(*self.keys) | {"moment": exp.Null(), "is_event": sql.value(1)}
        source = sql.table(TableName(self._events)) if source is None else source
        return sql.select(own | dict(found), source, where=where)

    def _along(self, stream: Node, found: Mapping[str, Node], *kept: str) -> Node:
        own = columns(*self.context.example_names, "moment", "is_event", *kept)
        return self._named("running", sql.select(own | dict(found), stream))

    def _at_moments(self, value: Node, running: Node, *, grouped: bool = False) -> exp.Select:
        is_moment = sql.column("is_event").eq(0)
        return self.context.result(value, running, where=[is_moment], grouped=grouped)

    def by_steps(self) -> exp.Select:
        """A step up where events enter the window, and a step down where they leave it."""
        stays, amounts = self._stays()
        zeros = {name: sql.value(0) for name in amounts}
        branches = [
            self._of_moments({"tick": sql.column("moment"), **zeros}),
            self._of_events({"tick": sql.column("enters"), **columns(*amounts)}, stays),
        ]
        if self.window.span or self.window.last or self.window.until:
            down = {name: exp.Neg(this=sql.column(name)) for name in amounts}
            ever_leaves = [sql.column("leaves") < _never()]
            found = {"tick": sql.column("leaves"), **down}
            branches.append(self._of_events(found, stays.copy(), ever_leaves))
        totals = {
            name: over(exp.Sum(this=sql.column(name)), self.keys, ["tick", "is_event"], _so_far())
            for name in amounts
        }
        running = self._along(self._named("steps", sql.union_all(branches)), totals)
        total = sql.column("whole") + sql.column("fraction")
        return self._at_moments(total_of(self.measure.operation, sql.column("n"), total), running)

    def _stays(self) -> tuple[Node, list[str]]:
        """The events summed by the ticks that they enter and leave at, and the sums' names.

        They count at a moment `m` with `enters < m <= leaves`.
        """
        found, source, joins = self._entering_and_leaving()
        if self.measure.operation == "distinct":
            found["value"] = sql.column("value")
            rows = sql.select(found, source, joins=joins, distinct=True)
            found, source, joins = self._each_value_once(self._named("sightings", rows))
        amounts: dict[str, Node] = {"n": sql.count_rows()}
        if self.measure.operation in ("sum", "mean"):
            # Whole numbers add up exactly, so a huge value leaves no trace once it is subtracted.
            found["value"] = value = sql.column("value")
            amounts["whole"] = exp.Sum(this=floor(value.copy()))
            amounts["fraction"] = exp.Sum(this=value - floor(value.copy()))
        names = [*self.keys, "enters", "leaves"]
        query = sql.select(
            columns(*names) | amounts,
            sql.subquery(sql.select(found, source, joins=joins), "each_event"),
            where=[sql.column("enters") < sql.column("leaves")],
            group=columns(*names).values(),
        )
        return self._named("stays", query), list(amounts)

    def _entering_and_leaving(self) -> tuple[dict[str, Node], Node, list[exp.Join]]:
        def own(name: str) -> Node:
            return sql.column(name, self._events)

        enters = [self.time_scale.later(own("happened"), self.window.gap)]
        enters += [own("arrived")] if self.times.arrived else []
        leaves = [own("ends")] if self.times.until else []
        leaves += (
            [self.time_scale.later(own("happened"), self.window.span)] if self.window.span else []
        )
        joins = []
        if self.window.last:
            name, keys = self._displacements()
            on = sql.same_columns([*keys, "happened"], self._events, name)
            joins.append(exp.Join(this=sql.table(TableName(name)), on=on))
            leaves.append(self.time_scale.later(sql.column("displaced", name), self.window.gap))
        found = {key: own(key) for key in self.keys}
        found |= {"enters": greatest(enters), "leaves": least(leaves or [_never()])}
        return found, sql.table(TableName(self._events)), joins

    def _displacements(self) -> tuple[str, list[str]]:
        """For each key and time, when enough later events have come to push its events out."""
        whole = self.measure.without_part() if self.measure.part else self.measure
        events, paired = self._events_of(whole)
        names = [*paired, "happened"]
        ahead = exp.Lead(this=sql.column("happened"), offset=sql.value(self.window.last))
        displaced = sql.coalesce(over(ahead, paired, ["happened"]), _never())
        rows = sql.select(columns(*names) | {"displaced": displaced}, sql.table(TableName(events)))
        query = sql.select(
            columns(*names) | {"displaced": exp.Max(this=sql.column("displaced"))},
            sql.subquery(rows, "each_event"),
            group=columns(*names).values(),
        )
        return self.context.queries.shared("displacements", query), list(paired)

    def _each_value_once(self, sightings: Node) -> tuple[dict[str, Node], Node, list[exp.Join]]:
        """A sighting of a value enters only when the earlier ones have all left."""
        before = exp.Max(this=sql.column("leaves"))
        covered = over(before, [*self.keys, "value"], ["enters", "leaves"], _so_far(end=1))
        is_covered = sql.column("covered") > sql.column("enters")
        enters = sql.case([(is_covered, sql.column("covered"))], sql.column("enters"))
        rows = sql.select(columns(*self.keys, "enters", "leaves") | {"covered": covered}, sightings)
        return columns(*self.keys, "leaves") | {"enters": enters}, sql.subquery(rows, "seen"), []

    def _extreme_value(self) -> Node:
        return sql.column("happened" if self.measure.clock else "value")

    def _finished_extreme(self, extreme: Node, moment: Node) -> Node:
        if self.measure.clock == "age":
            return self.time_scale.days_between(extreme, moment, self.times.happened[0])
        return extreme

    def by_running_extreme(self) -> exp.Select:
        """Over the whole past, or over the last few events."""
        end = self.time_scale.earlier(sql.column("moment"), self.window.gap)
        branches = [
            self._of_moments({"tick": end, "value": exp.Null()}),
            self._of_events({"tick": sql.column("happened"), "value": self._extreme_value()}),
        ]
        stream = self._named("stream", sql.union_all(branches))
        order, frame = ["tick", "is_event"], _so_far()
        if self.window.last:
            # Without a frame the sum takes in ties, so that tied events share one number.
            seen = over(exp.Sum(this=sql.column("is_event")), self.keys, order)
            stream = self._along(stream, {"seen": sql.cast(seen, "BIGINT")}, *self.keys, "value")
            order, frame = ["seen"], exp.WindowSpec(kind="RANGE", end="CURRENT ROW")
            frame.set("start", sql.value(self.window.last - 1))
            frame.set("start_side", "PRECEDING")
        extreme = EXTREMES[self.measure.operation](this=sql.column("value"))
        running = self._along(stream, {"value": over(extreme, self.keys, order, frame)})
        value = self._finished_extreme(sql.column("value"), sql.column("moment"))
        return self._at_moments(value, running)

    def by_blocks(self) -> exp.Select:
        """A moment reads its own block from the start, and the block before it from the end."""
        assert self.window.span is not None
        length = sql.value(
            self.time_scale.length(self.window.span) - self.time_scale.length(self.window.gap)
        )
        end = self.time_scale.earlier(sql.column("moment"), self.window.gap)
        block = floor(quotient(sql.column("happened"), length))
        fold: type[exp.AggFunc] = EXTREMES.get(self.measure.operation, exp.Sum)
        amounts = self._weighted(block * length) if fold is exp.Sum else {}
        amounts = amounts or {"value": self._extreme_value()}

        def reading(back: int) -> exp.Select:
            own_block = floor(quotient(end, length))
            place = {"block": own_block - 1, "tick": end - length} if back else {}
            place = place or {"block": own_block, "tick": end.copy()}
            blanks = {name: sql.cast(exp.Null(), "DOUBLE") for name in amounts}
            return self._of_moments({**place, "is_back": sql.value(back), **blanks})

        place = {"block": block, "tick": sql.column("happened"), "is_back": sql.value(0)}
        branches = [reading(0), reading(1), self._of_events(place | amounts)]
        keys, order, halves = [*self.keys, "block"], ["tick", "is_event"], {}
        for name in amounts:
            ahead = over(fold(this=sql.column(name)), keys, order, _so_far())
            back = over(fold(this=sql.column(name)), keys, order, _so_far(), backwards=True)
            halves[name] = sql.case([(sql.column("is_back").eq(1), back)], ahead)
        running = self._along(self._named("stream", sql.union_all(branches)), halves, "block")
        if fold is exp.Sum:
            age = sql.column("moment") - sql.column("block") * length
            weight = halved(age, self.measure, self.time_scale)
            count, total = (exp.Sum(this=weight * sql.column(name)) for name in ("n", "total"))
            value = total_of(self.measure.operation, count, total, is_weighted=True)
        else:
            moment = exp.Max(this=sql.column("moment"))
            value = self._finished_extreme(fold(this=sql.column("value")), moment)
        return self._at_moments(value, running, grouped=True)

    def _weighted(self, block_start: Node) -> dict[str, Node]:
        """Weights as seen from the start of the event's block. A moment scales them to itself."""
        weight = halved(block_start - sql.column("happened"), self.measure, self.time_scale)
        if self.measure.operation == "count":
            return {"n": weight}
        return {"n": weight, "total": weight * sql.column("value")}


def _less_the_usual(events: exp.Select, names: list[str]) -> exp.Select:
    """Each value less its party's mean before then, which is shrunk toward that of all parties."""

    def earlier(amount: Node, *partition: str) -> Node:
        # Without a frame a running total takes in ties, so those are subtracted again.
        so_far = over(exp.Sum(this=amount.copy()), partition, ["happened"])
        return exp.Paren(this=so_far - over(exp.Sum(this=amount.copy()), [*partition, "happened"]))

    value, one = sql.column("value"), sql.cast(sql.value(1), "DOUBLE")
    overall = quotient(earlier(value), exp.Nullif(this=earlier(one), expression=sql.value(0)))
    filled = earlier(value, "party") + overall * sql.value(PRIOR_ROWS)
    usual = quotient(filled, earlier(one, "party") + sql.value(PRIOR_ROWS))
    beyond = sql.coalesce(value - usual, sql.value(0))
    return sql.select(columns(*names) | {"value": beyond}, sql.subquery(events, "outcomes"))


def _never() -> Node:
    return sql.value(NEVER)
