"""SQL and Python give values, comparisons and arithmetic one meaning."""

import datetime
import itertools
import random
import sqlite3

import duckdb
import pytest

import relearn
from relearn.backends import sql
from relearn.engine import expressions
from relearn.engine.dialects import render
from relearn.logic.arithmetic import FUNCTIONS, evaluator
from relearn.logic.clauses import COMPARISONS, STANDARD_ORDER, Literal
from relearn.logic.terms import Expr, Var
from relearn.logic.values import as_number, compare, number_in, number_printed_as, plain

X, Y = Var("X"), Var("Y")
TEXTS = ["5", "5.0", " 7 ", "1e3", "-.5", "+2", "abc", "", "nan", "inf", "1_0", "0x10", "1e999"]
COLUMNS = {
    ("integer", "BIGINT"): [-7, 0, 1, 2, 5],
    ("real", "DOUBLE"): [-2.5, 0.0, 0.5, 5.0],
    ("text", "TEXT"): [*TEXTS, "true", "2024-02-29"],
    ("boolean", "BOOLEAN"): [True, False],
    ("date", "DATE"): [datetime.date(2024, 2, 29), datetime.date(2023, 1, 1)],
    ("timestamp", "TIMESTAMP"): [datetime.datetime(2024, 2, 29), datetime.datetime(2024, 2, 29, 9)],
}
NUMERIC = list(COLUMNS)[:4]


@pytest.fixture(scope="module")
def database():
    with duckdb.connect(config={"threads": 1}) as connection:
        yield connection


def in_sql(database, left, right, build):
    """Each pair of values, NULL included, with what the trees that `build` makes give for it."""
    scope = {v: (expressions.Cell(kind[0], "t", v.name),) for v, kind in ((X, left), (Y, right))}
    pairs = list(itertools.product([*COLUMNS[left], None], [*COLUMNS[right], None]))
    columns = ", ".join(tree.sql("duckdb") for tree in build(scope))
    source = f"SELECT unnest(?::{left[1]}[]) X, unnest(?::{right[1]}[]) Y"
    rows = database.execute(f"SELECT {columns} FROM ({source}) t", list(zip(*pairs, strict=True)))
    return zip([tuple(map(plain, pair)) for pair in pairs], rows.fetchall(), strict=True)


@pytest.mark.parametrize(("left", "right"), list(itertools.product(COLUMNS, repeat=2)), ids=str)
def test_two_columns_compare_alike(database, left, right):
    tests = [Literal(name, (X, Y)) for name in sorted(COMPARISONS | STANDARD_ORDER)]
    found = in_sql(database, left, right, lambda s: [expressions.holds(t, s) for t in tests])
    for pair, row in found:
        assert list(map(bool, row)) == [compare(test.predicate, *pair) for test in tests], pair


@pytest.mark.parametrize("kind", COLUMNS, ids=str)
def test_a_column_compares_alike_with_written_constants(database, kind):
    constants = [5, 0.5, "5", "abc", "true", "2024-02-29", "2024-02-29 08:00:00"]
    names = sorted(COMPARISONS | STANDARD_ORDER)
    tests = [Literal(name, (X, constant)) for name in names for constant in constants]
    found = in_sql(database, kind, NUMERIC[3], lambda s: [expressions.holds(t, s) for t in tests])
    for (value, _), row in found:
        for (name, (_, constant), _), result in zip(tests, row, strict=True):
            expected = compare(name, value, constant, has_written_name=isinstance(constant, str))
            assert bool(result) == expected, (value, name, constant)


def random_term(rng, depth):
    if not depth:
        return rng.choice([X, Y, X, Y, 0, 2, -3, 0.5])
    name, arity = rng.choice([key for key in FUNCTIONS if key[0] not in ("exp", "**")])
    return Expr(name, tuple(random_term(rng, rng.randrange(depth)) for _ in range(arity)))


@pytest.mark.parametrize(("left", "right"), list(itertools.product(NUMERIC, repeat=2)), ids=str)
def test_arithmetic_gives_the_same_numbers(database, left, right):
    rng = random.Random(str((left, right)))
    terms = [Expr(name, (X, Y)[:arity]) for name, arity in FUNCTIONS]
    terms += [random_term(rng, 3) for _ in range(12)]
    functions = [evaluator(term, {X: 0, Y: 1}) for term in terms]
    found = in_sql(database, left, right, lambda s: [expressions.number(t, s).tree for t in terms])
    for pair, row in found:
        for term, function, result in zip(terms, functions, row, strict=True):
            try:
                assert result == pytest.approx(function(pair)), (term, pair)
            except OverflowError:
                assert abs(result) > 1e300


def test_sqlite_reads_the_same_texts_as_numbers():
    cell = expressions.as_number(expressions.Cell("text", "t", "x"))
    query = render(sql.select({"n": cell.node()}), "sqlite") + " FROM t"
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE t (x TEXT)")
    texts = [text for text in TEXTS if text != "1e999"]
    connection.executemany("INSERT INTO t VALUES (?)", [(text,) for text in texts])
    assert [number for (number,) in connection.execute(query)] == list(map(as_number, texts))
    connection.close()


def test_only_a_numbers_own_spelling_turns_back_into_it():
    assert [number_in(text) for text in ("007", "1.10", "１２")] == [7, 1.1, None]
    assert [number_printed_as(text) for text in ("007", "1.10", "1e-05")] == [None, None, 1e-5]


@pytest.mark.parametrize(
    ("test", "passing"), [("V > 3", {1, 3}), ("8/V > 1", {1}), ("\\+ V > 3", {2, 4})]
)
def test_a_test_means_the_same_through_another_predicate(tmp_path, test, passing):
    with duckdb.connect(tmp_path / "t.duckdb") as connection:
        connection.execute("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)")
        connection.execute("INSERT INTO t VALUES (1,'5'), (2,'abc'), (3,'1e3'), (4,'0')")
    for body in ("t_v(X,V)", "m(X,V)"):
        program = f"m(X,V) :- t_v(X,V). a(X):0.5 :- {body}, {test}."
        found = relearn.infer(program, query="a(X)", data=tmp_path / "t.duckdb")
        assert dict(found) == {f"a({key})": 0.5 for key in passing}
