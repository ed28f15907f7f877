"""One answer on every engine and path, whatever the types, spellings and settings.

The paths are learning, `predict`, `--into` and exported SQL. BigQuery and ClickHouse have only
the last, and MySQL has no `--into`.
"""

import datetime
import json
import random
import re
import subprocess
from pathlib import Path

import pytest
import sqlglot
from sqlglot import exp

import relearn
from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.catalog.dates.usual import date_spellings
from relearn.catalog.reading import converted, labelling
from relearn.engine.dialects import render
from relearn.sources.databases import Access, open_database
from tests.backends import engines
from tests.backends.conftest import ON_CLICKHOUSE, ON_MYSQL, engine_named, started

slow = pytest.mark.slow
ON_SPARK = pytest.param("spark", marks=[slow, pytest.mark.xdist_group("spark")])
ON_BIGQUERY = pytest.param("bigquery", marks=[slow, pytest.mark.xdist_group("bigquery")])


@pytest.fixture(
    scope="module",
    params=[
        "duckdb",
        "sqlite",
        pytest.param("postgres", marks=slow),
        ON_SPARK,
        ON_BIGQUERY,
        ON_CLICKHOUSE,
        ON_MYSQL,
    ],
)
def engine(request):
    made = engine_named(request.param, request)
    load_helpdesk(made)
    yield made
    if request.param == "postgres":
        made.source.close()


ONLY_EXPORTED = ("bigquery", "clickhouse")
PM = "timestamp:%m/%d/%Y %I:%M %p"
READINGS = {
    PM: {
        "3/25/2024 1:05 PM": "2024-03-25 13:05:00",
        "03/25/2024 12:05 am": "2024-03-25 00:05:00",
        "03/25/2024 12:05 PM": "2024-03-25 12:05:00",
        "03/10/2024 02:30 AM": "2024-03-10 02:30:00",  # No clock in New York showed this.
        "02/30/2024 01:00 PM": None,
        "03/25/2024 13:05 PM": None,
        "03/25/2024": None,
        " n/a ": None,
    },
    "timestamp:%Y-%m-%d %H:%M:%S UTC": {"2024-03-25 13:05:07 UTC": "2024-03-25 13:05:07"},
    "timestamp:%Y-%m-%d %H:%M:%S %z": {
        "2024-03-25 13:05:07 +0200": "2024-03-25 11:05:07",
        "2024-03-25 23:05:07 -03:30": "2024-03-26 02:35:07",
        "2024-03-25 13:05:07 +02": "2024-03-25 11:05:07",
    },
    "timestamp:%d/%m/%Y %H:%M:%S.%f": {"25/03/2024 13:05:07.25": "2024-03-25 13:05:07.250000"},
    "timestamp:%d-%b-%yT%H:%M": {"5-MAR-68T09:30": "1968-03-05 09:30:00"},
    "timestamp:%d-%b-%y %I.%M.%S.%f %p": {"05-MAR-24 01.05.07.000000 PM": "2024-03-05 13:05:07"},
    "timestamp:%a, %d %b %Y %H:%M:%S %z": {"Tue, 5 Mar 2024 13:05:07 +0100": "2024-03-05 12:05:07"},
    "timestamp:iso": {
        "2024-03-10T02:30:00": "2024-03-10 02:30:00",
        "2024-03-25": "2024-03-25 00:00:00",
        "2024-02-30 10:00:00": None,
        "now": None,
    },
    "timestamp:iso|iso-zone": {
        "2024-03-25T13:05:07+02:00": "2024-03-25 11:05:07",
        "2024-03-25T13:05:07Z": "2024-03-25 13:05:07",
        "2024-03-25 13:05:07": "2024-03-25 13:05:07",
    },
    "timestamp:%Y-%m-%d %H:%M Europe/Paris@Europe/Paris": {
        "2024-07-01 12:00 Europe/Paris": "2024-07-01 10:00:00",
        "2024-03-31 01:30 Europe/Paris": "2024-03-31 00:30:00",
        "2024-03-31 03:30 Europe/Paris": "2024-03-31 01:30:00",
    },
    "timestamp:epoch": {"1711371907": "2024-03-25 13:05:07"},
    "date:serial": {"45376": "2024-03-25 00:00:00"},
    "date:iso": {"2024-02-29": "2024-02-29 00:00:00", "2023-02-29": None, "12": None},
    "date:%d/%m/%Y": {"31/01/2024": "2024-01-31 00:00:00", "31/04/2024": None, "1/1/2024 x": None},
    "date:%d/%m/%y": {"01/02/39": "2039-02-01 00:00:00", "01/02/40": "1940-02-01 00:00:00"},
    "date:%B %d, %Y": {"September 5, 2024": "2024-09-05 00:00:00", "Smarch 5, 2024": None},
    "date:%y%m%d": {"960229": "1996-02-29 00:00:00", "970229": None},
    "real": {" 1.5e2": 150, "-.5": -0.5, "12.5 EUR": None, "1_0": None, "inf": None, "1d": None},
    "integer": {
        "007": 7,
        "7.0": 7,
        "2.5": 3,
        "9007199254740993": 2**53 + 1,
        "x": None,
        "1e30": None,
    },
    labelling(["Gold", "Été"], ["NA"]): {
        " GOLD\t": "Gold",
        "ÉTÉ\u00a0": "Été",
        "été": "Été",
        "NA": None,
        "Other ": "Other",
    },
}


