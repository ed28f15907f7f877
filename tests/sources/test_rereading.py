"""Tasks and models that name one file of a series, and version 1 models on their own files."""

import json

import pytest

import relearn
from relearn.api import connected_model
from relearn.models.file import loads
from tests.sources.files import table_of, tables_of, write


def orders(first, kinds=("web", "shop")):
    rows = (f"{n},{kinds[n % 2]},{n % 2 == 0},2024-01-{n % 28 + 1:02}" for n in range(first, 100))
    return "\n".join(["id,channel,returned,placed", *rows][:41])


SERIES = {"orders_2023.csv": orders(0), "orders_2024.csv": orders(50), "shops.csv": "id\n1\n"}


def table_names(task):
    return {str(table.name) for table in task.catalog.tables}


@pytest.mark.parametrize(
    "question",
    [
        {"target": "orders_2023.returned"},
        {"target": "ORDERS_2023.channel=web", "time": "orders_2023.placed"},
        {"target": "orders_2023.returned", "exclude": "orders_2024"},
    ],
)
def test_a_task_that_names_a_piece_gets_the_pieces_apart(tmp_path, question):
    with relearn.connect(write(tmp_path, SERIES)) as db:
        task = db.task(**question)
        assert len(task) == 40 and table_names(task) == {"orders_2023", "orders_2024", "shops"}
        assert len(db.task("orders.returned")) == 80


@pytest.mark.parametrize("names", [("2023", "2024"), ("sales_2023", "sales_2024"), ("sales_2023",)])
def test_so_it_is_in_a_folder_that_would_be_one_table(tmp_path, names):
    folder = write(tmp_path / "sales", {f"{name}.csv": orders(0) for name in names})
    with relearn.connect(folder) as db:
        assert table_names(db.task(f'"{names[0]}".returned')) == set(names)
        assert len(db.task("sales.returned")) == 40 * len(names)


def test_a_task_file_may_name_a_piece(tmp_path):
    write(tmp_path / "data", SERIES)
    write(tmp_path, {"task.toml": 'source = "data"\ntarget = "orders_2024.returned"\n'})
    with relearn.connect(tmp_path / "task.toml") as db:
        assert len(db.task()) == 40


def test_a_file_wins_over_a_folder_of_pieces_that_has_its_name(tmp_path):
    write(tmp_path, {"orders.csv": orders(0), "orders/2023.csv": orders(90)})
    tables, warnings = tables_of(tmp_path)
    assert len(tables["orders"]["id"]) == 40 and "orders was skipped" in warnings


def learned(folder, target, **options):
    with relearn.connect(folder, **options) as db:
        model = db.learn(db.task(target), "liftcover")
        scores = model.predict(db)
    assert len(set(scores["probability"].to_pylist())) > 1
    document = json.loads(model.to_json())
    for name in options:
        del document["frame"]["spec"]["options"][name]
    return document, scores


def test_a_model_of_a_piece_scores_that_piece(tmp_path):
    document, scores = learned(write(tmp_path, SERIES), "orders_2023.returned", combine_files=False)
    with relearn.connect(tmp_path) as db:
        assert loads(json.dumps(document)).predict(db).equals(scores)


def test_a_version_1_model_finds_the_words_that_it_learned(tmp_path):
    polish = orders(0, ("Łódź Śródmieście", "Wrocław Południe")).encode("cp1250")
    folder = write(tmp_path / "data", {"orders.csv": polish})
    document, scores = learned(folder, "orders.returned", encoding="cp1252")
    write(tmp_path, {"old.json": json.dumps(document | {"version": 1})})
    with relearn.connect(folder) as db:
        assert not loads(json.dumps(document)).predict(db).equals(scores)
        saved_again = loads(relearn.load_model(tmp_path / "old.json").to_json())
        assert saved_again.predict(db).equals(scores)
    with connected_model(folder, str(tmp_path / "old.json")) as (db, model):
        assert model.predict(db).equals(scores)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,3\n7,9,4\n", {"column1": [1, 7], "column2": [2, 9], "column3": [3, 4]}),
        ("p0,q0\np1,q1\np2,q2\np3,q3\n", {"p0": ["p1", "p2", "p3"], "q0": ["q1", "q2", "q3"]}),
        ("price,rate\n$5,12%\n€6,0.5\n", {"price": [5, 6], "rate": [12, 0.5]}),
        ("id,size\n1,１２\n2,３\n", {"id": [1, 2], "size": ["１２", "３"]}),
    ],
)
def test_version_1_keeps_its_own_guesses(tmp_path, text, expected):
    assert table_of(tmp_path, text, file_rules=1)[0] == expected
    assert table_of(tmp_path, text)[0] != expected


@pytest.mark.parametrize(
    ("first", "is_doubted"), [("Ann,Leeds", True), ("Name,City", False), ("who,where", False)]
)
def test_a_first_row_of_words_like_the_others_is_doubted(tmp_path, first, is_doubted):
    table, warnings = table_of(tmp_path, f"{first}\nBob,York\nCy,Hull\nDi,Bath\n")
    assert list(table) == first.split(",") and ("header=false" in warnings) == is_doubted
