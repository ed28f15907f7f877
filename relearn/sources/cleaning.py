"""Turns a table of text into a typed one, losing no row and no value.

A first pass gathers each column's values, or a sample where they are many, and these decide its
type. A second pass converts every row. Any value that does not fit joins the sample and the pass
is made again, so the result does not depend on the order of the rows.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.columns.number_codes import telling_pattern
from relearn.catalog.options import MISSING_NUMBERS, ReadOptions
from relearn.errors import RelearnError
from relearn.runtime import warn
from relearn.sources import conversion
from relearn.sources.cell_types import (
    PATTERNS,
    UNITS,
    CellType,
    cell_type,
    in_ascii_digits,
    proven_decimal,
)
from relearn.sources.copied_tables import CopiedTables

# Python looks at this many values of a column in a millisecond or so; Arrow checks the rest.
_SAMPLE = 500
_LARGEST_SAMPLE = 5_000
# Each round widens a type, and few types can widen more than twice.
_MOST_ROUNDS = 8
# With more labels than this, two that differ in case may well be different things.
MOST_LABELS = 200
# In a wide table the same warning could come thousands of times.
_MOST_WARNINGS = 20
_BLANKS = frozenset(MISSING_NUMBERS)

Batches = Callable[[], Iterator[pa.Table]]
"""Gives a table's rows anew at each call: at least one batch, and all with the same columns."""


