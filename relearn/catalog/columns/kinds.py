"""Decides what each column holds, and so which literals may be asked of it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from relearn.backends.base import Backend
from relearn.catalog import names
from relearn.catalog.columns.number_codes import MOST_CODES, why_codes
from relearn.catalog.columns.profile import ColumnProfile
from relearn.catalog.columns.profiling import measure, text_values
from relearn.catalog.dates.rare import may_count_time, names_a_month, read_dates
from relearn.catalog.dates.usual import date_spellings, is_date_name, settled
from relearn.catalog.layout import ColumnName
from relearn.catalog.predicates import Kind
from relearn.catalog.reading import BLANKS, FALSE_WORDS, TRUE_WORDS
from relearn.logic.values import NUMBER
from relearn.runtime import warn

# So many of a text column's values decide whether it holds dates or numbers.
_VALUES_EXAMINED = 1000
# Longer than any label or product name: such values are prose.
_LONGEST_CATEGORY = 120
# A weekday, a month's name, nanoseconds and the name of a zone fit into this.
_LONGEST_STAMP = 64
_LOOKUP_ROWS = 300  # A list of countries or genres; in a longer table, names are no categories.
# January 1900, as a month. Days and seconds are all larger.
_SMALLEST_STAMP = 190001
_NUMBER = re.compile(NUMBER)
_WHOLE = re.compile(r"[+-]?\d{1,18}(\.0*)?", re.ASCII)
_MAY_BE_VALUE = re.compile(r"\s*([+-.]?\d|[A-Za-z]{3,9}(,? +[A-Za-z]{3,9})?(,? +|[-/])\d)")
_NUMBERED_THINGS = frozenset(
    ["account", "acct", "phone", "fax", "mobile", "ssn", "iban", "isbn", "ean", "barcode"]
)
_PROSE = [(word,) for word in ("address", "email", "phone", "url", "comment", "note", "notes")]
_SECRETS = [(word,) for word in ("password", "passwd", "pwd")]
_PERSONAL = frozenset({"address", "email", "phone", "url", "street", "surname", "forename"})
_NAMED_THINGS = frozenset({"product", "item", "article", "project", "course", "job", "file"})
_ROW_NUMBERS = re.compile(r"(row|rownum|rownumber|index|idx|unnamed\d*|column\d+|seq|)")


def recognise_readings(
    backend: Backend,
    columns: Sequence[ColumnProfile],
    date_order: str | None,
    date_formats: Mapping[ColumnName, str],
) -> str | None:
    """Find the dates and numbers that are stored as something else, and set their readings.

    Returns the order of day and month that was given or found.
    """
    for column in columns:
        spelled = date_formats.get(column.full_name)
        if spelled and column.stored_type in ("text", "integer"):
            column.reading = f"{'timestamp' if '%M' in spelled else 'date'}:{spelled}"
        elif column.stored_type == "real" and column.high != column.high:
            column.reading = "real"  # NaN, which sorts above every number, is a missing value.
    suspects = [column for column in columns if not column.reading and _is_suspect(column)]
    ambiguous = []
    orders = set()
    for column, found in zip(
        suspects, text_values(backend, suspects, _VALUES_EXAMINED), strict=True
    ):
        values = without_blanks(found)
        ways, unreadable = read_dates(values, column.name)
        if ways and unreadable:
            warn(
                f"{column.full_name} holds dates, so {unreadable[0]!r} was read as a missing value."
            )
        if len(ways) > 1:
            ambiguous.append((column, ways, values[0]))
        elif ways:
            column.reading = ways[0].reading
            orders.add(ways[0].order)
        elif values and column.stored_type == "text":
            _recognise_number(column, values)
    orders.discard("")
    order = date_order or (orders.pop() if len(orders) == 1 else None)
    for column, ways, example in ambiguous:
        if way := settled(ways, order):
            column.reading = way.reading
        else:
            column.doubt = (
                f"{column.full_name} holds dates such as {example!r} that may put the day or the "
                f"month first. Say which with --set date_order="
                f"{' or --set date_order='.join(way.order for way in ways)}."
            )
    measure(backend, [column for column in columns if column.reading])
    return order


def _is_suspect(column: ColumnProfile) -> bool:
    if column.low is None:
        return False
    if column.stored_type in ("integer", "real") and _may_be_stamps(column):
        return True
    if column.stored_type == "integer":
        ends = [str(column.low), str(column.high)]
        return bool(date_spellings(ends, column.name)) or (
            len(ends[0]) == len(ends[1]) and bool(date_spellings(ends, "date"))
        )
    if column.stored_type != "text" or column.longest > _LONGEST_STAMP:
        return False
    return is_date_name(column.name) or any(
        not without_blanks([e]) or _MAY_BE_VALUE.match(e) for e in (column.low, column.high)
    )


def _may_be_stamps(column: ColumnProfile) -> bool:
    """Numbers such as 1721347200000 or 202403, under a name that suits a time."""
    is_named = may_count_time(column.name) or names_a_month(column.name)
    return is_named and column.high >= _SMALLEST_STAMP and not names.is_key_name(column.name)


def without_blanks(texts: Iterable[str]) -> list[str]:
    return [text.strip() for text in texts if text.strip().lower() not in BLANKS]


def _recognise_number(column: ColumnProfile, values: list[str]) -> None:
    numbers = [text for text in values if _NUMBER.fullmatch(text)]
    words = sorted({text.lower() for text in values} - {text.lower() for text in numbers})
    # A word or two among many numbers, such as 'unknown', must not cost the column.
    allowed = min(3, len(numbers) // (30 if re.search(r"\d", "".join(words)) else 10))
    is_code = names.is_code_name(column.name) or names.has_word(column.name, names.CATEGORY_WORDS)
    if not numbers or len(words) > allowed or "|" in "".join(words):
        if len(numbers) > 5 * len(words) > 0 and not is_code:
            warn(
                f"{column.full_name} holds mostly numbers, but also {words[0]!r}, so it is text. "
                'Mend such values, or give it the kind "number" in a task file to skip them.'
            )
        return
    column.is_whole = all(_WHOLE.fullmatch(text) for text in numbers)
    if is_code or column.name in column.table.info.primary_key or why_codes(numbers, column.name):
        return
    if not any(re.match(r"0\d|\d{16}", text) for text in numbers):
        column.reading = "integer" if column.is_whole else "real"
        if words:
            column.reading += f":{'|'.join(words)}"
            warn(f"{column.full_name} holds numbers, so {words[0]!r} was read as a missing value.")


def is_lookup_sized(rows: int, columns: int) -> bool:
    """Whether a table is small enough to be a list of kinds: a key, a name and little else."""
    return rows <= _LOOKUP_ROWS and columns <= 4


def column_kind(column: ColumnProfile, *, is_key: bool, names_its_rows: bool) -> Kind:
    """`names_its_rows` is true of a small lookup table, such as one of genres."""
    if column.data_type == "other" or column.doubt:
        return "unusable"
    if is_key:
        return "identifier"
    if column.table.rows and not column.present:
        return "unusable"
    if column.data_type in ("date", "timestamp"):
        return "date"
    if column.data_type == "boolean" or _is_two_truths(column):
        return "boolean"
    if column.is_year:
        return "number"
    varied = column.distinct > MOST_CODES or (column.never_repeats and column.distinct > 2)
    if names.is_key_name(column.name) and (column.can_join or not column.present):
        return "identifier" if varied else "category"
    if column.data_type == "text":
        return _text_kind(column, names_its_rows)
    return _number_kind(column, varied) if column.is_whole else "number"


def _is_two_truths(column: ColumnProfile) -> bool:
    if column.distinct != 2 or column.low is None:
        return False
    ends = {str(end).lower().removesuffix(".0") for end in (column.low, column.high)}
    return bool(ends & TRUE_WORDS and ends & FALSE_WORDS)


def _number_kind(column: ColumnProfile, varied: bool) -> Kind:
    numbers_rows = column.is_unique and column.high - column.low + 1 == column.table.rows
    if numbers_rows and (
        column.table.rows >= 20 or _ROW_NUMBERS.fullmatch(names.snake(column.name))
    ):
        is_measure = names.has_word(column.name, names.MEASURE_WORDS)
        return "number" if is_measure and column.low > 1 else "identifier"
    if names.has_word(column.name, names.MEASURE_WORDS):
        return "number"
    mostly_distinct = varied and column.distinct * 2 > column.seen
    if names.has_word(column.name, names.CATEGORY_WORDS):
        return "identifier" if mostly_distinct else "category"
    is_label = names.is_code_name(column.name) or names.has_word(column.name, _NUMBERED_THINGS)
    return "identifier" if is_label and varied and column.high >= 100_000 else "number"


def may_quote(column: str) -> bool:
    """Whether a rule may name the words of a text column: not those of a secret, or of a person.

    >>> [may_quote(name) for name in ("subject", "product_name", "last_name", "password")]
    [True, True, False, False]
    """
    words = names.words(column)
    is_name = any(word.endswith("name") for word in words) and _NAMED_THINGS.isdisjoint(words)
    return not (is_name or words[-1:] in _SECRETS or _PERSONAL.intersection(words))


def _text_kind(column: ColumnProfile, names_its_rows: bool) -> Kind:
    if names.words(column.name)[-1:] in _SECRETS:
        return "text"  # A rule would print the value.
    if column.lists_tags:
        return "category"
    is_prose = column.longest > _LONGEST_CATEGORY or names.words(column.name)[-1:] in _PROSE
    if is_prose and column.distinct > MOST_CODES:
        return "text"
    repeats_often = column.distinct * 2 <= column.seen
    is_short_list = column.distinct <= 2 or column.distinct <= min(12, 0.75 * column.seen)
    if repeats_often or is_short_list or names_its_rows:
        return "category"
    ends = (column.low, column.high)
    is_code = all(re.search(r"\d", end) and " " not in end for end in ends)
    return "identifier" if is_code or names.is_code_name(column.name) else "text"
