"""The examples of a target that is a column: one for each row of its table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.catalog.layout import Layout, StoredColumn, StoredTable
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.reading import POSITION, TRUE_WORDS
from relearn.catalog.rows import read_table
from relearn.catalog.vocabulary import plain_name
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.task.question.target_text import Place, TargetText
from relearn.task.resolved import Counterpart
from relearn.task.spec import Target
from relearn.task.targets.labels import Labelling, choose_labelling
from relearn.task.task import Examples

COMPARISON_WORDS = {
    ">": "over",
    ">=": "at_least",
    "<": "under",
    "<=": "at_most",
    "!=": "not",
    "=": "",
}


class FoundExamples(NamedTuple):
    target: Target
    examples: Examples
    labels: np.ndarray
    weights: np.ndarray
    labelling: Labelling | None = None
    warnings: Sequence[str] = ()


class Chosen(NamedTuple):
    """Masks over some rows: those that `--where` keeps, and those of them that may have a label."""

    is_example: np.ndarray
    may_learn: np.ndarray


def head_variable(type_name: str) -> Var:
    name = "".join(part.capitalize() for part in type_name.split("_"))
    return Var(name if name.isascii() and name[:1].isalpha() else "Row")


def with_row_key(layout: Layout, target: Place) -> Layout:
    """The layout, with the target's rows numbered if nothing but the label tells them apart."""
    table, label = target
    assert label is not None
    if table.primary_key and label.name not in table.primary_key:
        return layout
    is_joined = any(table.name in (key.table, key.ref_table) for key in layout.foreign_keys)
    if table.primary_key and (table.key_declared or (is_joined and label.kind == "identifier")):
        other = f", or --target {table.name} for its pairs" if len(table.primary_key) == 2 else ""
        raise RelearnError(
            f"{table.name}.{label.name} is part of the table's key. Choose another column{other}."
        )
    return with_row_numbers(layout, table)


def with_row_numbers(layout: Layout, table: StoredTable) -> Layout:
    name = "row_number"
    while name in map(str.casefold, table.by_name):
        name = f"_{name}"
    number = StoredColumn(name, "integer", "identifier", table.rows, 0, "integer", POSITION)
    numbered = replace(table, columns=(number, *table.columns), primary_key=(name,))
    return replace(layout, tables=tuple(numbered if t is table else t for t in layout.tables))


def row_predicate(vocabulary: Vocabulary, table: StoredTable) -> Predicate:
    return next(p for p in vocabulary if p.table == table.name and p.form == "row")


def column_predicate(vocabulary: Vocabulary, place: Place) -> Predicate:
    assert place.column is not None
    for predicate in vocabulary:
        is_about = predicate.table == place.table.name and predicate.form == "column"
        if is_about and predicate.arguments[1].columns == (place.column.name,):
            return predicate
    raise RelearnError(
        f"{place.table.name}.{place.column.name} is a key, or has a type that no rule can test. "
        "Choose another column."
    )


def read_rows(source: Counterpart, table: StoredTable, others: Sequence[str]) -> pa.Table:
    """The key columns, as `k0`, `k1`, ..., and others, as `v0`, ..., in the order of the key."""
    wanted = {f"k{n}": name for n, name in enumerate(table.primary_key)}
    order = [(alias, "ascending") for alias in wanted]
    wanted |= {f"v{n}": name for n, name in enumerate(others)}
    outputs = {}
    for alias, name in wanted.items():
        match = source.match(table.name, name)
        if match.problem:
            raise RelearnError(match.problem)
        outputs[alias] = match.name, match.reading
    rows = source.catalog.backend.query(read_table(source.tables[table.name].name, outputs))
    for position, field in enumerate(rows.schema):
        if pa.types.is_float32(field.type) and field.name == f"v{len(others) - 1}":
            # By way of its digits, or 0.1 would come out above 0.1.
            exact = rows[position].cast(pa.string()).cast(pa.float64())
            rows = rows.set_column(position, field.name, exact)
    return rows.sort_by(order).combine_chunks()


def columns_of(
    source: Counterpart, table: StoredTable, names: Sequence[str], keys: pa.Table
) -> pa.Table:
    """Some columns' values in the rows with these keys."""
    rows, values = read_rows(source, table, names), [f"v{n}" for n in range(len(names))]
    aliases = [f"k{n}" for n in range(keys.num_columns)]
    if len(aliases) == 1:  # Arrow's join is slow to import, and must be sorted afterwards.
        return rows.select(values).take(pc.index_in(keys[0], rows["k0"], skip_nulls=True))
    asked = keys.rename_columns(aliases).append_column("at", pa.array(np.arange(len(keys))))
    found = asked.join(rows, aliases, join_type="left outer")
    return found.sort_by("at").select(values)


