"""A body's literals as table scans, and the filters that wait for their variables."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.reading import POSITION
from relearn.catalog.rows import borrowing, is_stored, origin, read_table
from relearn.engine import expressions
from relearn.engine.expressions import AS_OF, OF_THE_EXAMPLE, WORLD, Cell, Scope
from relearn.engine.partial_joins import Block, FromItem, Size
from relearn.engine.statistics import Statistics
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.printing import literal_text
from relearn.logic.terms import MOMENT, Expr, Term, Var, term_variables


class Filter(NamedTuple):
    """Work to do on a block as soon as it binds the variables in `needs`."""

    needs: frozenset[Var]
    apply: Callable[[Block], None]


class MomentFilter(NamedTuple):
    """Dated rows must precede the example's moment, except its own: `row` of `table`.

    A body may also ask, by `Date = moment`, for that table's other rows of the very same moment, as
    for the other prices on a shelf. It sees of those what it sees of its own, and so no `label`.
    """

    table: TableName
    row: Var | None
    label: str | None = None


def time_variables(terms: Iterable[Term]) -> Iterator[Var]:
    """The variables that carry the example's moment, start or step, as far as these read them."""
    for term in terms:
        if isinstance(term, Expr) and term.args:
            yield from time_variables(term.args)
        elif isinstance(term, Expr) and term in OF_THE_EXAMPLE:
            yield OF_THE_EXAMPLE[term]


def mentions_moment(term: Term) -> bool:
    return any(time_variables([term]))


def scan_key(literal: Literal, vocabulary: Vocabulary) -> object:
    """Equal for literals about one row of one table."""
    predicate = vocabulary[literal.signature]
    if predicate.form == "relation":
        return literal
    return predicate.table, predicate.arguments[0].columns, literal.args[0]


def _needs(terms: Sequence[Term]) -> frozenset[Var]:
    return frozenset([*time_variables(terms), *(v for term in terms for v in term_variables(term))])


def _test(needs: frozenset[Var], condition: Callable[[Scope], Node]) -> Filter:
    return Filter(needs, lambda block: block.conditions.append(condition(block.scope)))


