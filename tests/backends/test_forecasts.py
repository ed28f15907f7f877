"""A forecast has the same examples, and the same scores, on every engine."""

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

import relearn
from relearn.backends.base import TableName
from relearn.models.noisy_or import NoisyOrModel
from relearn.sources.databases import Access, open_database
from tests.backends.servers import PASSWORD
from tests.learning.test_future_changes_nothing import BODIES, MOMENT, clause
from tests.task.random_shop import random_shop

pytestmark = pytest.mark.slow

QUESTIONS = [
    {
        "target": "mean(orders.total where status <> 'void') > 15",
        "horizon": "1mo",
        "where": "any(orders where shipped_on is null, 1mo) and count(tickets) > 0",
    },
    {
        "target": "last(order_lines.quantity)",
        "horizon": "500h",
        "assuming": "distinct(orders.status) > 0",
    },
    {
        "target": "sum(order_lines.quantity * product_id / 4)",
        "horizon": "4w",
        "where": "signup_date < as_of - interval 30 day and max(orders.shipped_on) < as_of",
    },
]


def load(source):
    shop = random_shop(1, 25, "hour")
    backend = open_database(source, Access())
    with backend.transaction():
        for name, frame in shop.items():
            table = pa.Table.from_pandas(frame, preserve_index=False)
            backend.write_table(TableName(name), table)
    return source


@pytest.fixture(scope="module")
def reference():
    with relearn.connect(load(duckdb.connect())) as db:
        yield db


def check(db, run, reference):
    for question in QUESTIONS:
        task, expected = (each.task(**question, entity="customers") for each in (db, reference))
        assert db.examples(task).to_pylist() == reference.examples(expected).to_pylist()
    task = db.task(**QUESTIONS[0], entity="customers")
    model = NoisyOrModel.of(task, [clause(task.target.head, b) for b in BODIES[:6]], [0.01] * 6)
    scores = model.predict(reference, as_of=MOMENT)["probability"].to_pylist()
    assert len(set(scores)) > 3
    assert model.predict(db, as_of=MOMENT)["probability"].to_pylist() == pytest.approx(scores)
    rows = sorted(map(tuple, run(model.to_sql(db.dialect, as_of=MOMENT))))
    assert [score for *_, score in rows] == pytest.approx(scores)
    assert not run(model.to_sql(db.dialect)), "Nobody has ordered in the month before today."
    assert model.predict(db)["as_of"][0].as_py() == pd.Timestamp("2024-05-30").date()


def test_on_postgres_with_only_the_right_to_select(postgres, reference):
    database = postgres.new_database()
    role = f"reader_{database}"
    with postgres.connect(database) as owner:
        load(owner).execute(f"""CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}';
            REVOKE TEMPORARY ON DATABASE {database} FROM PUBLIC;
            GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}""")
    with pytest.importorskip("psycopg").connect(postgres.url(database, role)) as reader:
        reader.read_only = True
        with relearn.connect(reader) as db:
            check(db, lambda text: reader.execute(text).fetchall(), reference)


@pytest.mark.xdist_group("spark")
def test_on_spark(spark, reference):
    spark.sql("CREATE DATABASE IF NOT EXISTS forecasts")
    session = spark.newSession()
    session.catalog.setCurrentDatabase("forecasts")
    session.conf.set("spark.sql.session.timeZone", "UTC")
    with relearn.connect(load(session)) as db:
        check(db, lambda text: session.sql(text).collect(), reference)