def test_text_is_read_alike(engine):
    cases = [(how, *case) for how, texts in READINGS.items() for case in texts.items()]
    rows = [
        (number, list(READINGS).index(how), text) for number, (how, text, _) in enumerate(cases)
    ]
    engine.create("texts", {"n": "INT", "kind": "INT", "t": "TEXT"}, rows)

    def query(kinds):
        parts = []
        for kind, how in enumerate(READINGS):
            if how.startswith(kinds):
                value = converted(sql.column("t"), how)
                value = sql.cast(sql.cast(value, "TIMESTAMP"), "TEXT") if "date" in kinds else value
                outputs = {"n": sql.column("n"), "v": value}
                own = [sql.column("kind").eq(kind)]
                parts.append(sql.select(outputs, sql.table(TableName("texts")), where=own))
        return sql.union_all(parts)

    def by_backend(tree):
        backend = open_database(engine.source, Access())
        backend.tables()
        return [row.values() for row in backend.query(tree).to_pylist()]

    ways = [lambda tree: engine.run(render(tree, engine.dialect))]
    ways += [by_backend] * (engine.dialect not in ("sqlite", "mysql", *ONLY_EXPORTED))
    for way in ways:
        found = {}
        for kinds in (("date", "timestamp"), ("real",), ("integer",), ("labels",)):
            for number, value in way(query(kinds)):
                is_time = "date" in kinds and value
                found[cases[number][:2]] = (
                    str(datetime.datetime.fromisoformat(value)) if is_time else value
                )
        assert found == {(how, text): expected for how, text, expected in cases}


def test_the_catalog_finds_the_formats_that_are_tried_above():
    assert date_spellings(["3/25/2024 1:05 PM"])[0].reading == PM


def load_helpdesk(engine):
    """A customer leaves after a refund, or on the gold plan, or having spent much."""
    rng = random.Random(5)
    start = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    zone = datetime.timezone(datetime.timedelta(hours=2))
    customers, tickets = [], []
    for number in range(120):
        email, plan = f"User{number}@x.org", rng.choice(["gold", "gold", "GOLD", *["basic"] * 9])
        renews = start + datetime.timedelta(days=90 + number % 30, hours=rng.randrange(24))
        seen = renews + datetime.timedelta(hours=rng.choice([-9, -2, 2, 9]))
        refunded = False
        for _ in range(rng.randint(1, 4)):
            kind = rng.choice(["refund", "refund", "Refund", *["question"] * 9])
            # Many lie within hours of the renewal, where a wrong zone would move them across it.
            opened = renews + datetime.timedelta(
                hours=rng.choice([-3, -1, 1, -rng.randrange(2000)])
            )
            spelled = rng.choice([email, email.upper(), email.lower()])
            tickets.append((len(tickets), spelled, kind, opened.astimezone(zone).isoformat()))
            refunded |= kind != "question" and opened < renews
        if number % 6 == 0:  # Regulars, who give a forecast something to find.
            days = (start + datetime.timedelta(days=day) for day in range(number % 11, 120, 11))
            tickets += [
                (len(tickets) + k, email, "question", d.isoformat()) for k, d in enumerate(days)
            ]
        spend = rng.randrange(2000) / 10
        left = refunded or plan != "basic" or spend > 170
        spend_text = "5 EUR" if number == 7 else str(spend)
        last_seen = seen.strftime("%m/%d/%Y %I:%M %p")
        customers.append((email, plan, spend_text, last_seen, renews, int(left)))
    engine.create(
        "customer",
        {"email": "caseless", "plan": "caseless", "spend": "TEXT", "seen": "TEXT"}
        | {"renews": "zoned", "churned": "INT"},
        customers,
    )
    columns = {"ticket_id": "INT", "email": "caseless", "kind": "caseless", "opened": "TEXT"}
    engine.create("ticket", columns, tickets)


def learn(db):
    return db.learn(db.task("customer.churned", time="customer.renews"), relearn.Boost(max_rules=8))