class Scanner:
    """Translates one body. Literals about one row of a table become one scan of it."""

    def __init__(
        self, vocabulary: Vocabulary, statistics: Statistics, moment_filter: MomentFilter | None
    ) -> None:
        self._vocabulary = vocabulary
        self._statistics = statistics
        self._moment_filter = moment_filter
        self._aliases: set[str] = set()

    def alias(self, stem: str) -> str:
        alias, number = stem[:50], 1
        while alias.casefold() in self._aliases:
            number += 1
            alias = f"{stem[:50]}_{number}"
        self._aliases.add(alias.casefold())
        return alias

    def translate(
        self, body: Sequence[Literal], given: Collection[Var], nullable: Collection[Var] = ()
    ) -> tuple[list[Block], list[Filter]]:
        """`given` are the variables that something outside the body binds."""
        body = list(_with_days_as_keys(dict.fromkeys(body)))
        uses = Counter(v for literal in body if not literal.negated for v in literal.variables)
        uses.update([*given, *nullable])
        groups: dict[object, list[Literal]] = {}
        for literal in body:
            if not literal.is_builtin and not literal.negated:
                groups.setdefault(self._scan_key(literal), []).append(literal)
        denied = [literal for literal in body if literal.negated and not literal.is_builtin]
        blocks = {
            key: self._scan(literals, uses, [d for d in denied if self._scan_key(d) == key])
            for key, literals in groups.items()
        }
        filters = [f for key in groups for f in self._cut_off(groups[key], blocks[key], body)]
        bound = {*given, *(variable for block in blocks.values() for variable in block.scope)}
        filters += self._builtins([literal for literal in body if literal.is_builtin], bound)
        filters += [self._absence(d, bound, blocks.get(self._scan_key(d))) for d in denied]
        return list(blocks.values()), filters

    def _scan_key(self, literal: Literal) -> object:
        return scan_key(literal, self._vocabulary)

    def _scan(
        self, literals: Sequence[Literal], uses: Counter[Var], denied: Sequence[Literal] = ()
    ) -> Block:
        first = self._vocabulary[literals[0].signature]
        alias = self.alias(first.table.name)
        scope: dict[Var, tuple[Cell, ...]] = {}
        conditions = []
        if first.world:
            scope[WORLD] = (Cell("text", alias, first.world),)
        for number, literal in enumerate(literals):
            predicate = self._vocabulary[literal.signature]
            places = list(enumerate(zip(predicate.arguments, literal.args, strict=True)))
            for position, (argument, term) in places[1 if number else 0 :]:
                cells = _cells(argument, alias)
                if isinstance(term, Expr):
                    raise RelearnError(f"Bind the arithmetic in {literal_text(literal)} with is.")
                if not isinstance(term, Var) or term in scope:
                    beside = cells[0].data_type if cells else "other"
                    other = expressions.cells(term, scope, beside)
                    conditions.append(expressions.equal(cells, other))
                    continue
                scope[term] = cells
                # Any other use of the variable rules NULL out by itself.
                if predicate.form == "column" and position and uses[term] <= 1:
                    conditions += [sql.not_null(cell.node()) for cell in cells]
        read = [self._vocabulary[literal.signature] for literal in (*literals, *denied)]
        source = FromItem(alias, scan_source(read, alias))
        return Block(source, scope, self._size(read, scope), conditions=conditions)

    def _size(self, read: Sequence[Predicate], scope: Scope) -> Size:
        predicate, readings = read[0], _readings(read)
        keyed = predicate.arguments if predicate.form == "relation" else predicate.arguments[:1]
        key = {name for argument in keyed for name in argument.columns}
        key |= {predicate.world} if predicate.world else set()
        scanned = dict(scope)
        numbered = {name for name, how in predicate.reading if how == POSITION}

        def fan_out(variables: frozenset[Var]) -> float:
            names = {c.column for v in variables for c in scanned.get(v, ()) if c.column}
            if (key and key <= names) or numbered & names:
                return 1.0
            return self._fan_out(predicate.table, {n: readings.get(n, "") for n in sorted(names)})

        return Size(self._statistics.rows(predicate.table), fan_out)

    def _fan_out(self, table: TableName, columns: Mapping[str, str]) -> float:
        """Only stored columns can be measured. A borrowed one fans out in two steps."""
        stored = [name for name, how in columns.items() if is_stored(how)]
        bounds = [self._statistics.fan_out(table, tuple(stored))] if stored else []
        bounds += [
            self._fan_out(table, dict(b.keys)) * self._fan_out(b.parent, dict([b.column]))
            for b in filter(None, map(borrowing, columns.values()))
        ]
        return min(bounds, default=self._statistics.rows(table))

    def _cut_off(
        self, literals: Sequence[Literal], block: Block, body: Sequence[Literal] = ()
    ) -> Iterator[Filter]:
        """The tests that hide from each example what a scan holds of its future."""
        if self._moment_filter is None:
            return
        predicates = [self._vocabulary[literal.signature] for literal in literals]
        for predicate in {p.known_at: p for p in predicates if p.known_at}.values():
            yield _test(*_is_past(predicate, str(predicate.known_at), block))
        first, own_row = predicates[0], self._moment_filter.row
        is_like_own = first.form != "relation" and first.table == self._moment_filter.table
        if first.dated_by is None or (is_like_own and literals[0].args[0] == own_row):
            return
        if is_like_own and self._is_of_the_moment(literals, body):
            return
        needs, is_past = _is_past(first, first.dated_by, block)
        if first.owner is None or own_row is None:
            yield _test(needs, is_past)
            return
        owner = Var(f"_{block.source.alias}_owner")
        block.scope[owner] = _cells(first.owner, block.source.alias)
        if block.scope.get(own_row) != block.scope[owner]:  # Or else all its rows are owned.
            yield _test(
                needs | {owner, own_row},
                lambda scope: exp.Or(
                    this=is_past(scope), expression=expressions.equal(scope[owner], scope[own_row])
                ),
            )

    def _is_of_the_moment(self, row: Sequence[Literal], body: Sequence[Literal]) -> bool:
        assert self._moment_filter is not None
        dates = [
            literal.args[1]
            for literal in row
            if (predicate := self._vocabulary[literal.signature]).form == "column"
            and predicate.arguments[1].columns == (predicate.dated_by,)
        ]
        label = self._moment_filter.label
        reads_label = label is None or any(x.predicate == label for x in body)
        return not reads_label and any(Literal("=", (date, MOMENT)) in body for date in dates)

    def _builtins(self, literals: list[Literal], bound: set[Var]) -> Iterator[Filter]:
        """Tests, and assignments by `is` and `=`, whose variables are added to `bound`."""
        while literals:
            for literal in literals:
                if literal.predicate == "is" and is_computed_key(literal.args[0]):
                    bound.add(literal.variables[0])
                    yield _keying(literal.variables[0], literal.args[1])
                    break
                if set(literal.variables) <= bound:
                    yield _test(_needs(literal.args), _holding(literal))
                    break
                assignment = _assignment(literal, bound)
                if assignment:
                    bound.add(assignment[0])
                    yield _assigning(literal.predicate, *assignment)
                    break
            else:
                loose = next(v for v in literal.variables if v not in bound)
                raise RelearnError(
                    f"Nothing binds {loose} in {literal_text(literal)}. "
                    "Add a literal that gives it a value."
                )
            literals.remove(literal)

    def _absence(self, literal: Literal, bound: set[Var], own_scan: Block | None) -> Filter:
        predicate = self._vocabulary[literal.signature]
        if own_scan is not None:
            return self._row_lacks(literal, predicate, bound, own_scan)
        inner = self._scan([literal], Counter())
        timing = list(self._cut_off([literal], inner))
        outer = [v for v in inner.scope if v in bound or v is WORLD]
        of_example = {v for cut in timing for v in cut.needs if v not in inner.scope}

        def condition(scope: Scope) -> Node:
            inner.conditions += [expressions.equal(inner.scope[v], scope[v]) for v in outer]
            inner.scope.update({variable: scope[variable] for variable in of_example})
            for cut in timing:
                cut.apply(inner)
            return exp.Not(this=exp.Exists(this=inner.select({"found": sql.value(1)})))

        return _test(frozenset([*outer, *of_example]), condition)

    def _row_lacks(
        self, literal: Literal, predicate: Predicate, bound: set[Var], scan: Block
    ) -> Filter:
        """A negated literal about a row that is scanned anyway needs no second scan."""
        if predicate.form == "row":
            return _test(frozenset(), lambda _: sql.value(False))
        alias, term = scan.source.alias, literal.args[1]
        held = Var(f"_{alias}_{predicate.name}")
        scan.scope[held] = _cells(predicate.arguments[1], alias)
        is_free = isinstance(term, Var) and term not in bound
        needs = _needs((held,) if is_free else (held, term))

        def lacks(scope: Scope) -> Node:
            if is_free:
                return exp.or_(*(sql.is_null(cell.node()) for cell in scope[held]), copy=False)
            return expressions.holds(Literal("=", (held, term), negated=True), scope)

        if self._moment_filter is None or predicate.known_at is None:
            return _test(needs, lacks)
        times, is_known = _is_past(predicate, predicate.known_at, scan)
        return _test(
            needs | times,
            lambda scope: exp.Or(this=lacks(scope), expression=expressions.fails(is_known(scope))),
        )


