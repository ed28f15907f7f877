import gzip

import duckdb
import pytest

import relearn

ROWS = [
    ("007", "живёт в", "東京"),
    ("NA", "живёт в", "東京"),
    ("na", "is", "007"),
    ("#1", "a, b (c)/2", "O'Hara"),
    ("7", "is", "NA"),
]
TABS = "".join("\t".join(row) + "\n" for row in ROWS)


def read(source, **options):
    with relearn.connect(source, **options) as db:
        return {tuple(row.values())[:3] for row in db.examples().to_pylist()}


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("graph.tsv", TABS.encode()),
        ("graph.txt", ("# names\n\n" + TABS + TABS).replace("\n", "\r\n").encode("utf-16")),
        ("graph.txt.gz", gzip.compress(TABS.encode(), mtime=0)),
        (
            "graph.tsv",
            ("head\ttail\trelation\n" + "".join(f"{s}\t{o}\t{r}\n" for s, r, o in ROWS)).encode(),
        ),
    ],
)
def test_names_stay_as_they_are_written(name, data, tmp_path):
    (tmp_path / name).write_bytes(data)
    assert read(tmp_path / name) == set(ROWS)


def test_each_relation_is_a_target_whatever_its_name(tmp_path):
    (tmp_path / "graph.tsv").write_text(TABS, encoding="utf-8")
    with relearn.connect(tmp_path / "graph.tsv") as db:
        for relation in {row[1] for row in ROWS}:
            task = db.task(relation)
            assert task.labels.sum() == sum(row[1] == relation for row in ROWS)
            assert len(task) == 7**2 and len(task.evidence) == 2


def test_n_triples(tmp_path):
    (tmp_path / "graph.nt").write_text(
        '# people\n<urn:a> <urn:knows> _:b1.\n_:b1\t<urn:name>\t"Zo\\u00EB \\"Z\\""@en . # hers\n'
    )
    assert read(tmp_path / "graph.nt") == {
        ("urn:a", "urn:knows", "_:b1"),
        ("_:b1", "urn:name", '"Zoë "Z""@en'),
    }


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("graph.txt", TABS + "a\tb\n"),
        ("graph.txt", TABS + "a\t\tc\n"),
        ("graph.txt", TABS + "a\tb\tc\td\n"),
        ("graph.nt", "<a> <b> <c> .\n" * 5 + "<a> <b> c .\n"),
    ],
)
def test_a_malformed_line_is_named(name, text, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(relearn.RelearnError, match=f"{name}:6: .* is no triple"):
        relearn.connect(tmp_path / name)


def test_a_table_of_three_columns_is_still_a_table(tmp_path):
    rows = "".join(f"m{n}\t{'ab'[n % 2]}\t{'xy'[n % 3 > 0]}\n" for n in range(12))
    (tmp_path / "member.tsv").write_text("member_id\tplan\tleft\n" + rows)
    (tmp_path / "bare.tsv").write_text(rows)
    with relearn.connect(tmp_path / "member.tsv") as db:
        assert len(db.task("member.left")) == 12
    with relearn.connect(tmp_path / "bare.tsv", header=False) as db:
        last = db.describe()["tables"][0]["columns"][-1]["name"]
    with relearn.connect(tmp_path / "bare.tsv") as db:
        assert len(db.task(f"bare.{last}")) == 12


def test_a_table_of_a_database_is_read_and_left_as_it_was():
    connection = duckdb.connect()
    connection.execute("CREATE TABLE edge (note TEXT, dst TEXT, src TEXT, rel TEXT)")
    connection.executemany("INSERT INTO edge VALUES ('', $3, $1, $2)", [*ROWS, ("a", "b", None)])
    assert read(connection, triples="edge") == set(ROWS)
    assert connection.execute("SHOW TABLES").fetchall() == [("edge",)]
    connection.execute("ALTER TABLE edge RENAME dst TO place")
    with pytest.raises(relearn.RelearnError, match="Cannot tell the triples in edge"):
        read(connection, triples="edge")


def test_no_learner_sees_a_held_out_triple(tmp_path):
    (tmp_path / "train.txt").write_text("a\tp\tb\nb\tq\tc\n")
    (tmp_path / "test.txt").write_text("c\tp\td\nd\tq\ta\n")
    with relearn.connect(tmp_path) as db:
        task = db.task("q")
        rows = {str(table.name): table.rows for table in task.catalog.tables}
        assert [rows[str(predicate.table)] for predicate in task.evidence] == [1]
        tested = task.in_folds(["test"])
        assert tested.subset(tested.labels == 1).keys.to_pylist() == [
            {"subject": "d", "object": "a"}
        ]