@dataclass
class _Column:
    name: str
    counts: Counter[str] = field(default_factory=Counter)
    """Its values with their numbers of rows, or if it is not `is_complete`, a sample of them."""
    is_complete: bool = True
    has_na: bool = False
    is_repetitive: bool = True
    """Whether it pays to convert each distinct cell once, as far as earlier batches tell."""
    found: CellType = field(default_factory=CellType)
    spellings: dict[str, str] = field(default_factory=dict)
    """The usual letter case of each label that is written in another."""

    def gather(self, cells: pa.Array, missing: pa.Array) -> None:
        """Take in a batch of its untrimmed cells."""
        # A look at the first rows saves counting a million different values.
        is_varied = len(cells) > _SAMPLE and len(cells[: 2 * _SAMPLE].unique()) > _SAMPLE
        if self.is_complete and not is_varied:
            written, rows = cells.value_counts().flatten()
            values = conversion.trimmed(written, missing)
            if len(values) <= _SAMPLE or len(values.unique().drop_null()) <= _SAMPLE:
                for value, count in zip(values.to_pylist(), rows.to_pylist(), strict=True):
                    if value is not None:
                        self.counts[value] += count
                self.is_complete = len(self.counts) <= _SAMPLE
                return
        self.is_complete = False
        if len(self.counts) < _LARGEST_SAMPLE:
            cells = cells.drop_null()
            spread = conversion.trimmed(cells[:: len(cells) // _SAMPLE + 1], missing)
            self.counts.update(spread.drop_null().to_pylist())

    def distinct(self, cells: pa.Array) -> tuple[pa.Array, pa.Array | None]:
        """The cells that need converting, and each row's place among them if they are fewer."""
        if not self.is_repetitive or len(cells) <= _SAMPLE:
            return cells, None
        encoded = cells.dictionary_encode()
        self.is_repetitive = 2 * len(encoded.dictionary) < len(cells)
        return encoded.dictionary, encoded.indices

    def add(self, values: pa.Array) -> bool:
        """Add to the sample, and tell whether anything was new to it."""
        before = len(self.counts)
        self.counts.update(values.drop_null().unique()[:_SAMPLE].to_pylist())
        return len(self.counts) > before


@dataclass
class Findings:
    """What the values proved of the way in which the files were written."""

    date_orders: set[str] = field(default_factory=set)
    decimals: set[str] = field(default_factory=set)
    notes: dict[str, list[str]] = field(default_factory=dict)
    """Each reading that was a choice, with the files in which it was made."""

    def report(self) -> None:
        """A column that many files repeat is warned of once."""
        for note, (first, *others) in self.notes.items():
            more = f" (and {len(others):,} more like it)" if others else ""
            warn(f"{first}{more}: {note}.")


class Cleaner:
    """Cleans one table. `origin` names it in messages, and `delimiter` is its file's, if any."""

    def __init__(
        self,
        backend: CopiedTables,
        origin: str,
        delimiter: str | None,
        options: ReadOptions,
        findings: Findings,
    ) -> None:
        self.backend, self.origin, self.delimiter = backend, origin, delimiter
        self.options, self.findings = options, findings
        self.missing = pa.array(options.missing, pa.string())
        self.columns: dict[str, _Column] = {}

    def write(self, table: TableName, batches: Batches, as_text: Collection[str] = ()) -> None:
        """Make the table. Columns in `as_text` are only trimmed; any not of text pass unchanged."""
        self._gather(batches, as_text)
        self._decide(list(self.columns.values()))
        for rounds in itertools.count(1):
            unfit, enriched = self._convert_all(table, batches)
            before = {column.name: column.found for column in self.columns.values()}
            self._decide([self.columns[name] for name in unfit | enriched])
            changed = {
                name
                for name, column in self.columns.items()
                if _converts_otherwise(column.found, before[name])
            }
            if not unfit and not changed:
                break
            # A column that still does not fit, though its misfits were considered, stays text.
            for name in unfit - changed if rounds < _MOST_ROUNDS else unfit | changed:
                self.columns[name] = _Column(name, is_complete=False)
        self._report()

    def _gather(self, batches: Batches, as_text: Collection[str]) -> None:
        for batch in batches():
            for name, cells in _text_columns(batch):
                if as_text and names.find(name, as_text):
                    continue
                column = self.columns.setdefault(name, _Column(name))
                column.gather(cells, self.missing)
                if "NA" in self.options.missing and _are_countries(column.counts):
                    column.has_na |= bool(pc.equal(cells, "NA").true_count)

    def _decide(self, columns: Sequence[_Column]) -> None:
        for column in columns:
            column.found = cell_type(sorted(column.counts), column.name, self.options)
            is_label = column.found.form == "text" and not names.is_key_name(column.name)
            if is_label and column.is_complete and not self.options.keep_case:
                column.spellings = _usual_spellings(column.counts)
        if self._decimal_marks() == {","}:
            options = replace(self.options, decimal=",")
            for column in self._doubtful_numbers():
                column.found = cell_type(sorted(column.counts), column.name, options)

    def _doubtful_numbers(self) -> list[_Column]:
        """Columns such as 1,234, which may be a thousand and more, or one and a bit."""
        return [c for c in self.columns.values() if c.found.doubt and c.found.form != "text"]

    def _proven_marks(self) -> set[str]:
        return {m for c in self.columns.values() if (m := proven_decimal(c.found, c.counts))}

    def _decimal_marks(self) -> set[str]:
        """What other columns, the separator or other files tell of the decimal mark."""
        by_file = {"."} if self.delimiter in (",", None) else self.findings.decimals
        return self._proven_marks() or by_file

    def _convert_all(self, table: TableName, batches: Batches) -> tuple[set[str], set[str]]:
        """Write the table. Returns the columns with misfits, and those with new sample values."""
        unfit: set[str] = set()
        enriched: set[str] = set()
        for number, batch in enumerate(batches()):
            texts, places = {}, {}
            for name, cells in _text_columns(batch):
                if name in self.columns:
                    cells, places[name] = self.columns[name].distinct(cells)
                texts[name] = conversion.trimmed(cells, self.missing)
            values = self._converted(texts)
            for name, column in self.columns.items():
                if (misfits := _misfits(texts[name], values[name])) is not None:
                    column.add(misfits)
                    unfit.add(name)
                if not column.is_complete and column.add(_telling_values(texts[name], column)):
                    enriched.add(name)
            if not unfit:
                values |= {n: values[n].take(at) for n, at in places.items() if at is not None}
                rows = pa.table(dict(zip(batch.column_names, batch.columns, strict=True)) | values)
                (self.backend.append if number else self.backend.write_table)(table, rows)
        return unfit, enriched

    def _converted(self, texts: dict[str, pa.Array]) -> dict[str, pa.Array]:
        values = dict(texts)
        dated: dict[str, list[str]] = defaultdict(list)
        for name, column in self.columns.items():
            found = column.found
            if found.form == "text":
                values[name] = _in_usual_case(texts[name], column.spellings)
                continue
            if found.has_foreign_digits:
                values[name] = conversion.respelled(texts[name], in_ascii_digits)
            if found.form in PATTERNS:
                all_fit = column.is_complete and _BLANKS.isdisjoint(map(str.lower, column.counts))
                values[name] = conversion.as_values(values[name], found, all_fit=all_fit)
            else:
                dated[found.form].append(name)
        for form, alike in dated.items():
            moments = conversion.as_moments(self.backend, [values[name] for name in alike], form)
            values.update(zip(alike, moments, strict=True))
        return values

    def _report(self) -> None:
        """Note every reading that was a choice, and for later files what was proved."""
        marks = self._decimal_marks()
        self.findings.decimals |= self._proven_marks()
        self.findings.date_orders |= {c.found.order for c in self.columns.values() if c.found.order}
        notes = [note for column in self.columns.values() for note in _notes(column)]
        for column in self._doubtful_numbers():
            if len(marks) != 1 and column.found.form != "real":
                raise RelearnError(
                    f"{self.origin}: column {column.name} holds numbers such as "
                    f"{column.found.doubt!r}, whose mark may be for decimals or for thousands. "
                    "Name the decimal mark with --set decimal=comma or --set decimal=point."
                )
            if not marks and self.delimiter == ";":
                notes.append(
                    f"{column.found.doubt!r} in column {column.name} was read with a decimal "
                    "point. If the point marks thousands, use --set decimal=comma"
                )
        if more := notes[_MOST_WARNINGS:]:
            notes[_MOST_WARNINGS:] = [
                f"{len(more):,} more warnings on how columns were read, like these"
            ]
        for note in notes:
            self.findings.notes.setdefault(note, []).append(self.origin)


def _text_columns(batch: pa.Table) -> Iterator[tuple[str, pa.Array]]:
    for name, cells in zip(batch.column_names, batch.columns, strict=True):
        if pa.types.is_string(cells.type):
            yield name, cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()


def _converts_otherwise(found: CellType, before: CellType) -> bool:
    return found._replace(order=before.order, doubt=before.doubt, note=before.note) != before


def _misfits(texts: pa.Array, values: pa.Array) -> pa.Array | None:
    """The texts that gave no value, though they do not stand for a missing one."""
    if values.null_count == texts.null_count:
        return None
    lost = texts.filter(values.is_null()).drop_null()
    lost = lost.filter(pc.invert(pc.is_in(pc.utf8_lower(lost), pa.array(MISSING_NUMBERS))))
    return lost if len(lost) else None


def _telling_values(texts: pa.Array, column: _Column) -> pa.Array:
    """Values that fit a column's type and may yet speak against it, as 12E3 and €12 may."""
    if column.found.form == "text" and column.found.doubt:  # Is the day first, or the month?
        return texts.filter(pc.match_substring_regex(texts, r"^(\d\d?\D)?(1[3-9]|[23]\d)\D"))
    if column.found.form == "real":
        return texts.filter(conversion.matches(texts, telling_pattern(column.name)))
    if not column.found.form.startswith("written"):
        return texts[:0]
    # A value for each set of units, and for each length, since long numbers lose digits.
    shapes = pc.replace_substring_regex(texts, f"[^{UNITS}]", "0")
    return texts.take(pc.index_in(shapes.drop_null().unique(), shapes))


def _are_countries(values: Collection[str]) -> bool:
    return len(values) > 1 and all(len(text) == 2 and re.match("[A-Z]{2}", text) for text in values)


def _usual_spellings(counts: Counter[str]) -> dict[str, str]:
    """For a column of labels spelled Yes, yes and YES, the commonest spelling of each."""
    usual: dict[str, str] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        usual.setdefault(text.casefold(), text)
    if len(usual) > min(MOST_LABELS, counts.total() // 2):
        return {}
    return {text: best for text in sorted(counts) if (best := usual[text.casefold()]) != text}


def _in_usual_case(texts: pa.Array, spellings: dict[str, str]) -> pa.Array:
    if not spellings:
        return texts
    return conversion.respelled(texts, lambda text: spellings.get(text, text))


def _lookalikes(column: _Column) -> tuple[str, str] | None:
    """Two labels that differ only in the width of letters, a curly quote or a final full stop."""
    if column.found.form != "text" or not column.is_complete or len(column.counts) > MOST_LABELS:
        return None
    seen: dict[str, str] = {}
    for text in sorted(column.counts):
        plain = unicodedata.normalize("NFKC", text).replace("’", "'").removesuffix(".")
        if seen.setdefault(plain, text) != text:
            return seen[plain], text
    return None


def _notes(column: _Column) -> Iterator[str]:
    if column.found.note:
        yield f"column {column.name} {column.found.note}"
    if column.spellings:
        pair = " and ".join(map(repr, sorted(next(iter(column.spellings.items())))))
        yield (
            f"in column {column.name}, {pair} were read as one value. To keep letter case apart, "
            "use --set keep_case=true"
        )
    if alike := _lookalikes(column):
        yield (
            f"in column {column.name}, {alike[0]!r} and {alike[1]!r} were kept as different "
            "values. If they are one, spell them alike"
        )
    if column.has_na and _are_countries(column.counts):
        yield (
            f"in column {column.name}, 'NA' was read as missing. If it is a code like the others, "
            "list the real marks, as with --set missing=NULL"
        )