def column_of(
    source: Counterpart, table: StoredTable, column: StoredColumn, keys: pa.Table
) -> pa.Array:
    return columns_of(source, table, [column.name], keys)[0].combine_chunks()


def column_examples(
    source: Counterpart,
    vocabulary: Vocabulary,
    wanted: TargetText,
    moment: Place | None,
    recorded: Mapping[str, Any] | None,
    choose: Callable[[pa.Table], Chosen] | None = None,
) -> FoundExamples:
    table, column = wanted.place
    assert column is not None
    name = f"{table.name}.{column.name}"
    labels_from = column_predicate(vocabulary, wanted.place)
    rows_from = source.predicate(row_predicate(vocabulary, table))
    others = [moment.column.name] if moment and moment.column else []
    rows = read_rows(source, table, [*others, column.name])
    rows, warnings = keyed_rows(rows, table)
    (argument,) = rows_from.arguments
    keys = rows.select(range(len(argument.columns))).rename_columns(list(argument.columns))
    values, passed_over = rows.columns[-1].combine_chunks(), None
    if choose:
        is_example, may_learn = choose(keys)
        values = values.take(pa.array(np.arange(len(rows)), mask=~may_learn)).filter(is_example)
        rows, keys, passed_over = (
            rows.filter(is_example),
            keys.filter(is_example),
            keys.filter(~may_learn),
        )
    if recorded:
        labelling = Labelling.from_json(recorded, column)
    else:
        labelling, notes = choose_labelling(name, column, values, wanted.operator, wanted.operand)
        warnings += notes
    labels = labelling.labels(values)
    moments = rows["v0"].combine_chunks() if others else None
    if moments is not None and moments.null_count:
        warnings.append(
            f"{moments.null_count:,} rows of {table.name} have no {others[0]}, "
            "so they see no row of any dated table."
        )
    variable = head_variable(argument.type)
    target = Target(
        _target_text(name, labelling, wanted),
        Literal(_head_name(labels_from, labelling, vocabulary), (variable,)),
        (argument,),
        (Literal(rows_from.name, (variable,)),),
        labelling.kind,
        classes=labelling.values if labelling.kind == "classes" else (),
        positive_values=labelling.values if _lists_positives(labelling) else (),
        moment=source.predicate(column_predicate(vocabulary, moment)) if moment else None,
        source=source.predicate(labels_from),
    )
    examples = Examples(keys, moments, passed_over=passed_over)
    return FoundExamples(target, examples, labels, np.ones(len(labels)), labelling, warnings)


def keyed_rows(rows: pa.Table, table: StoredTable) -> tuple[pa.Table, list[str]]:
    """The rows that have a key. One that repeats is an error: its predictions would be confused."""
    warnings = []
    width = len(table.primary_key)
    for position, name in enumerate(table.primary_key):
        if missing := rows[position].null_count:
            rows = rows.filter(pc.is_valid(rows[position]))
            warnings.append(f"{missing:,} rows of {table.name} have no {name}, and are left out.")
    repeats = np.ones(max(len(rows) - 1, 0), dtype=bool)
    for key in rows.columns[:width] if len(rows) > 1 else ():
        repeats &= pc.equal(key[1:], key[:-1]).to_numpy()
    if repeats.any():
        key = [column[int(repeats.argmax())].as_py() for column in rows.columns[:width]]
        raise RelearnError(
            f"{table.name} has several rows with {', '.join(table.primary_key)} = "
            f"{', '.join(map(str, key))}, though that is its key. Remove the repeats."
        )
    return rows, warnings


def _lists_positives(labelling: Labelling) -> bool:
    return labelling.kind == "binary" and labelling.operator == "="


def _target_text(name: str, labelling: Labelling, wanted: TargetText) -> str:
    if wanted.operator:
        return f"{name}{wanted.operator}{wanted.operand}"
    if labelling.kind != "binary" or (labelling.values == (True,) and labelling.values[0] is True):
        return name
    return f"{name}={labelling.values[0]}"


def _head_name(labels_from: Predicate, labelling: Labelling, vocabulary: Vocabulary) -> str:
    """Such as `customer_churned`, `loan_status_b_or_d` and `invoice_total_over_10`."""
    name = labels_from.name
    values = [str(value).lower() for value in labelling.values]
    is_plain_truth = labels_from.arguments[1].kind == "boolean" and TRUE_WORDS.issuperset(values)
    if labelling.kind == "binary" and not (is_plain_truth and labelling.operator == "="):
        spelled = [plain_name(f"minus {v}" if v.startswith("-") else v) for v in values[:4]]
        name = "_".join(
            filter(None, (name, COMPARISON_WORDS[labelling.operator], "_or_".join(spelled)))
        )
    while (name, 1) in vocabulary:
        name += "_target"
    return name
