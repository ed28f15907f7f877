"""Loads a fact source into a database, with its rules worked out, and finds it there again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog import fact_manifest
from relearn.catalog.fact_predicates import (
    FALSE,
    LISTED,
    TRUE,
    WORLD,
    Typing,
    argument_columns,
    column_names,
    described_tables,
    table_name_for,
    with_role,
    without_role,
)
from relearn.catalog.layout import require_table
from relearn.catalog.predicates import Predicate, Vocabulary, domain_name
from relearn.catalog.schema import Catalog
from relearn.errors import Note, RelearnError, some
from relearn.formats import triples
from relearn.formats.facts import FactSource
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.definitions import by_head, calls, strata
from relearn.logic.terms import Var

MANIFEST = TableName("facts", "relearn")


def load_facts(
    source: FactSource, backend: Backend, *, lasting: bool = False, overwrite: bool = False
) -> Catalog:
    """Write the source's tables, all or none. With `lasting`, its declarations are kept too.

    `overwrite` first drops what an earlier load wrote, but never any other table.
    """
    source = _with_rules_worked_out(source) if source.rules else source
    catalog = _catalog(source, backend)
    with backend.transaction():
        if lasting:
            _make_room(backend, source, overwrite)
            schema = exp.Table(db=sql.name(str(MANIFEST.schema)))
            backend.execute(exp.Create(this=schema, kind="SCHEMA", exists=True))
            manifest = {
                "version": [fact_manifest.VERSION],
                "manifest": [fact_manifest.dumps(catalog)],
            }
            backend.write_table(MANIFEST, pa.table(manifest))
        for name, table in source.tables.items():
            backend.write_table(TableName(name), table)
    return catalog


def stored_catalog(backend: Backend) -> Catalog | None:
    """The catalog of the fact source that was loaded into this database, if one was."""
    if not backend.has_table(MANIFEST):
        return None
    catalog = _manifest_catalog(backend)
    present = {info.name: {column.name for column in info.columns} for info in backend.outline()}
    for table in catalog.tables:
        for column in table.columns:
            if column.name not in present.get(table.name, ()):
                gone = f"{table.name}.{column.name}" if table.name in present else table.name
                raise RelearnError(
                    f"{gone} was loaded from a fact file, but is gone. Load the file into a new "
                    f"database, or drop {MANIFEST} to use this one as plain tables."
                )
    return catalog


def copied_graph(backend: Backend, wanted: str) -> Catalog:
    """The knowledge graph in a user's table, as facts in a private database."""
    outline = {table.name: table for table in backend.outline()}
    name = require_table(wanted, outline)
    held = [column.name for table in backend.opened([outline[name]]) for column in table.columns]
    folds = [column for column in held if column.casefold() in ("fold", "split")][:1]
    others = [column for column in held if column not in folds]
    columns = triples.named_columns(others) or others
    if len(columns) != len(triples.COLUMNS):
        raise RelearnError(
            f"Cannot tell the triples in {name}, whose columns are {some(held)}. Make a view with "
            "the columns subject, relation and object."
        )
    texts = [sql.cast(sql.column(column), "TEXT") for column in (*columns, *folds)]
    fold = sql.coalesce(texts[-1], sql.value("")) if folds else sql.cast(sql.value(""), "TEXT")
    named = dict(zip(triples.COLUMNS, texts, strict=False)) | {triples.FOLD: fold}
    rows = backend.query(sql.select(named, sql.table(name)))
    whole = rows.cast(pa.schema(dict.fromkeys(named, pa.string()))).drop_null()
    notes: list[str] = []
    if not triples.named_columns(others):
        notes.append(Note(f"The subject, relation and object of {name} are {', '.join(columns)}."))
    if len(whole) < len(rows):
        notes.append(f"Rows of {name} that lack a name are left out: {len(rows) - len(whole):,}.")
    source = triples.triple_source(whole, str(name), notes, [name.schema, name.name, *columns])
    return load_facts(source, DuckDBBackend())


def _manifest_catalog(backend: Backend) -> Catalog:
    everything = exp.Select(expressions=[exp.Star()], from_=exp.From(this=sql.table(MANIFEST)))
    return fact_manifest.loads(backend.query(everything).to_pylist(), backend)


def _make_room(backend: Backend, source: FactSource, overwrite: bool) -> None:
    if backend.has_table(MANIFEST):
        if not overwrite:
            raise RelearnError(
                "The database holds a fact source already. Add --replace, or choose another."
            )
        for old in _manifest_catalog(backend).tables:
            backend.execute(exp.Drop(tables=[sql.table(old.name)], kind="TABLE", exists=True))
    taken = {str(table.name).casefold() for table in backend.outline()}
    for name in source.tables:
        if name.casefold() in taken:
            raise RelearnError(
                f"The database has a table {name} already, so nothing was loaded. Rename that "
                "table, or load into a new database."
            )


def _catalog(source: FactSource, backend: Backend) -> Catalog:
    rows = {name: table.num_rows for name, table in source.tables.items()}
    return Catalog(
        backend,
        described_tables(source.predicates, rows),
        Vocabulary(source.predicates, source.unavailable),
        declarations=source.declarations,
        warnings=source.warnings,
    )


