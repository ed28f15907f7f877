import json
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog import fact_manifest
from relearn.errors import RelearnError
from relearn.formats.boostsrl import read_boostsrl
from relearn.formats.cplint import read_cplint
from relearn.logic.modes import Mode, Placeholder
from relearn.sources.facts import load_facts, stored_catalog
from tests.formats.fact_files import source_of, task_of

FROZEN = Path(__file__).with_name("facts_manifest_1.json")


@pytest.fixture
def connection():
    with closing(duckdb.connect()) as connection:
        yield connection


def table_names(connection):
    return {name for (name,) in connection.sql("SELECT table_name FROM duckdb_tables()").fetchall()}


@pytest.mark.parametrize(("read", "name"), [(read_cplint, "schools.pl"), (read_boostsrl, "clinic")])
def test_a_loaded_database_behaves_like_the_file(fixtures, tmp_path, read, name):
    with closing(DuckDBBackend(tmp_path / "relearn.duckdb", create=True)) as backend:
        first = load_facts(read(fixtures / "facts" / name), backend, lasting=True)
        task = task_of(first)
    with closing(DuckDBBackend(tmp_path / "relearn.duckdb")) as backend:
        second = stored_catalog(backend)
        again = task_of(second)
    assert (second.declarations, second.tables) == (first.declarations, first.tables)
    assert second.vocabulary.unavailable == first.vocabulary.unavailable
    assert (again.keys, again.target, again.evidence) == (task.keys, task.target, task.evidence)


def test_version_1_stays_readable():
    catalog = fact_manifest.loads([{"version": 1, "manifest": FROZEN.read_text()}], None)
    declared = catalog.declarations
    assert declared.bias.bodies[0] == Mode("has", (Placeholder("+", "id"), "red"), 2)
    assert (declared.folds, declared.closed_world) == ({"one": ("w",)}, False)
    assert declared.negatives["p", 1].table.name == "p_neg"
    assert json.loads(fact_manifest.dumps(catalog)) == json.loads(FROZEN.read_text())


def test_a_users_table_is_never_overwritten(connection, tmp_path):
    connection.execute("CREATE TABLE Q AS SELECT 42 AS mine")
    with pytest.raises(RelearnError, match="has a table q already"):
        load_facts(
            source_of("p(a). q(b).", tmp_path),
            DuckDBBackend(connection),
            lasting=True,
            overwrite=True,
        )
    assert table_names(connection) == {"Q"}
    assert connection.sql("FROM q").fetchall() == [(42,)]
    assert stored_catalog(DuckDBBackend(connection)) is None


def test_loading_again_needs_leave_and_drops_only_the_old_facts(connection, tmp_path):
    backend = DuckDBBackend(connection)
    connection.execute("CREATE TABLE mine (n INT)")
    load_facts(source_of("p(a).", tmp_path), backend, lasting=True)
    with pytest.raises(RelearnError, match="--replace"):
        load_facts(source_of("q(a).", tmp_path), backend, lasting=True)
    load_facts(source_of("q(a).", tmp_path), backend, lasting=True, overwrite=True)
    assert table_names(connection) == {"mine", "q", "q_constants", "facts"}


def test_a_failed_load_leaves_nothing(connection, tmp_path, monkeypatch):
    backend = DuckDBBackend(connection)
    write = backend.write_table

    def interrupted(name, content):
        if name.name == "q":
            raise KeyboardInterrupt
        write(name, content)

    monkeypatch.setattr(backend, "write_table", interrupted)
    with pytest.raises(KeyboardInterrupt):
        load_facts(source_of("p(a). q(b).", tmp_path), backend, lasting=True)
    assert table_names(connection) == set()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("DROP TABLE p", "p was loaded from a fact file, but is gone"),
        ("UPDATE relearn.facts SET version = 2", "A newer relearn"),
        ("UPDATE relearn.facts SET manifest = '{}'", "damaged"),
        ("DELETE FROM relearn.facts", "damaged"),
    ],
)
def test_damage_is_named(connection, tmp_path, damage, message):
    backend = DuckDBBackend(connection)
    load_facts(source_of("p(a).", tmp_path), backend, lasting=True)
    connection.execute(damage)
    with pytest.raises(RelearnError, match=message):
        stored_catalog(backend)
