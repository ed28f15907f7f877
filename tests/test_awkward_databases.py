"""Whole runs on the shapes that real databases have, each with a planted rule."""

import sqlite3
from contextlib import closing

import duckdb
import pytest

import relearn


@pytest.fixture
def connection():
    with duckdb.connect() as opened:
        yield opened


def test_the_default_learner_takes_a_lone_table_without_a_key(connection):
    connection.execute(
        "CREATE TABLE flower AS SELECT n % 10 + 0.5 AS width, n % 10 >= 6 AS is_wild "
        "FROM range(100) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        model = db.learn("flower.is_wild")
        scores = model.predict(db).to_pydict()
    assert scores["row_number"] == list(range(1, 101))
    assert [p > 0.5 for p in scores["probability"]] == [n % 10 >= 6 for n in range(100)]
    exported = sorted(connection.execute(model.to_sql()).fetchall())
    assert [p for _, p in exported] == pytest.approx(scores["probability"], abs=1e-9)


def moods(connection, kind):
    connection.execute(
        f"CREATE OR REPLACE TABLE day AS SELECT n AS id, (n % 3 = 0)::{kind} AS rained, "
        "['calm', 'wild'][n % 2 + 1]::ENUM('wild', 'calm') AS wind, (n % 4 / 10)::FLOAT AS dew, "
        "n % 6 = 3 AS flooded FROM range(120) AS numbers(n)"
    )
    return relearn.connect(connection)


def flagged(model, db):
    scores = model.predict(db).to_pylist()
    return [row["id"] for row in scores if row["probability"] > 0.5]


@pytest.mark.parametrize(("learned", "scored"), [("INT", "BOOLEAN"), ("BOOLEAN", "INT")])
def test_enums_are_categories_and_truths_may_change_their_type(connection, learned, scored):
    with moods(connection, learned) as db:
        model = db.learn(db.task("day.flooded", exclude=["day.dew"]), "liftcover")
    with moods(connection, scored) as db:
        assert flagged(model, db) == list(range(3, 120, 6))


def test_a_single_precision_label_is_compared_as_it_is_written(connection):
    with moods(connection, "INT") as db:
        assert db.task("day.dew>0.1").labels.sum() == 60
        assert db.task("day.dew=0.3").labels.sum() == 30


def test_a_table_that_time_hides_from_every_example_is_named(connection):
    connection.execute(
        "CREATE TABLE film AS SELECT n AS film_id, n % 3 AS stars, "
        "TIMESTAMP '2030-01-01 10:00' AS created FROM range(9) AS numbers(n);"
        "CREATE TABLE review AS SELECT n AS review_id, n % 9 AS film_id, "
        "DATE '2031-01-20' + n::INT AS posted FROM range(30) AS numbers(n);"
        "CREATE TABLE rental AS SELECT n AS rental_id, n % 9 AS film_id, n % 2 AS late, "
        "DATE '2024-01-01' + n::INT AS rented FROM range(30) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        (warning,) = db.task("rental.late", time="rental.rented").warnings
    assert warning.startswith("No example sees any row of film (created), review (posted): all")


def test_undated_lines_of_dated_orders_take_their_date(connection):
    connection.execute(
        "CREATE TABLE product AS SELECT n AS product_id, n % 2 AS dropped, "
        "DATE '2024-01-15' + n::INT AS reviewed FROM range(20) AS numbers(n);"
        "CREATE TABLE sale AS SELECT n AS sale_id, DATE '2024-01-01' + n::INT AS sold "
        "FROM range(40) AS numbers(n);"
        "CREATE TABLE line AS SELECT n AS line_id, n % 40 AS sale_id, n % 19 AS product_id "
        "FROM range(90) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        found = db.describe(db.task("product.dropped", time="product.reviewed"))
    assert "line (sale.sold)" in found["reading"][-1] and not found["warnings"]


def test_an_empty_file_is_no_database(tmp_path):
    (tmp_path / "shop.db").touch()
    with pytest.raises(relearn.RelearnError, match=r"shop\.db is empty"):
        relearn.connect(tmp_path / "shop.db")


def test_a_model_matches_a_new_file_s_values_in_any_letter_case(tmp_path):
    for name, plans in ("old", ["gold", "tin", "lead"]), ("new", ["GOLD", "Tin", "LEAD"]):
        (tmp_path / name).mkdir()
        rows = (f"{n},{plans[n % 3]},{int(n % 3 == 0)}" for n in range(60))
        (tmp_path / name / "member.csv").write_text("\n".join(["id,plan,stays", *rows]))
    with relearn.connect(tmp_path / "old") as old, relearn.connect(tmp_path / "new") as new:
        for learner in "boost", "liftcover":
            model = old.learn("member.stays", learner)
            assert flagged(model, new) == list(range(0, 60, 3))


def test_scores_written_in_place_follow_a_column_that_is_now_stored_otherwise(connection):
    making = (
        "CREATE OR REPLACE TABLE plot AS SELECT n AS id, {} AS sown, n % 9 >= 6 AS failed "
        "FROM range(90) AS numbers(n)"
    )
    connection.execute(making.format("DATE '2024-03-20' + (n % 9)::INT"))
    with relearn.connect(connection) as db:
        model = db.learn("plot.failed", "liftcover")
        connection.execute(making.format("(20 + n % 9) || '/03/2024'"))
        db.predict_into("scores", model)
    likely = connection.execute("SELECT id FROM scores WHERE probability > 0.5 ORDER BY 1")
    assert [n for (n,) in likely.fetchall()] == [n for n in range(90) if n % 9 >= 6]


def test_a_model_that_reads_related_labels_warns_where_there_are_none(connection):
    connection.execute(
        "CREATE TABLE team AS SELECT n AS team_id FROM range(60) AS numbers(n);"
        "CREATE TABLE player AS SELECT n AS player_id, n % 60 AS team_id, "
        "n % 60 % 2 = 0 AS ill FROM range(300) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        model = db.learn("player.ill")
        connection.execute("UPDATE player SET ill = NULL")
        with pytest.warns(relearn.RelearnWarning, match="this data has none"):
            assert len(set(model.predict(db)["probability"].to_pylist())) == 1


def test_a_key_called_probability_is_never_lost_from_exported_sql(connection):
    connection.execute(
        "CREATE TABLE bet (probability INT PRIMARY KEY, won BOOLEAN);"
        "INSERT INTO bet SELECT n, n % 2 = 0 FROM range(9) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        model = db.learn("bet.won", "liftcover")
    with pytest.raises(relearn.RelearnError, match="key column probability"):
        model.to_sql()


def test_a_link_between_alike_rows_is_told_plainly(connection):
    connection.execute(
        "CREATE TABLE users AS SELECT n AS id, 'c' || n % 4 AS city FROM range(16) AS numbers(n);"
        "CREATE TABLE follows AS SELECT a.id AS from_user_id, b.id AS to_user_id "
        "FROM users a JOIN users b USING (city)"
    )
    with relearn.connect(connection) as db:
        model = db.learn("follows", relearn.Boost(related_labels=False, max_rules=1))
    assert [rule.description for rule in model.rules] == ["they have the same city"]


def test_tables_that_share_a_key_that_no_table_lists(connection, tmp_path):
    connection.execute(
        "CREATE TABLE rating AS SELECT n % 40 AS user_id, n % 5 = 0 AS liked "
        "FROM range(120) AS numbers(n);"
        "CREATE TABLE tag AS SELECT n % 15 * 5 AS user_id, 't' || n % 2 AS word "
        "FROM range(60) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        (join,) = db.describe()["shared_keys"]
        assert (join["table"], join["columns"], join["ref_table"]) == ("tag", ["user_id"], "rating")
        model = db.learn("rating.liked", "liftcover")
        assert model.evaluate(db).auc_roc == 1
        assert model.rules[0].description.startswith("user has a")
        assert "(as" not in model.rules[0].description
        with pytest.raises(relearn.RelearnError, match=r"as in --target rating\.liked"):
            db.task("rating")
        relearn.write_report(tmp_path / "page.html", db, {"liked": model}, ())
    assert "tag.user_id → rating" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_web_page_saved_as_csv_is_refused(tmp_path):
    (tmp_path / "movies.csv").write_text("<!DOCTYPE HTML>\n<html>\n<title>a,b</title>\n")
    with pytest.raises(relearn.RelearnError, match=r"movies\.csv is a web page"):
        relearn.connect(tmp_path)


def test_a_view_whose_table_has_gone_is_skipped(connection):
    connection.execute(
        "CREATE TABLE kept AS SELECT 1 AS n; CREATE TABLE gone AS SELECT 1 AS n;"
        "CREATE VIEW stale AS FROM gone; CREATE VIEW sound AS FROM kept; DROP TABLE gone"
    )
    warned = pytest.warns(relearn.RelearnWarning, match="view stale was skipped")
    with warned, relearn.connect(connection) as db:
        assert [table["name"] for table in db.describe()["tables"]] == ["kept", "sound"]


def test_the_bins_of_pandas_are_categories():
    pandas = pytest.importorskip("pandas")
    ages = pandas.cut([n % 30 for n in range(90)], [0, 10, 20, 30])
    frame = pandas.DataFrame({"age": ages, "rides": [10 < n % 30 <= 20 for n in range(90)]})
    with relearn.connect({"child": frame}) as db:
        model = db.learn("child.rides", "liftcover")
    assert model.rules[0].description == "age is (10, 20]"


def test_data_frames_need_names():
    with pytest.raises(relearn.RelearnError, match="data frames by name"):
        relearn.connect([{"x": [1]}])


def test_a_table_named_after_a_full_text_index_is_kept():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(
            "CREATE VIRTUAL TABLE docs USING fts5(body); CREATE TABLE docs_authors (name TEXT)"
        )
        with relearn.connect(connection) as db:
            assert [table["name"] for table in db.describe()["tables"]] == ["docs_authors"]


@pytest.mark.parametrize(
    ("moment", "early", "late"),
    [
        ("2024-03-08", ["2024-03-08T01:00:00+02:00"], ["2024-03-08T00:00:00"]),
        ("2024-03-08 00:00:00", ["2024-03-07"], ["2024-03-08"]),
    ],
    ids=["some times have zones", "days against times"],
)
def test_sqlite_cuts_off_at_the_same_moment_as_predict(moment, early, late):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(
            "CREATE TABLE loan (id INTEGER PRIMARY KEY, granted TEXT, bad INT);"
            "CREATE TABLE alert (loan_id INT REFERENCES loan, created TEXT)"
        )
        loans = [
            (n, moment.replace("00:00:00", "09:30:00") if n == 1 else moment, n % 2)
            for n in range(40)
        ]
        connection.executemany("INSERT INTO loan VALUES (?, ?, ?)", loans)
        alerts = [(n, day) for n in range(40) for day in (early if n % 2 else late)]
        connection.executemany("INSERT INTO alert VALUES (?, ?)", alerts)
        with relearn.connect(connection) as db:
            model = db.learn(db.task("loan.bad", time="loan.granted"), "liftcover")
            assert flagged(model, db) == list(range(1, 40, 2))
        scores = connection.execute(model.to_sql("sqlite"))
        assert sorted(n for n, probability in scores if probability > 0.5) == list(range(1, 40, 2))


def test_a_season_will_do_as_the_time(connection):
    connection.execute(
        "CREATE TABLE contract AS SELECT n AS id, 2010 + n % 5 AS season, "
        "DATE '1990-01-01' + (n // 2)::INT AS born, n % 2 = 1 AS renewed "
        "FROM range(40) AS numbers(n);"
        "CREATE TABLE prize AS SELECT id AS contract_id, season - renewed::INT AS season "
        "FROM contract, range(2)"
    )
    with relearn.connect(connection) as db:
        for learner in "boost", "liftcover":
            model = db.learn(db.task("contract.renewed", time="contract.season"), learner)
            assert flagged(model, db) == list(range(1, 40, 2))
            scores = connection.execute(model.to_sql()).fetchall()
            assert sorted(n for n, chance in scores if chance > 0.5) == list(range(1, 40, 2))


def test_a_key_may_be_typed_without_its_leading_zeros():
    rows = [{"code_id": f"{n:04}", "size": n % 2, "sold": n % 2 == 1} for n in range(30)]
    with relearn.connect({"lot": rows}) as db:
        assert db.learn("lot.sold", "liftcover").explain(db, 7).key == ("0007",)