def _is_past(
    predicate: Predicate, column: str, scan: Block
) -> tuple[frozenset[Var], Callable[[Scope], Node]]:
    """The test that a scanned column lies before the example's moment, and what it needs."""
    alias = scan.source.alias
    date = Var(f"_{alias}_date" if column == predicate.dated_by else f"_{alias}_when_{column}")
    scan.scope[date] = (Cell("timestamp", alias, column),)
    how = dict(predicate.reading).get(column, "")
    is_day_as_text = origin(predicate.table, column, how)[2].startswith("date:")

    def is_past(scope: Scope) -> Node:
        # Both are dates or both are numbers, such as seasons: the task has seen to that.
        ((dated,), (moment,)) = scope[date], scope[AS_OF]
        own, limit = dated.node(), moment.node()
        if moment.data_type == "timestamp" and column in predicate.whole_days:
            limit = sql.cast(limit, "DATE")
        elif moment.data_type == "timestamp" and is_day_as_text:
            # SQLite compares texts, and would put a day before its own midnight.
            own = sql.cast(own, "TIMESTAMP")
        return exp.LT(this=own, expression=limit)

    return frozenset({date, AS_OF}), is_past


def _cells(argument: Argument, alias: str) -> tuple[Cell, ...]:
    pairs = zip(argument.data_types, argument.columns, strict=True)
    return tuple([Cell(data_type, alias, name) for data_type, name in pairs])


