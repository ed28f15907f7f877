"""A fact source's catalog as JSON, so that a database it was loaded into behaves like the file."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from relearn.backends.base import Backend, TableName
from relearn.catalog.fact_predicates import FALSE, TRUE, described_tables, without_role
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.schema import Catalog, Declarations, Table
from relearn.errors import RelearnError
from relearn.logic.clauses import Signature
from relearn.logic.encoding import decode, encode
from relearn.logic.modes import Bias, DisjunctiveHead, Lookahead, mode_from_json

VERSION = 1
"""Of the manifest's format. One with a higher number, from a later release, is refused."""

Json = Any


def dumps(catalog: Catalog) -> str:
    declared = catalog.declarations
    assert declared is not None
    bias, tables = declared.bias, {table.name: table for table in catalog.tables}
    manifest = {
        "format": declared.format,
        "predicates": [_predicate_json(p, tables[p.table]) for p in catalog.vocabulary],
        "unavailable": [[*s, message] for s, message in catalog.vocabulary.unavailable.items()],
        "targets": declared.targets,
        "head_modes": [mode._asdict() for mode in bias.heads],
        "body_modes": [mode._asdict() for mode in bias.bodies],
        "determinations": bias.determinations,
        "lookaheads": [encode([each.trigger, each.followers]) for each in bias.lookaheads],
        "disjunctive_heads": [
            [[mode._asdict() for mode in head.modes], encode(head.atoms), head.body_predicates]
            for head in bias.disjunctive_heads
        ],
        "worlds": declared.worlds,
        "folds": dict(declared.folds),
        "splits": dict(declared.splits),
        "closed_world": declared.closed_world,
        "settings": dict(declared.settings),
        "program": encode(declared.program),
        "extras": dict(declared.extras),
        "warnings": catalog.warnings,
    }
    return json.dumps(manifest, separators=(",", ":"))


def _predicate_json(predicate: Predicate, table: Table) -> Json:
    return {
        "name": predicate.name,
        "table": table.name.name,
        "rows": table.rows,
        "world": predicate.world,
        "arguments": [
            {"column": a.columns[0], "data_type": a.data_types[0], "type": a.type, "kind": a.kind}
            for a in predicate.arguments
        ],
    }


def loads(rows: Sequence[Mapping[str, Any]], backend: Backend) -> Catalog:
    """The catalog in the rows of the manifest's table."""
    try:
        (row,) = rows
        if row["version"] > VERSION:
            raise RelearnError(
                "A newer relearn loaded these facts. Upgrade relearn, or load the file again."
            )
        return _catalog(json.loads(row["manifest"]), backend)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError):
        raise RelearnError(
            "The table relearn.facts is damaged. Load the fact file into a new database."
        ) from None


def _catalog(manifest: Json, backend: Backend) -> Catalog:
    predicates = [_predicate(data) for data in manifest["predicates"]]
    rows = {data["table"]: int(data["rows"]) for data in manifest["predicates"]}
    bias = Bias(
        tuple(map(mode_from_json, manifest["head_modes"])),
        tuple(map(mode_from_json, manifest["body_modes"])),
        tuple((_signature(head), _signature(body)) for head, body in manifest["determinations"]),
        tuple(Lookahead(*decode(data)) for data in manifest["lookaheads"]),
        tuple(
            DisjunctiveHead(
                tuple(map(mode_from_json, modes)), decode(atoms), tuple(map(_signature, body))
            )
            for modes, atoms, body in manifest["disjunctive_heads"]
        ),
    )
    declarations = Declarations(
        manifest["format"],
        tuple(map(_signature, manifest["targets"])),
        bias,
        tuple(manifest["worlds"]),
        {name: tuple(worlds) for name, worlds in manifest["folds"].items()},
        {name: (tuple(train), tuple(test)) for name, (train, test) in manifest["splits"].items()},
        {without_role(p.signature): p for p in predicates if p.name.startswith(TRUE)},
        {without_role(p.signature): p for p in predicates if p.name.startswith(FALSE)},
        bool(manifest["closed_world"]),
        dict(manifest["settings"]),
        decode(manifest["program"]),
        dict(manifest["extras"]),
    )
    unavailable = {(name, arity): message for name, arity, message in manifest["unavailable"]}
    return Catalog(
        backend,
        described_tables(predicates, rows),
        Vocabulary(predicates, unavailable),
        declarations=declarations,
        warnings=tuple(manifest["warnings"]),
    )


def _signature(data: Json) -> Signature:
    name, arity = data
    return str(name), int(arity)


def _predicate(data: Json) -> Predicate:
    arguments = tuple(
        Argument((each["column"],), (each["data_type"],), each["type"], each["kind"])
        for each in data["arguments"]
    )
    return Predicate(data["name"], TableName(data["table"]), arguments, world=data["world"])
