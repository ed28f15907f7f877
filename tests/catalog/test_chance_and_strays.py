"""Codes that are found among keys by chance, and keys that a stray line must not cost."""

import itertools
import random
import string

import pytest

import relearn
from relearn.runtime import running
from tests.catalog.tables import catalog_of, joins
from tests.sources.files import write

IN_ORDER = [
    "".join(letters)
    for size in (1, 2, 3)
    for letters in itertools.product(string.ascii_lowercase, repeat=size)
][:2000]


def joins_to(keys, values):
    tables = {"file": {"file_id": keys}, "step": {"outcome": values * 3}}
    return joins(catalog_of(tables).foreign_keys)


@pytest.mark.parametrize(
    "values", [IN_ORDER[:6], IN_ORDER[3:60:7], IN_ORDER[:800], IN_ORDER[900:905]]
)
def test_codes_among_keys_that_leave_no_gaps_prove_nothing(values):
    assert not joins_to(IN_ORDER, values)


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        (IN_ORDER, 1500),
        (random.Random(1).sample(IN_ORDER[702:], 100), 4),
        ([f"K{number:04}" for number in range(2000)], 8),
    ],
    ids=["most keys", "keys with gaps", "a prefix"],
)
def test_codes_that_chance_would_not_find_still_join(keys, count):
    assert joins_to(keys, keys[:count]) == {"step.outcome > file.file_id"}


SHOPS = ["shop_id,town,big\n", *(f"{n},t{n % 3},{n % 2}\n" for n in range(1, 9))]
SALES = "sale_id,shop_id,late\n" + "".join(f"{n},{n % 8 + 1},{n % 2}\n" for n in range(200))


def said_and_found(folder):
    with running(on_warning=lambda _: None) as run:
        catalog = catalog_of(folder)
    return "\n".join(run.warnings), catalog


@pytest.mark.parametrize("place", [3, 9])
@pytest.mark.parametrize(
    ("line", "told"),
    [(",x,\n", "of shops has no shop_id"), ("~\n", "shops.csv:"), ("2,t2,0\n", "2 is there twice")],
)
def test_a_stray_line_costs_no_key_and_no_join(tmp_path, line, told, place):
    write(
        tmp_path, {"shops.csv": "".join([*SHOPS[:place], line, *SHOPS[place:]]), "sales.csv": SALES}
    )
    said, catalog = said_and_found(tmp_path)
    assert told in said
    assert joins(catalog.foreign_keys) == {"sales.shop_id > shops.shop_id"}
    with relearn.connect(tmp_path) as db:
        assert db.learn("sales.late", relearn.LiftCover(iterations=2)).evaluate(db).auc_roc == 1


def test_a_row_without_a_key_is_no_example(tmp_path):
    write(tmp_path, {"shops.csv": "".join([*SHOPS, ",t1,1\n"]), "sales.csv": SALES})
    with relearn.connect(tmp_path) as db:
        model = db.learn("shops.big", relearn.LiftCover(iterations=2))
        assert sorted(model.predict(db)["shop_id"].to_pylist()) == list(range(1, 9))


def test_a_key_that_nothing_refers_to_must_be_whole(tmp_path):
    said, catalog = said_and_found(write(tmp_path, {"shops.csv": "".join([*SHOPS, ",t1,1\n"])}))
    assert (said, catalog.tables[0].primary_key) == ("", ())


def test_rows_that_disagree_under_one_key_are_named_and_kept(tmp_path):
    write(tmp_path, {"shops.csv": "".join([*SHOPS, "2,elsewhere,1\n"]), "sales.csv": SALES})
    said, catalog = said_and_found(tmp_path)
    assert "the shop_id 2 is there twice, in rows that differ" in said
    assert catalog.layout.table("shops").rows == 9


def test_a_stray_line_costs_no_key_of_two_columns(tmp_path):
    pairs = [f"{shop},{day}" for shop in range(1, 5) for day in range(1, 6)]
    files = {
        "shift.csv": "shop_no,day_no,staff\n" + "".join(f"{p},2\n" for p in pairs) + ",,9\n",
        "sale.csv": "shop_no,day_no,total\n" + "".join(f"{p},5\n" for p in pairs * 3),
    }
    said, catalog = said_and_found(write(tmp_path, files))
    assert "sale.shop_no+day_no > shift.shop_no+day_no" in joins(catalog.foreign_keys)
    assert "Row 21 of shift has no shop_no" in said