def _readings(predicates: Sequence[Predicate]) -> dict[str, str]:
    return {name: how for predicate in predicates for name, how in predicate.reading}


def scan_source(predicates: Sequence[Predicate], alias: str) -> Node:
    """What stands in FROM for one scan: the table, converted and made a set where it must be."""
    first = predicates[0]
    conversions = _readings(predicates)
    if not conversions and not first.has_repeats:
        return sql.table(first.table, alias)
    names = [name for p in predicates for argument in p.arguments for name in argument.columns]
    names += [first.world] if first.world else []
    names += [name for predicate in predicates for name in predicate.dating_columns]
    rows = read_table(first.table, {name: (name, conversions.get(name, "")) for name in names})
    rows.set("distinct", exp.Distinct() if first.has_repeats else None)
    return sql.subquery(rows, alias)


def computed_key(number: int) -> Var:
    """A variable that two sides of a join each work out, by `is`."""
    return Var(f"_key{number}")


def is_computed_key(term: Term) -> bool:
    return isinstance(term, Var) and term.name.startswith("_key")


def _with_days_as_keys(body: Iterable[Literal]) -> Iterator[Literal]:
    """That a date is the moment, or on its day, is a join and no test of every pair."""
    for number, literal in enumerate(body):
        key = computed_key(-1 - number)  # Those from 0 up are the windows'.
        match literal:
            case Literal("=", (Expr("days", (datetime.date(), Var())) as day, today), False) if (
                mentions_moment(today) and not any(term_variables(today))
            ):
                yield from (Literal("is", (key, day)), Literal("is", (key, today)))
            case Literal("=", (Var() as date, now), False) if now == MOMENT:
                yield from (Literal("is", (key, date)), Literal("is", (key, now)), literal)
            case _:
                yield literal


def _keying(key: Var, value: Term) -> Filter:
    def assign(block: Block) -> None:
        (cell,), size = expressions.cells(value, block.scope), block.size
        if key in block.scope:
            block.conditions.append(expressions.equal(block.scope[key], (cell,)))
            return
        block.scope[key] = (cell,)
        if not isinstance(value, Expr) or value.op == "days":  # It parts rows as its date does.
            dates = frozenset(term_variables(value))
            block.size = Size(
                size.rows,
                lambda known: size.fan_out((known - {key}) | dates if key in known else known),
                size.largest_table,
            )

    return Filter(_needs((value,)), assign)


def _holding(literal: Literal) -> Callable[[Scope], Node]:
    return lambda scope: expressions.holds(literal, scope)


def _assignment(literal: Literal, bound: set[Var]) -> tuple[Var, Term] | None:
    if literal.negated or literal.predicate not in ("is", "=") or len(literal.args) != 2:
        return None
    left, right = literal.args
    sides = [(left, right)] if literal.predicate == "is" else [(left, right), (right, left)]
    for variable, value in sides:
        is_known = set(term_variables(value)) <= bound
        if is_known and isinstance(variable, Var) and variable not in bound:
            return variable, value
    return None


def _assigning(operator: str, variable: Var, value: Term) -> Filter:
    def assign(block: Block) -> None:
        if operator == "is":
            block.scope[variable] = (expressions.number(value, block.scope),)
        else:
            block.scope[variable] = expressions.cells(value, block.scope)
        if isinstance(value, Var | Expr):
            block.conditions += [sql.not_null(cell.node()) for cell in block.scope[variable]]

    return Filter(_needs((value,)), assign)
