import json
import random

import duckdb
import numpy as np
import pytest

import relearn
from relearn.backends.duckdb import DuckDBBackend
from relearn.models.file import loads
from tests.backends.shop import load_shop

KINDS = ["additive", "noisy-or", "lpad", "mln", "composite"]
JUNK = [None, -1, 1e308, "", 'x"; DROP TABLE "order"; --', [], {}, [[]], True, {"var": "Z"}]


@pytest.fixture(scope="module")
def connection():
    connection = duckdb.connect(config={"threads": 1})
    load_shop(DuckDBBackend(connection))
    return connection


@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_version_1_file_predicts_what_it_always_did(kind, fixtures, connection):
    folder = fixtures / "models" / "version_1"
    model = relearn.load_model(folder / f"{kind}.json")
    with relearn.connect(connection) as db:
        found = model.predict(db)["probability"].to_numpy()[:12]
    assert model.kind == kind
    np.testing.assert_allclose(found, json.loads((folder / "expected.json").read_text())[kind])


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_file_loads_or_is_refused_clearly(kind, fixtures):
    text = (fixtures / "models" / "version_1" / f"{kind}.json").read_text()
    rng, refused = random.Random(kind), 0
    for _ in range(150):
        document = json.loads(text)
        holder, key = rng.choice(list(places(document)))
        if rng.random() < 0.3:
            del holder[key]
        else:
            holder[key] = rng.choice(JUNK)
        try:
            str(loads(json.dumps(document), "damaged.json"))
        except relearn.RelearnError as error:
            assert str(error).startswith("damaged.json")
            refused += 1
    assert refused > 20


def test_text_in_a_file_is_never_run_as_sql(fixtures, connection):
    text = (fixtures / "models" / "version_1" / "noisy-or.json").read_text()
    assert '"late"' in text
    model = loads(text.replace('"late"', json.dumps('x\'); DROP TABLE "order"; --')))
    assert len(connection.execute(model.to_sql()).fetchall()) == 160
    assert connection.execute('SELECT count(*) > 0 FROM "order"').fetchone() == (True,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"format": ', "m.json:2:11: .* not JSON"),
        ("[1]", "not a relearn model"),
        ('{"format": "relearn-model", "version": 4}', "version is 4.*Upgrade"),
        ("[" * 100_000, "damaged"),
    ],
    ids=["cut short", "other JSON", "later version", "deep nesting"],
)
def test_other_files_are_refused(text, message):
    with pytest.raises(relearn.RelearnError, match=message):
        loads(text, "m.json")
