"""PostgreSQL's own kinds of table and of key: inheritance, row security and rare types."""

import warnings

import pytest

import relearn
from tests.backends.servers import PASSWORD

pytest.importorskip("psycopg", reason="psycopg is not installed (the postgres extra)")
pytestmark = pytest.mark.slow

QUICK = relearn.LiftCover(iterations=2)
MEMBERS = "CREATE TABLE member AS SELECT i AS id, i % 3 = 0 AS gone FROM generate_series(1, 90) i;"
INHERITED = f"""{MEMBERS}
CREATE TABLE call (member_id int, topic text);
CREATE TABLE call_old () INHERITS (call);
CREATE TABLE call_older () INHERITS (call_old);
CREATE TABLE escalation (level int) INHERITS (call);
INSERT INTO call_older SELECT id, 'other' FROM member;
INSERT INTO escalation SELECT id, CASE WHEN gone THEN 'bill' ELSE 'other' END, id % 2 FROM member;
"""


@pytest.fixture
def connection(postgres):
    with postgres.connect(postgres.new_database()) as made:
        yield made


def evidence(db, target, *exclude):
    return {(str(p.table), p.name) for p in db.task(target, exclude=exclude).evidence}


def test_a_child_is_read_only_through_its_parent_unless_it_adds_a_column(connection):
    connection.execute(INHERITED)
    with relearn.connect(connection) as db:
        assert [t["name"] for t in db.describe()["tables"]] == ["call", "escalation", "member"]
        assert {table for table, _ in evidence(db, "member.gone", "call")} <= {"member"}
        names = {name for _, name in evidence(db, "member.gone", "call.topic")}
        assert "escalation_level" in names
        assert not any("topic" in name for name in names)
        assert not any("topic" in name for _, name in evidence(db, "escalation.topic=bill"))
        with pytest.warns(relearn.RelearnWarning, match="call_old are still used, as part of call"):
            db.task("member.gone", exclude="call_old")


def test_a_child_that_is_asked_for_is_read(connection):
    connection.execute(f"{MEMBERS} CREATE TABLE recent () INHERITS (member)")
    connection.execute("INSERT INTO recent SELECT id + 100, gone FROM member WHERE id <= 30")
    with relearn.connect(connection) as db:
        assert len(db.learn("recent.gone", QUICK).predict(db)) == 30


def test_row_security_is_told_to_the_role_that_it_binds(postgres, connection):
    role = f"clerk_{connection.info.dbname}"
    connection.execute(f"""{MEMBERS}
        CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'; GRANT SELECT ON member TO {role};
        ALTER TABLE member ENABLE ROW LEVEL SECURITY;
        CREATE POLICY few ON member USING (id <= 60)""")
    for user, rows in (("owner", 90), (role, 60)):
        address = postgres.url(connection.info.dbname, user)
        with warnings.catch_warnings(record=True) as said, relearn.connect(address) as db:
            warnings.simplefilter("always")
            assert len(db.task("member.gone")) == rows
        assert any("Row security may hide rows of member" in str(w) for w in said) == (rows < 90)


@pytest.mark.parametrize(
    ("kind", "key", "third"),
    [
        ("bytea", "int4send(i - 4)", b"\xff" * 4),
        ("inet", "'192.0.2.0'::inet + i", "192.0.2.3"),
        ("macaddr", "('00:00:5e:00:53:' || to_hex(i))::macaddr", "00:00:5e:00:53:03"),
        ("time", "time '00:00' + i * interval '1 min'", "00:03:00"),
        ("int[]", "ARRAY[i, 0]", "{3,0}"),
    ],
)
def test_a_key_of_any_type_joins_on_every_path(connection, kind, key, third):
    connection.execute(f"""
        CREATE TABLE device (id {kind} PRIMARY KEY, broken boolean);
        CREATE TABLE alarm (device_id {kind} REFERENCES device, cause text);
        INSERT INTO device SELECT {key}, i % 3 = 0 FROM generate_series(1, 90) i;
        INSERT INTO alarm SELECT id, CASE WHEN broken THEN 'heat' ELSE 'test' END FROM device""")
    with relearn.connect(connection) as db:
        model = db.learn("device.broken", QUICK)
        assert dict(zip(*model.predict(db).to_pydict().values(), strict=True))[third] > 0.5
        assert model.explain(db, third.hex() if kind == "bytea" else third).probability > 0.5
        db.predict_into("risk", model)
        queries = ["TABLE risk", model.to_sql("postgres", data=db)]
    for query in queries:
        right = f"SELECT count(*) FROM device JOIN ({query}) s USING (id)"
        assert connection.execute(f"{right} WHERE broken = (probability > 0.5)").fetchone() == (90,)
