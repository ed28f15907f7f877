"""Small summaries of a predicate's arguments, for a search to plan with. They read no label."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.engine.batches import TypedQuery, run_all
from relearn.engine.engine import COUNT, Engine
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal
from relearn.logic.terms import Value, Var

# Far more categories than a search can afford to test one by one.
MOST_VALUES = 300
# So many cells show every tag that is common enough to matter.
_MANY_VALUES = 5000

Place: TypeAlias = tuple[Predicate, int | None]
"""An argument of a predicate; None stands for the world."""


class Route(NamedTuple):
    """Columns that lead from a row to its parent, and so on. The last one holds a value."""

    columns: tuple[Predicate, ...]


_Subject = TypeVar("_Subject", Place, Route)
_VALUE = Var("Value")


class Spread(NamedTuple):
    """How a predicate's facts spread over the values of one argument."""

    facts: float
    values: float
    crowding: float
    """How many facts share a typical fact's value: 1 exactly when no value repeats."""

    @property
    def mean(self) -> float:
        return self.facts / max(self.values, 1)


Frequent: TypeAlias = tuple[tuple[Value, float], ...]
"""Values with their numbers of facts, commonest first."""


class _Summaries(dict[Any, Any]):
    """The summaries that have been worked out on one catalog, kept in its workspace."""


def spreads(catalog: Catalog, places: Iterable[Place]) -> dict[Place, Spread]:
    found = _summaries(catalog, places, _spread_query, _read_spread)
    statistics = workspace_of(catalog).statistics
    for (predicate, position), spread in found.items():
        columns = predicate.arguments[position].columns if position else ()
        is_stored = bool(columns) and dict(predicate.reading).keys().isdisjoint(columns)
        if is_stored and predicate.form == "column" and not predicate.has_repeats:
            # The planner would scan the table again for the very same figure.
            statistics.remember_fan_out(predicate.table, tuple(sorted(columns)), spread.crowding)
    return found


def frequent_values(catalog: Catalog, places: Iterable[Place]) -> dict[Place, Frequent]:
    """Up to `MOST_VALUES` of each argument's values."""
    return _summaries(catalog, places, _frequent_query, _read_frequent)


def frequent_along(catalog: Catalog, routes: Iterable[Route]) -> dict[Route, Frequent]:
    """The values that most of the routes' first rows lead to, such as the statuses of results."""
    return _summaries(catalog, routes, _frequent_query, _read_frequent)


def many_values(catalog: Catalog, place: Place) -> Frequent:
    """Thousands of an argument's values, for a look at their parts."""
    return cast(Frequent, _summaries(catalog, [place], _many_query, _read_many)[place])


def is_identity(catalog: Catalog, predicate: Predicate) -> bool:
    """Whether a relation only says of each thing that it is itself."""
    types = [argument.type for argument in predicate.arguments]
    if predicate.form != "relation" or len(types) != 2 or types[0] != types[1]:
        return False
    known = workspace_of(catalog).part(_Summaries)
    if (is_identity, predicate) not in known:
        pair = Var("One"), Var("Other")
        apart = [Literal(predicate.name, pair), Literal("\\=", pair)]
        counted = Engine(catalog, Vocabulary([predicate])).bindings(apart)
        known[is_identity, predicate] = not any(counted[COUNT].to_pylist())
    return bool(known[is_identity, predicate])


def _summaries(
    catalog: Catalog,
    places: Iterable[_Subject],
    query: Callable[[TypedQuery], TypedQuery],
    read: Callable[[pa.Table], Any],
) -> dict[_Subject, Any]:
    known = workspace_of(catalog).part(_Summaries)
    wanted = list(dict.fromkeys(places))
    missing = [place for place in wanted if (query, place) not in known]
    queries = [query(_facts_by_value(catalog, place)) for place in missing]
    for place, table in zip(missing, run_all(catalog, queries), strict=True):
        known[query, place] = read(table)
    return {place: known[query, place] for place in wanted}


def _facts_by_value(catalog: Catalog, place: Place | Route) -> TypedQuery:
    if isinstance(place, Route):
        stops = [*(Var(f"Row{i}") for i in range(len(place.columns))), _VALUE]
        body = [Literal(p.name, (stops[i], stops[i + 1])) for i, p in enumerate(place.columns)]
        engine = Engine(catalog, Vocabulary(dict.fromkeys(place.columns)))
        return engine.typed_select(body, [_VALUE])
    predicate, position = place
    arity = len(predicate.arguments)
    args = tuple(_VALUE if i == position else Var(f"Other{i}") for i in range(arity))
    engine = Engine(catalog, Vocabulary([predicate]))
    return engine.typed_select(
        [Literal(predicate.name, args)], [] if position is None else [_VALUE]
    )


def _spread_query(by_value: TypedQuery) -> TypedQuery:
    def count() -> sql.Node:
        return sql.cast(sql.column(COUNT), "DOUBLE")

    totals = {
        "facts": exp.Sum(this=count()),
        "values": sql.cast(sql.count_rows(), "DOUBLE"),
        "squares": exp.Sum(this=exp.Mul(this=count(), expression=count())),
    }
    query = sql.select(totals, sql.subquery(by_value.select, "groups"))
    return TypedQuery(query, dict.fromkeys(totals, "real"))


def _read_spread(table: pa.Table) -> Spread:
    (row,) = table.to_pylist()
    if not row["facts"]:
        return Spread(0.0, 0.0, 1.0)
    return Spread(row["facts"], row["values"], row["squares"] / row["facts"])


def _frequent_query(by_value: TypedQuery, most: int = MOST_VALUES + 1) -> TypedQuery:
    columns = {"value": sql.column(_VALUE.name), "facts": exp.Sum(this=sql.column(COUNT))}
    query = sql.select(
        columns, sql.subquery(by_value.select, "groups"), group=[sql.column(_VALUE.name)]
    )
    order = [exp.Ordered(this=sql.value(2), desc=True), exp.Ordered(this=sql.value(1))]
    query.set("order", exp.Order(expressions=order))
    query.set("limit", exp.Limit(expression=sql.value(most)))
    return TypedQuery(query, {"value": by_value.columns[_VALUE.name], "facts": "real"})


def _many_query(by_value: TypedQuery) -> TypedQuery:
    return _frequent_query(by_value, _MANY_VALUES)


def _read_many(table: pa.Table) -> Frequent:
    return tuple(zip(table["value"].to_pylist(), table["facts"].to_pylist(), strict=True))


def _read_frequent(table: pa.Table) -> Frequent:
    values, facts = table["value"].to_pylist(), table["facts"].to_pylist()
    if pa.types.is_decimal(table["value"].type):
        values = [int(value) if value == int(value) else float(value) for value in values]
    # Which of the values tied at the limit came back depends on the collation, so none is kept.
    floor = min(facts) if len(facts) > MOST_VALUES else 0
    kept = [(value, count) for value, count in zip(values, facts, strict=True) if count > floor]
    return tuple(sorted(kept, key=lambda pair: (-pair[1], pair[0])))
