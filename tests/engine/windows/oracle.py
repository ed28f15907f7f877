"""A random shop with a past, and windowed aggregates worked out on it row by row."""

import datetime
import math
import statistics
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.engine.counter import Counter
from relearn.engine.dialects import render
from relearn.engine.scoring import ScoringQuery
from relearn.logic.clauses import Aggregate, Literal, Window
from relearn.logic.kinds import KINDS
from relearn.logic.kinds.base import category_test
from relearn.logic.kinds.contrasts import CONTRASTS
from relearn.logic.modes import Bias
from relearn.logic.terms import MOMENT, Expr, Var
from relearn.task.spec import Target, TaskSpec
from relearn.task.task import Examples, Task
from tests.engine.oracle import TESTS

VISIT, WHO, SALE, AT, AMOUNT, TAG, ITEM, KIND, OWN, BACK, END = map(
    Var, ["Visit", "Who", "Sale", "At", "Amount", "Tag", "Item", "Kind", "Own", "Back", "End"]
)
HEAD = Literal("target", (VISIT,))
START = datetime.datetime(1969, 12, 28)
DAY, EPOCH = datetime.timedelta(days=1), datetime.date(1970, 1, 1)
TAGS = ["x", "y", "O'Brien"]
AMOUNTS = [-1.5, 0.0, 0.1, 0.2, 2.0, 7.25, 1e13 + 0.5, math.inf]
CLOCKS = ["timestamps", "days", "days and timestamps", "numbers"]
ARROW = {
    "integer": pa.int64(),
    "real": pa.float64(),
    "text": pa.string(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}


class Rows(NamedTuple):
    """An example's groundings in a window, of which there is at least one. Times are in days."""

    values: list
    times: list
    weights: list
    passes: list
    """For each, in how many ways it satisfies the part."""
    age: object
    """The days from a time to the moment."""
    position: object
    """A category's number."""
    within: object
    """The rows of another window, given its limits."""
    window: object
    usual: object
    """What was expected of each."""

    def at(self, time):
        return [value for value, own in zip(self.values, self.times, strict=True) if own == time]

    @property
    def total(self):
        return math.fsum(np.multiply(self.values, self.weights))

    @property
    def mean(self):
        return round(self.total / sum(self.weights), 9)

    @property
    def gap(self):
        days = len(set(map(math.floor, self.times)))
        return divided(self.age(min(self.times)) - self.age(max(self.times)), days - 1)


def divided(dividend, divisor):
    return dividend / divisor if divisor else math.nan


# What each kind means, written without its class. A kind that is not here fails its test.
MEANINGS = {
    "count": lambda rows: sum(rows.weights),
    "distinct": lambda rows: len(set(rows.values)),
    "min": lambda rows: min(rows.values),
    "max": lambda rows: max(rows.values),
    "mean": lambda rows: rows.mean,
    "sum": lambda rows: round(rows.total, 6),
    "share": lambda rows: np.dot(rows.passes, rows.weights) / sum(rows.weights),
    "since_last": lambda rows: rows.age(max(rows.times)),
    "since_first": lambda rows: rows.age(min(rows.times)),
    "active_days": lambda rows: len(set(map(math.floor, rows.times))),
    "median": lambda rows: statistics.median(rows.values),
    "latest": lambda rows: max(map(rows.position, rows.at(max(rows.times)))),
    "against_usual": lambda rows: rows.mean - rows.within().mean,
    "against_first": lambda rows: rows.mean - rows.within(first=rows.window.last or 1).mean,
    "against_peak": lambda rows: divided(rows.mean, max(rows.within().values)),
    "surprise": lambda rows: (rows.total - sum(rows.usual())) / (len(rows.values) + 5),
    "usual_gap": lambda rows: rows.gap,
    "overdue": lambda rows: divided(rows.age(max(rows.times)), rows.gap),
}
ZERO_WITHOUT_ROWS = ("count", "sum", "distinct", "active_days", "surprise")


def lit(predicate, *args):
    return Literal(predicate, args)


class Shop:
    """Visits are the examples. Sales have a keyless table, and may be returned later."""

    def __init__(self, rng, clock, store):
        """`store` takes a name and an Arrow table, and returns the table's name in a database."""
        self.rng, self.clock, self.store = rng, clock, store
        self.facts, self.predicates = {}, {}
        rows = {"timestamps": "timestamp", "numbers": "integer"}.get(clock, "date")
        moments = {"days": "date", "numbers": "integer"}.get(clock, "timestamp")
        own = {"who": "integer", "tag": "text", "amount": "real"}
        visits = self._table("visit", 14, {"id": "integer", **own, "at": moments})
        self._table("item", 3, {"id": "integer", "kind": "text", "at": rows})
        more = {"item": "integer", "at": rows, "back": rows, "end": rows}
        self._table("sale", 60, own | more)
        self._table("ping", 25, {"who": "integer", "amount": "real", "at": rows})
        self.moments = [visit["at"] for visit in visits]
        key = Argument(("id",), ("integer",), "visit")
        moment = self.predicates["visit_at"]
        self.target = Target("t", HEAD, (key,), (lit("visit", VISIT),), moment=moment)
        self.vocabulary = Vocabulary(self.predicates.values())
        self._moment_type = ARROW[moments]

    def task(self, backend):
        size = len(self.moments)
        keys = pa.table({"id": range(size)})
        examples = Examples(keys, pa.array(self.moments, self._moment_type))
        arrays = np.arange(size), np.zeros(size), np.ones(size)
        catalog = Catalog(backend, (), self.vocabulary)
        return Task(
            catalog, TaskSpec(), self.target, self.vocabulary, (), Bias(), examples, *arrays
        )

    def _cell(self, table, column, data_type):
        rng = self.rng
        if rng.random() < (0.4 if column in ("back", "end") else 0.08):
            return None
        if column not in ("at", "back", "end"):
            return rng.choice({"integer": range(3), "text": TAGS, "real": AMOUNTS}[data_type])
        day = rng.randrange(4 if table == "item" else 9) + (2 if table == "visit" else 0)
        if data_type == "timestamp":
            return START + day * DAY + rng.choice([0, 0, 0.125, 0.5]) * DAY
        return day - 3 if data_type == "integer" else (START + day * DAY).date()

    def _table(self, name, size, types):
        rows = [
            {c: n if c == "id" else self._cell(name, c, t) for c, t in types.items()}
            for n in range(size)
        ]
        arrays = {c: pa.array([row[c] for row in rows], ARROW[t]) for c, t in types.items()}
        table = self.store(name, pa.table(arrays))
        key = Argument(("id",), ("integer",), name) if "id" in types else Argument((), (), name)
        days = tuple(column for column in ("at", "back") if types.get(column) == "date")
        base = Predicate(name, table, (key,), "row", dated_by="at", whole_days=days[:1])
        arguments = {c: Argument((c,), (t,), c) for c, t in types.items() if c != "id"}
        if name == "ping":
            relation = replace(base, arguments=tuple(arguments.values()), form="relation")
            self.predicates[name] = replace(relation, has_repeats=True)
            self.facts[name] = list({(tuple(row.values()), (row["at"],)) for row in rows})
            return rows
        self.predicates[name] = base
        self.facts[name] = [((n,), (row["at"],)) for n, row in enumerate(rows)]
        for column, argument in arguments.items():
            made = replace(base, name=f"{name}_{column}", arguments=(key, argument), form="column")
            dates = ("at", "back") if column == "back" else ("at",)
            if column == "back":
                made = replace(made, known_at="back", whole_days=days)
            self.predicates[made.name] = made
            self.facts[made.name] = [
                ((n, row[column]), tuple(row[date] for date in dates))
                for n, row in enumerate(rows)
                if row[column] is not None
            ]
        return rows

    def random_aggregate(self, may_contrast=True, function=None):
        rng = self.rng
        function = function or rng.choice([*KINDS, "share"])
        kind = KINDS[function]
        if kind.reads == "outcome":
            return self._random_outcome(function)
        table = rng.choice(
            ["sale"] * 5 + ["visit", "visit" if kind.yields == "category" else "ping"]
        )
        body = (lit("visit_who", VISIT, WHO),)
        if table == "ping":
            body, amount = (*body, lit("ping", WHO, AMOUNT, AT)), ()
        else:
            body = (*body, lit(f"{table}_who", SALE, WHO)) if rng.random() < 0.9 else ()
            body, amount = (
                (*body, lit(f"{table}_at", SALE, AT)),
                (lit(f"{table}_amount", SALE, AMOUNT),),
            )
        body += self._random_test(table) if rng.random() < 0.5 else ()
        aggregate = Aggregate(function, body, window=self._random_window(kind, table))
        tag = lit(f"{table}_tag", SALE, TAG)
        if kind.reads == "test":
            aggregate = aggregate._replace(part=self._random_test(table))
        elif kind.yields == "category":
            named = tuple(rng.sample(TAGS, 2))
            aggregate = aggregate._replace(body=(*body, tag), value=TAG, categories=named)
            if rng.random() < 0.5:
                aggregate = category_test(aggregate, named[:1], rng.random() < 0.5).aggregate
        elif kind.reads == "category" and table == "sale" and rng.random() < 0.5:
            aggregate = aggregate._replace(body=(*body, tag), value=TAG)
        elif kind.reads in ("number", "category"):
            value = rng.choice([AMOUNT, AMOUNT, Expr("+", (AMOUNT, 1))])
            aggregate = aggregate._replace(body=body + amount, value=value)
        if aggregate.window.first and aggregate.part:
            aggregate = aggregate._replace(window=aggregate.window._replace(first=None))
        if not kind.needs_window and rng.random() < 0.15:
            # Only a window leaves out infinite numbers, and keeps huge ones exact.
            finite = (*amount, lit("<", AMOUNT, 1e9))
            aggregate = aggregate._replace(body=aggregate.body + finite, window=None)
        while may_contrast and rng.random() < 0.15:
            is_plain = function in ("mean", "share") and not aggregate.versus
            contrast = rng.choice([name for name in CONTRASTS if name != "toward" or is_plain])
            aggregate = aggregate.against(contrast, self.random_aggregate(False))
        return aggregate

    def _random_outcome(self, function):
        sales = lit("visit_who", VISIT, WHO), lit("sale_who", SALE, WHO), lit("sale_at", SALE, AT)
        body = (*sales, lit("sale_amount", SALE, AMOUNT), lit("<", AMOUNT, 1e9))
        window = Window(AT, self.rng.choice([None, 2, 5]), self.rng.choice([None, None, 3]))
        return Aggregate(function, body, AMOUNT, (lit("sale_item", SALE, ITEM),), window)

    def _random_window(self, kind, table):
        rng = self.rng
        spans = [None, 1, 2, 5] + [0.125] * (self.clock == "timestamps")
        window = Window(AT, rng.choice(spans), rng.choice([None, None, None, 1, 2, 4]))
        if rng.random() < 0.2 and (window.span or 2) > 1:
            window = window._replace(gap=1)
        if window.span and kind.may_fade and rng.random() < 0.25:
            window = window._replace(half_life=window.span / rng.choice([1, 10]))
        if not window.last and rng.random() < 0.15:
            window = window._replace(first=rng.choice([1, 3]))
        if window.span and kind.is_total and rng.random() < 0.2:
            window = window._replace(per=2)
        if table == "sale" and rng.random() < 0.12:
            window = window._replace(until=lit("sale_end", SALE, END))
        return window

    def _random_test(self, table):
        rng = self.rng
        if table == "ping":
            return (lit(rng.choice(list(TESTS)), AMOUNT, 0.1),)
        amount, tag = lit(f"{table}_amount", SALE, AMOUNT), lit(f"{table}_tag", SALE, TAG)
        tests = [
            (amount, Literal(rng.choice(list(TESTS)), (AMOUNT, 0.1), rng.random() < 0.3)),
            (tag, Literal("=", (TAG, rng.choice([*TAGS, "absent"])), rng.random() < 0.3)),
            (tag, lit("member", TAG, Expr("list", tuple(TAGS[:2])))),
            (Literal(f"{table}_tag", (SALE, "x"), rng.random() < 0.5),),
            (Literal(f"{table}_tag", (SALE, Var("Any")), rng.random() < 0.5),),
            (tag, lit("visit_tag", VISIT, TAG)),
            (tag, lit("visit_tag", VISIT, Var("Mine")), lit("=", TAG, Var("Mine"))),
            (lit("visit_tag", VISIT, "y"),),
            (amount, lit("visit_amount", VISIT, OWN), lit(">", AMOUNT, OWN)),
        ]
        if self.clock != "numbers":
            parts = ["weekday", "hour"] if self.clock == "timestamps" else ["month"]
            part, today = rng.choice(parts), Expr("days", (EPOCH, MOMENT))
            tests.append((lit("=", Expr(part, (AT,)), Expr(part, (MOMENT,))),))
            tests.append((lit("=", Expr("days", (EPOCH, AT)), Expr("+", (today, -2))),))
        if table == "sale":
            item = lit("sale_item", SALE, ITEM)
            tests += [
                (item, lit("item_kind", ITEM, KIND), lit("=", KIND, "x")),
                (item, lit("item_kind", ITEM, KIND)),
                (item, lit("member", ITEM, Expr("list", (0, 2)))),
                (lit("sale_back", SALE, BACK),),
                (lit("sale_back", SALE, Var("Never")).negate(),),
            ]
        return rng.choice(tests)

    def _days(self, time, is_moment=False):
        """A time as a number of days. A row with only a day happens at its very end."""
        if isinstance(time, datetime.datetime):
            return (time - START) / DAY
        if isinstance(time, datetime.date):
            return (time - START.date()).days + (0 if is_moment else 1 - 2**-30)
        return time

    def _matches(self, literal, binding, now):
        """The bindings that a literal extends one to, each with its row's times."""
        for values, dates in self.facts[literal.predicate]:
            is_own = literal.args[0] is VISIT
            if binding.get(literal.args[0], values[0]) != values[0]:
                continue  # The loop below would find that too, only later.
            if not is_own and not all(d is not None and self._days(d) < now for d in dates):
                continue
            extended = dict(binding)
            for term, value in zip(literal.args, values, strict=True):
                if isinstance(term, Var) and term not in extended:
                    extended[term] = value
                elif value is None or value != extended.get(term, term):
                    break
            else:
                yield extended, [] if is_own else [self._days(date) for date in dates]

    def _value(self, term, binding):
        if not isinstance(term, Expr):
            return binding[term] if isinstance(term, Var) else term
        if term == MOMENT:
            return binding[MOMENT]
        values = [self._value(argument, binding) for argument in term.args]
        if term.op == "list" or None in values:
            return values if term.op == "list" else None
        if term.op == "days":
            return values[1].toordinal() - values[0].toordinal()
        if term.op == "weekday":
            return values[0].isoweekday()
        return sum(values) if term.op == "+" else getattr(values[0], term.op)

    def _holds(self, literal, binding, now):
        if not literal.is_builtin:
            return any(self._matches(literal, binding, now))
        left, right = (self._value(argument, binding) for argument in literal.args)
        if left is None or right is None:
            return False
        return left in right if literal.predicate == "member" else TESTS[literal[0]](left, right)

    def _groundings(self, body, binding, now):
        found = [(binding, [])]
        for literal in dict.fromkeys(body):
            if not literal.is_builtin and not literal.negated:
                found = [
                    (extended, times + more)
                    for old, times in found
                    for extended, more in self._matches(literal, old, now)
                ]
        tests = [literal for literal in body if literal.is_builtin or literal.negated]
        return [g for g in found if all(self._holds(t, g[0], now) != t.negated for t in tests)]

    def in_window(self, aggregate, example):
        """Each grounding in the window, as its binding and the time at which it happened."""
        if self.moments[example] is None:
            return []
        now = self._days(self.moments[example], is_moment=True)
        window = aggregate.window or Window(AT)
        ends = {values[0]: values[1] for values, _ in self.facts["sale_end"]}
        found = []
        is_outcome = KINDS[aggregate.function].reads == "outcome"
        body = aggregate.body + aggregate.part if is_outcome else aggregate.body
        start = {VISIT: example, MOMENT: self.moments[example]}
        for binding, times in self._groundings(body, start, now):
            value = 0 if aggregate.value is None else self._value(aggregate.value, binding)
            if value is None or (value == math.inf and aggregate.function != "distinct"):
                continue
            if window.until and binding[SALE] in ends and self._days(ends[binding[SALE]]) < now:
                continue
            if now - (window.span or math.inf) <= max(times) < now - window.gap:
                found.append((binding, max(times)))
        last, first = window.last or math.inf, window.first or math.inf
        found = [g for g in found if sum(time < g[1] for _, time in found) < first]
        return [g for g in found if sum(time > g[1] for _, time in found) < last]

    def aggregate(self, aggregate, example):
        value, window = self._alone(aggregate, example), aggregate.window
        if window and window.per:
            days = window.half_life / math.log(2) if window.half_life else window.span - window.gap
            value *= window.per / days
        for contrast, other, _ in aggregate.contrasts:
            second = self.aggregate(other, example)
            if contrast == "toward":
                rows = self._rows(aggregate, example)
                size = sum(rows.weights) if rows else 0
                value = ((value * size if size else 0) + 5 * second) / (size + 5)
            elif contrast in ("-", "*"):
                value = value - second if contrast == "-" else value * second
            else:
                value = divided(value, second if contrast == "/" else abs(value) + abs(second))
        return value

    def _alone(self, aggregate, example):
        if (rows := self._rows(aggregate, example)) is None:
            return 0 if aggregate.function in ZERO_WITHOUT_ROWS else math.nan
        value = MEANINGS[aggregate.function](rows)
        if aggregate.categories and aggregate.part:
            category = ["other", *aggregate.categories][value]
            return len(self._groundings(aggregate.part, {TAG: category}, math.inf))
        return value

    def _usual(self, aggregate, binding):
        """The mean of the same item's earlier sales, whoever made them, shrunk toward all."""
        every = self._groundings(aggregate.body[1:] + aggregate.part, {}, math.inf)
        earlier = [other for other, _ in every if other[AT] < binding[AT]]
        if not earlier:
            return binding[AMOUNT]
        own = [other[AMOUNT] for other in earlier if other[ITEM] == binding[ITEM]]
        return (sum(own) + 5 * statistics.fmean(e[AMOUNT] for e in earlier)) / (len(own) + 5)

    def _rows(self, aggregate, example):
        if not (found := self.in_window(aggregate, example)):
            return None
        now, times = self._days(self.moments[example], is_moment=True), [t for _, t in found]
        counts_days = self.predicates["sale_at"].whole_days and (
            self.clock == "days" or lit("visit_at", SALE, AT) not in aggregate.body
        )
        half_life = (aggregate.window and aggregate.window.half_life) or math.inf
        named, is_category = aggregate.categories, bool(aggregate.categories)
        part = () if is_category else aggregate.part
        return Rows(
            [self._value(aggregate.value, binding) for binding, _ in found],
            times,
            [0.5 ** ((now - time) / half_life) for time in times],
            [len(self._groundings(part, binding, now)) for binding, _ in found],
            lambda time: math.ceil(now - time) if counts_days else now - time,
            lambda value: named.index(value) + 1 if value in named else 0,
            lambda **limits: self._rows(
                aggregate._replace(window=Window(AT, until=aggregate.window.until, **limits)),
                example,
            ),
            aggregate.window,
            lambda: [self._usual(aggregate, binding) for binding, _ in found],
        )

    def check(self, aggregate, values):
        expected = [self.aggregate(aggregate, example) for example in range(len(self.moments))]
        found = np.array(values, dtype=float)
        is_weighted = (aggregate.window and aggregate.window.half_life) or aggregate.versus
        is_weighted = is_weighted or KINDS[aggregate.function].yields == "contrast"
        tolerance = {"atol": 2e-6, "rtol": 1e-4} if is_weighted else {"atol": 1e-9, "rtol": 1e-14}
        np.testing.assert_allclose(found, expected, **tolerance, err_msg=str(aggregate))


def exported(shop, aggregates):
    query = ScoringQuery(shop.target, shop.vocabulary)
    return query.select({f"v{n}": query.value(HEAD, a) for n, a in enumerate(aggregates)})


def some_of_each(shop, size, kinds=None):
    """At least `size` aggregates, with as many of each kind."""
    kinds = list(kinds or KINDS)
    return [shop.random_aggregate(function=k) for _ in range(-(-size // len(kinds))) for k in kinds]


def check_counter(shop, backend, size, kinds=None):
    aggregates = some_of_each(shop, size, kinds)
    table = Counter(shop.task(backend)).aggregates(HEAD, aggregates)
    # Some kinds need rows on several days, which few random windows hold.
    assert np.count_nonzero(np.nan_to_num(table)) > (size / 4 if kinds is None else 0)
    for aggregate, column in zip(aggregates, table.T, strict=True):
        shop.check(aggregate, column)


def check_exported(shop, size, run, dialect, kinds=None):
    aggregates = some_of_each(shop, size, kinds)
    for start in range(0, len(aggregates), 5):
        some = aggregates[start : start + 5]
        rows = sorted(run(render(exported(shop, some), dialect, pretty=False)))
        for number, aggregate in enumerate(some, 1):
            shop.check(aggregate, [row[number] for row in rows])
