"""Helpers for tests of the fact formats."""

from relearn.backends import sql
from relearn.backends.duckdb import DuckDBBackend
from relearn.formats.cplint import read_cplint
from relearn.sources.facts import load_facts
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec


def source_of(text, folder):
    path = folder / "data.pl"
    path.write_text(text, encoding="utf-8")
    return read_cplint(path)


def loaded(source):
    return load_facts(source, DuckDBBackend(threads=1))


def catalog_of(text, folder):
    return loaded(source_of(text, folder))


def task_of(catalog, target=None, *, exclude=(), every_predicate=False, seed=0, **options):
    spec = TaskSpec(target, None, tuple(exclude), options)
    return fact_task(catalog, spec, seed=seed, every_predicate=every_predicate, check_leaks=False)


def rows(table):
    return set(zip(*table.to_pydict().values(), strict=True))


def read_facts(source, name, arity):
    """A predicate's rows before loading, each with its world first if it has one."""
    (predicate,) = (p for p in source.predicates if p.signature == (name, arity))
    return rows(source.tables[predicate.table.name])


def facts(catalog, name, arity):
    """A predicate's rows in the database, which must not repeat."""
    predicate = catalog.vocabulary[name, arity]
    names = [predicate.world] * bool(predicate.world) + [a.columns[0] for a in predicate.arguments]
    columns = {name: sql.column(name) for name in names} or {"one": sql.value(1)}
    table = catalog.backend.query(sql.select(columns, sql.table(predicate.table)))
    assert len(rows(table)) == len(table)
    return rows(table) if names else {()} if len(table) else set()


def examples(task, label):
    return rows(task.keys.filter(task.labels == label))
