"""Models that version 2 wrote, of every kind of measurement, score and read as they did.

Each `NAME.json` has a `NAME.expected.json`: what that release printed, explained, and predicted
for the first 40 customers. Most of their factors were picked to cover a kind, and not to predict.
"""

import json
import sqlite3
from pathlib import Path

import duckdb
import pytest

import relearn
from tests.engine.in_sqlite import stored

FIXTURES = Path(__file__).parents[2] / "fixtures"
SHOP = FIXTURES / "models" / "version_2" / "shop"
MODELS = SHOP.with_name("shop_models")
NAMES = sorted(path.name.split(".")[0] for path in MODELS.glob("*.expected.json"))
STORED = ["classes", "forecast", "friends"]


def frozen(name):
    record = json.loads((MODELS / f"{name}.expected.json").read_text(encoding="utf-8"))
    return relearn.load_model(MODELS / f"{name}.json"), record


def assert_rows(rows, record):
    """Engines spell a moment in their own ways, so only its day is compared."""

    def cells(rows):
        plain = [
            [str(v)[:10] if c == "as_of" else v for c, v in zip(record["columns"], r, strict=True)]
            for r in map(list, rows)
            if r[0] <= 40
        ]
        plain.sort(key=lambda row: [str(v) for v in row[:3] if not isinstance(v, float)])
        return [cell for row in plain for cell in row]

    assert cells(rows) == pytest.approx(cells(record["rows"]), abs=1e-6)


def assert_predicts(model, db, record):
    found = model.predict(db, **record["options"])
    assert found.column_names == record["columns"]
    assert_rows([row.values() for row in found.to_pylist()], record)


@pytest.fixture(scope="module")
def db():
    with relearn.connect(SHOP) as opened:
        yield opened


@pytest.fixture(scope="module")
def engines():
    duck, lite = duckdb.connect(), sqlite3.connect(":memory:")
    for path in SHOP.glob("*.csv"):
        types = "auto_type_candidates = ['BIGINT', 'DOUBLE', 'DATE', 'TIMESTAMP', 'VARCHAR']"
        duck.execute(f"CREATE TABLE {path.stem} AS FROM read_csv(?, {types})", [str(path)])
        stored(lite, path.stem, duck.table(path.stem).to_arrow_table())
    yield {"duckdb": duck, "sqlite": lite}
    duck.close()
    lite.close()


@pytest.mark.parametrize("name", NAMES)
def test_it_predicts_with_the_same_reasons(name, db):
    model, record = frozen(name)
    assert_predicts(model, db, record)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_it_prints_and_explains_in_the_same_words(name, db):
    model, record = frozen(name)
    assert str(model).splitlines() == record["printed"]
    for case in record["explained"]:
        explanation = model.explain(db, *case["key"], as_of=record["options"].get("as_of"))
        assert str(explanation).splitlines() == case["printed"]


@pytest.mark.parametrize("dialect", ["duckdb", "sqlite"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_its_exported_query_gives_the_same_rows(name, dialect, engines):
    model, record = frozen(name)
    query = model.to_sql(dialect, **record["options"])
    assert_rows(engines[dialect].execute(query).fetchall(), record)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_the_same_after_being_saved_again(name, db, tmp_path):
    model, record = frozen(name)
    model.save(tmp_path / "again.json")
    again = relearn.load_model(tmp_path / "again.json")
    assert (again.rules, again.factors) == (model.rules, model.factors)
    assert str(again).splitlines() == record["printed"]


@pytest.mark.slow
def test_the_store_gives_the_same_models(tmp_path):
    with duckdb.connect(tmp_path / "models.duckdb") as store:
        store.execute((FIXTURES / "store" / "version_2_shop.sql").read_text(encoding="utf-8"))
    with relearn.connect(SHOP, store=tmp_path / "models.duckdb") as db:
        assert sorted(each["model"] for each in db.models()) == STORED
        for name in STORED:
            assert_predicts(db.load_model(name), db, frozen(name)[1])


def records(value):
    """Every JSON object inside a value."""
    if isinstance(value, dict):
        yield value
    for part in value.values() if isinstance(value, dict) else value:
        if isinstance(part, dict | list):
            yield from records(part)


def test_the_samples_cover_all_that_version_2_could_write():
    documents = [json.loads((MODELS / f"{n}.json").read_text(encoding="utf-8")) for n in NAMES]
    parts = list(records(documents))

    def values(key, among=parts):
        return {part[key] for part in among if isinstance(part.get(key), str)}

    functions = "count distinct sum mean min max share since_last since_first active_days"
    assert values("aggregate") == set(functions.split())
    windows = [part["window"] for part in parts if part.get("window")]
    keys = {key for window in windows for key in window}
    assert keys == {"time", "span", "last", "gap", "half_life", "until"}
    assert values("contrast") == {"-", "/", "portion"}
    assert values("op") >= {"-", "/", "days", "weekday", "hour", "has_tag"}
    assert values("form") >= {"rule", "bands", "slopes", "categories"}
    targets = [document["frame"]["targets"][0] for document in documents]
    assert values("kind", targets) == {"binary", "classes", "numeric"}
    of_pairs = [m for document in documents for m in document["parameters"].get("measures", [])]
    assert len(values("kind", of_pairs)) == 19
    assert "Share of other customers with the same team that have churned yes" in values(
        "description"
    )
