"""The true atoms of the predicates in `timed_predicates`: what each example sees at its moment."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from relearn.engine.counter import Counter
from relearn.engine.engine import COUNT, Engine
from relearn.logic.clauses import Literal
from relearn.logic.terms import Value, Var
from relearn.mln.data.atom_tables import converted, example_atoms_table, fits, one_column
from relearn.mln.data.bins import Bins
from relearn.mln.data.relations import Relation
from relearn.mln.data.timed_predicates import TimedSummary, seen_numbers, seen_values


def summary_facts(
    counter: Counter,
    summaries: Sequence[TimedSummary],
    constants: Mapping[str, Sequence[Value]],
    bin_count: int | None,
    max_values: int,
) -> Iterator[tuple[Relation, pa.Table]]:
    """Each summary's relation and atoms. Without a `bin_count`, `constants` name the bins."""
    examples = example_atoms_table(counter.task)
    numbers = seen_numbers(counter, [summary for summary in summaries if summary.function])
    for summary in summaries:
        declaration, bins, rows = summary.declaration, None, examples
        named = constants.get(declaration.types[1], ())
        if summary.function:
            values = next(numbers)
            bins = Bins.of_numbers(values, bin_count) if bin_count else Bins.of_labels(named)
            values = bins.labelled(values) if bins else values
        else:
            categories = _categories(counter, summary, named, max_values)
            places, values = seen_values(counter, summary, categories)
            rows = examples.take(places)
        relation = Relation(declaration, bins={1: bins} if bins else {}, summary=summary)
        yield relation, rows.append_column("a1", values).drop_null()


def _categories(
    counter: Counter, summary: TimedSummary, named: Sequence[Value], most: int
) -> pa.Array:
    """The commonest values of the summary's column, and those that a program names."""
    value = Var("Value")
    column = Literal(summary.body[-1].predicate, (Var("Row"), value))
    found = Engine(counter.task.catalog, counter.vocabulary).bindings((column,), [value])
    found = pa.table({"value": one_column([found[value.name]]), COUNT: found[COUNT]})
    values = found.sort_by([(COUNT, "descending"), ("value", "ascending")])["value"]
    wanted = [converted(name, values.type) for name in named if fits(name, values.type)]
    return pa.array(dict.fromkeys([*values[:most].to_pylist(), *wanted]), values.type)