def forecast(db):
    task = db.task(
        "any(ticket)", entity="customer", horizon="14d", every="14d", where="count(ticket, 60d) > 0"
    )
    return db.learn(task, relearn.Boost(max_rules=6))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Each model with its rows on a DuckDB whose settings are ordinary."""
    engine = engines.plain_duckdb()
    load_helpdesk(engine)
    with relearn.connect(engine.source) as db:
        program = tmp_path_factory.mktemp("program") / "rules.pl"
        program.write_text(RULES)
        written = db.load_program(program, "customer.churned", time="customer.renews")
        model, ahead = learn(db), forecast(db)
        assert written.evaluate(db).auc_roc == 1
        assert model.factors
        return {
            "written": (written, rows_of(written.predict(db, reasons=2))),
            "column": (model, rows_of(model.predict(db, reasons=2))),
            "forecast": (ahead, rows_of(ahead.predict(db, as_of=AS_OF, reasons=2))),
        }


RULES = """
customer_churned(C):0.9 :- ticket_email(T, C), ticket_kind(T, refund).
customer_churned(C):0.8 :- customer_plan(C, gold).
customer_churned(C):0.7 :- customer_spend(C, S), S > 170.
customer_churned(C):0.1 :- customer_seen(C, S), customer_renews(C, R), S > R.
"""
AS_OF = "2024-04-01 06:00:00"


def rows_of(table):
    return by_key(row.values() for row in table.to_pylist())


def by_key(rows):
    """Without a forecast's moment, whose type is each engine's own."""
    return {
        key: (round(score, 8), *reasons) for key, *_, score, a, b in rows for reasons in [(a, b)]
    }


@slow
@pytest.mark.parametrize("kind", ["written", "column", "forecast"])
def test_every_path_gives_the_same_scores_and_reasons(engine, reference, kind):
    model, expected = reference[kind]
    asked = {"reasons": 2, "as_of": AS_OF if kind == "forecast" else None}
    assert kind != "written" or any(second for _, _, second in expected.values())
    if engine.dialect != "sqlite":  # Its times are text, which only the source can tell the model.
        assert by_key(engine.run(model.to_sql(engine.dialect, **asked))) == expected
    if kind == "forecast" and engine.dialect != "sqlite":
        assert engine.run(model.to_sql(engine.dialect)) == []  # Nobody has a ticket lately.
    if engine.dialect in ONLY_EXPORTED or (engine.dialect == "spark" and kind != "written"):
        return
    with relearn.connect(engine.source) as db:
        task = db.to_score(model, as_of=asked["as_of"])
        assert rows_of(model.predict(task, reasons=2)) == expected
        assert by_key(engine.run(model.to_sql(engine.dialect, data=task, **asked))) == expected
        if engine.dialect == "mysql":
            engine.run(f"CREATE TABLE risk_{kind} AS {model.to_sql('mysql', data=task, **asked)}")
        else:
            db.predict_into(f"risk_{kind}", model, **asked)
    assert by_key(engine.run(f"SELECT * FROM risk_{kind}")) == expected
    if engine.dialect == "mysql":  # relearn did not make it, and so would take it for data.
        engine.run(f"DROP TABLE risk_{kind}")


@slow
def test_learning_finds_the_same_model(engine, reference):
    if engine.dialect in (*ONLY_EXPORTED, "spark"):  # Spark's learning is compared on the shop.
        pytest.skip("no learning here")
    with relearn.connect(engine.source) as db:
        model = learn(db)
    assert by_key(engine.run(model.to_sql(engine.dialect, reasons=2))) == reference["column"][1]


@slow
@pytest.mark.parametrize("kind", ["written", "forecast"])
def test_snowflake_sql_names_ordinary_tables(reference, kind):
    """No Snowflake runs here. sqlglot's model of it must resolve every name."""
    from sqlglot.optimizer.qualify import qualify

    text = reference[kind][0].to_sql("snowflake", reasons=2)
    schema = {
        "customer": dict.fromkeys(["email", "plan", "spend", "seen", "renews", "churned"], "TEXT"),
        "ticket": dict.fromkeys(["ticket_id", "email", "kind", "opened"], "TEXT"),
    }
    tree = qualify(sqlglot.parse_one(text, "snowflake"), schema=schema, dialect="snowflake")
    assert all(name.name == name.name.upper() for name in tree.find_all(exp.Identifier))
    assert "TRY_CAST" in text
    assert not re.search(r"\(\?|AS TIMESTAMP\)|\* INTERVAL", text)


@slow
def test_snowflake_sql_runs_on_an_imitation(reference):
    """fakesnow has sqlglot turn the SQL into DuckDB's, so it knows little of Snowflake itself."""
    python = started(engines.fakesnow_python)
    statements = []
    load_helpdesk(engines.Engine("snowflake", None, statements.append))
    for kind, (model, _) in reference.items():
        as_of = AS_OF if kind == "forecast" else None
        statements.append(model.to_sql("snowflake", reasons=2, as_of=as_of))
    runner = [python, "-P", Path(__file__).with_name("fakesnow_runner.py")]
    asked = "\n".join(map(json.dumps, statements))
    done = subprocess.run(runner, input=asked, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr[-2000:]
    answers = done.stdout.splitlines()[-len(reference) :]
    assert [by_key(json.loads(rows)) for rows in answers] == [
        rows for _, rows in reference.values()
    ]