def _with_rules_worked_out(source: FactSource) -> FactSource:
    """The source with a table for each rule's head. A scratch database does the work."""
    from relearn.engine.engine import Engine
    from relearn.engine.rules import materialise

    typing = Typing(source.declarations.bias)
    rules = [*source.rules, *_example_rules(source)]
    types = _argument_types(source, rules, typing)
    rules += _domain_rules(source, types, typing)
    needed = {literal.signature for rule in rules for literal in (*rule.heads, *rule.body)}
    with closing(DuckDBBackend()) as scratch:
        for predicate in source.predicates:
            if predicate.signature in needed or predicate.name.startswith("$$"):
                scratch.write_table(predicate.table, source.tables[predicate.table.name])
        derived = materialise(Engine(_catalog(source, scratch)), rules)

    tables = dict(source.tables)
    predicates = {predicate.signature: predicate for predicate in source.predicates}
    taken = {name.casefold() for name in tables}
    for signature in set(derived.failures).intersection(predicates):
        del tables[predicates.pop(signature).table.name]
    for signature, table in sorted(derived.tables.items()):
        if signature[0].startswith("$goal") and not _is_called(signature, source):
            continue
        old = predicates.get(signature)
        name = old.table if old else table_name_for(signature[0], taken)
        names = types.get(without_role(signature)) or (signature[0][1:],) * signature[1]
        tables[name.name] = table = _renamed(table, column_names(names))
        predicates[signature] = typing.predicate(signature[0], name, table, names)

    def in_role(role: str) -> dict[Signature, Predicate]:
        return {without_role(s): p for s, p in predicates.items() if s[0].startswith(role)}

    return FactSource(
        tables,
        tuple(predicates.values()),
        replace(source.declarations, positives=in_role(TRUE), negatives=in_role(FALSE)),
        unavailable={**source.unavailable, **derived.failures},
        warnings=source.warnings,
    )


def _is_called(signature: Signature, source: FactSource) -> bool:
    return any(lit.signature == signature for c in source.declarations.program for lit in c.body)


def _renamed(table: pa.Table, names: list[str]) -> pa.Table:
    old_names = argument_columns(table, len(names))
    columns = {WORLD: table["_world"]} if "_world" in table.column_names else {}
    columns |= {new: table[old] for new, old in zip(names, old_names, strict=True)}
    return pa.table(columns or {"holds": pa.array([True] * table.num_rows, pa.bool_())})


def _rule(head: str, body: Signature, positions: range, origin: str) -> AnnotatedClause:
    variables = tuple(Var(f"X{position}") for position in range(body[1]))
    atom = Literal(head, tuple(variables[position] for position in positions))
    return AnnotatedClause((atom,), (1.0,), (Literal(body[0], variables),), True, origin)


def _example_rules(source: FactSource) -> Iterator[AnnotatedClause]:
    """Rules that list a predicate's examples, where rules define its true or its false atoms."""
    origins = {rule.heads[0].signature: rule.origin for rule in source.rules}
    known = {*origins, *(predicate.signature for predicate in source.predicates)}
    for signature, origin in {without_role(s): origin for s, origin in origins.items()}.items():
        true = with_role(TRUE, signature) if with_role(TRUE, signature) in known else signature
        if with_role(FALSE, signature) in known and true in known:
            for body in (true, with_role(FALSE, signature)):
                yield _rule(LISTED + signature[0], body, range(signature[1]), origin)


def _argument_types(
    source: FactSource, rules: list[AnnotatedClause], typing: Typing
) -> dict[Signature, tuple[str, ...]]:
    """A derived argument has its declared type, or that of the literal which binds it."""
    types = {p.signature: tuple(a.type for a in p.arguments) for p in source.predicates}
    definitions = by_head(rules)
    for signature in (s for stratum in strata(definitions) for s in stratum):
        inherited: dict[int, str] = {}
        for clause in definitions[signature]:
            for call in calls([clause]):
                for term, name in zip(
                    call.args, types.get(without_role(call.signature), ()), strict=False
                ):
                    if isinstance(term, Var) and term in clause.head.args:
                        inherited.setdefault(clause.head.args.index(term), name)
        types.setdefault(
            without_role(signature),
            tuple(
                typing.type_of(signature, k)
                or inherited.get(k, f"{signature[0]}_{k + 1}".strip("$"))
                for k in range(signature[1])
            ),
        )
    return types


def _domain_rules(
    source: FactSource, types: Mapping[Signature, tuple[str, ...]], typing: Typing
) -> Iterator[AnnotatedClause]:
    """Rules that add derived constants to a target's types, and to types that have no others."""
    sizes = {p.signature: source.tables[p.table.name].num_rows for p in source.predicates}
    targets = source.declarations.targets
    closed = {
        name for s in targets for name in types.get(s, ()) if source.declarations.closed_world
    }
    # A rule that reads a type's constants must not add to them: its negations would be cyclic.
    read = {literal.predicate for rule in source.rules for literal in rule.body}
    origins = {rule.heads[0].signature: rule.origin for rule in source.rules}
    filled: set[str] = set()
    for signature, origin in origins.items():
        if signature[0].startswith("$"):
            continue
        for position, name in enumerate(types[signature]):
            domain = domain_name(name)
            is_empty = not sizes.get((domain, 1)) and name not in filled
            is_declared = typing.type_of(signature, position) or signature in targets
            if domain not in read and (is_empty or (name in closed and is_declared)):
                filled.add(name)
                yield _rule(domain, signature, range(position, position + 1), origin)
