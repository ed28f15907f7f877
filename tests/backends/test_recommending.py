"""A recommender gives the same lists on every engine, live and exported."""

from contextlib import closing, contextmanager
from dataclasses import replace

import pytest

import relearn
from relearn.boost.links.learner import frame_of
from relearn.boost.links.proposals import first_limits, proposed_measures
from relearn.models.factors import Factor, Level, Summary
from relearn.models.links.recommender import RecommenderModel
from relearn.models.rules import Rule
from tests.backends.conftest import ON_CLICKHOUSE, ON_MYSQL, engine_named
from tests.boost.links.test_graphs import random_triples, rows_of, with_every_pattern
from tests.engine.links.shops import LIST, frames, shop
from tests.engine.links.test_pairs import check_every_kind

TYPES = {"town": "TEXT", "price": "FLOAT8", "bought_at": "TIMESTAMP"}
AS_OF = "2024-03-20"
TABLES = shop(customers=24, products=20, each=12)


@pytest.fixture(scope="module")
def expected():
    """Each kind of target's model, with every measure a factor, and its lists from data frames."""
    found = []
    with relearn.connect(frames(TABLES)) as db:
        for task, asked in ((db.task("purchases"), {}), (db.task(**LIST), {"as_of": AS_OF})):
            model = with_every_measure(task)
            found.append((model, asked, model.predict(db, top=3, **asked)))
    return found


def with_every_measure(task):
    measures = proposed_measures(task)
    rules = [Rule(m.kind, m.kind, (-1) ** n / (n + 10)) for n, m in enumerate(measures)]
    level = Level("some", 0, (0, 0), 1, None, slope=(0, 20))
    factors = [
        Factor("", 1, (n,), "slopes", (replace(level, rule=n),)) for n in range(1, len(rules) + 1)
    ]
    limits, summary = (
        replace(first_limits(task), per_entity=6, per_item=6, neighbours=4, candidates=4),
        Summary("", (0.1,)),
    )
    return RecommenderModel(
        frame_of(task, measures, limits), rules, 0.0, factors, measures, limits, summary
    )


def engine_with(tables, name, request):
    engine = engine_named(name, request)
    for table, rows in tables.items():
        columns = {column: TYPES.get(column, "INT") for column in rows[0]}
        engine.create(table, columns, [row.values() for row in rows])
    return engine


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sqlite", "postgres"])
def test_every_kind_equals_its_definition_on_every_engine(name, request):
    @contextmanager
    def connect(tables):
        engine = engine_with(tables, name, request)
        with closing(engine.source), relearn.connect(engine.source) as db:
            yield db

    check_every_kind(connect)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["duckdb", "sqlite", "postgres"])
def test_every_measure_is_the_same_on_every_engine(name, expected, request):
    engine = engine_with(TABLES, name, request)
    with relearn.connect(engine.source) as db:
        for model, asked, table in expected:
            wanted = chances(zip(*table.to_pydict().values(), strict=True))
            live = model.predict(db, top=3, **asked).to_pydict().values()
            assert chances(zip(*live, strict=True)) == pytest.approx(wanted)
            exported = engine.run(model.to_sql(name, top=3, data=db, **asked))
            assert chances(exported) == pytest.approx(wanted)
    engine.source.close()


@pytest.mark.parametrize("name", [ON_CLICKHOUSE, ON_MYSQL])
def test_and_where_it_is_only_exported(name, expected, request):
    engine = engine_with(TABLES, name, request)
    # ClickHouse takes most of a minute to plan the second, which has every measure over time.
    for model, asked, table in expected[: 1 if name == "clickhouse" else None]:
        wanted = chances(zip(*table.to_pydict().values(), strict=True))
        assert chances(engine.run(model.to_sql(name, top=3, **asked))) == pytest.approx(wanted)


def chances(rows):
    return {(row[0], row[-2]): row[-1] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["duckdb", "sqlite", "postgres", ON_CLICKHOUSE, ON_MYSQL])
def test_every_pattern_of_a_graph_is_the_same_on_every_engine(name, request):
    engine = engine_with({}, name, request)
    home = engine_with({}, "duckdb", request) if name in ("clickhouse", "mysql") else engine
    for each in {engine.dialect: engine, home.dialect: home}.values():
        each.create("edge", dict.fromkeys(("src", "rel", "dst"), "TEXT"), random_triples(0))
    with closing(home.source), relearn.connect(home.source, triples="edge") as db:
        model = with_every_pattern(db.task())
        predicted = rows_of(model.predict(db, top=3, new=True))
        exported = engine.run(model.to_sql(name, top=3, new=True))
    found, wanted = ({tuple(row[:3]): row[3] for row in rows} for rows in (exported, predicted))
    assert found == pytest.approx(wanted) and len(wanted) == 27
