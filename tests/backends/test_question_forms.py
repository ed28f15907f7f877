"""Each form of question has the same examples, and the same scores, on every engine."""

import sqlite3

import duckdb
import pyarrow as pa
import pytest

import relearn
from relearn.backends.base import TableName
from relearn.sources.databases import Access, open_database
from tests.backends.servers import PASSWORD
from tests.task.chain import FORMS, MOMENT, chain, same_scores

pytestmark = pytest.mark.slow


def load(source):
    backend = open_database(source, Access())
    with backend.transaction():
        for name, frame in chain().items():
            backend.write_table(TableName(name), pa.Table.from_pandas(frame, preserve_index=False))
    return source


@pytest.fixture(scope="module")
def expected():
    found = {}
    with relearn.connect(load(duckdb.connect())) as db:
        for form, question in FORMS.items():
            model = db.learn(task := db.task(**question), relearn.Boost(max_factors=2))
            asked = {"as_of": MOMENT} if task.target.forecast else {}
            asked |= {"interval": 0.8} if task.target.kind == "numeric" else {}
            found[form] = db.examples(task), model, asked, model.predict(db, **asked)
    return found


def rows_of(table):
    return zip(*(column.to_pylist() for column in table.columns), strict=True)


def check(db, run, expected):
    for form, (examples, model, asked, scores) in expected.items():
        assert same_scores(rows_of(db.examples(db.task(**FORMS[form]))), examples), form
        assert same_scores(rows_of(model.predict(db, **asked)), scores), form
        assert same_scores(run(model.to_sql(db.dialect, data=db, **asked)), scores), form


def test_on_sqlite(expected):
    connection = load(sqlite3.connect(":memory:"))
    with relearn.connect(connection) as db:
        check(db, connection.execute, expected)


def test_on_postgres_with_only_the_right_to_select(postgres, expected):
    database = postgres.new_database()
    role = f"reader_{database}"
    with postgres.connect(database) as owner:
        load(owner).execute(f"""CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}';
            REVOKE TEMPORARY ON DATABASE {database} FROM PUBLIC;
            GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}""")
    with pytest.importorskip("psycopg").connect(postgres.url(database, role)) as reader:
        reader.read_only = True
        with relearn.connect(reader) as db:
            check(db, lambda text: reader.execute(text).fetchall(), expected)


@pytest.mark.xdist_group("spark")
def test_on_spark(spark, expected):
    spark.sql("CREATE DATABASE IF NOT EXISTS question_forms")
    session = spark.newSession()
    session.catalog.setCurrentDatabase("question_forms")
    session.conf.set("spark.sql.session.timeZone", "UTC")
    with relearn.connect(load(session)) as db:
        check(db, lambda text: session.sql(text).collect(), expected)
