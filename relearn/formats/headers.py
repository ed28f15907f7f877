"""Finds the header among a table's first rows, or that there is none, and names the columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from relearn.catalog import names
from relearn.catalog.options import MISSING, MISSING_NUMBERS, HeaderChoice
from relearn.errors import RelearnError
from relearn.runtime import warn

MOST_COLUMNS = 10_000
"""Every column is typed and profiled. A wider file is refused before that work starts."""
SNIFFED_ROWS = 200
"""How many rows decide a file's layout: far more than any title, and read in no time."""

# So many columns settle whether a row is a header, however wide the table is.
_JUDGED_COLUMNS = 100
_DIGITS = re.compile(r"[+-]?[$€£¥]?[\d.,:/ -]*\d(?:[eE][+-]?\d+|%|T[\d:.]+Z?)?")
_PLAIN_NUMBER = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?")
_NAME_WORDS = (
    names.CODE_WORDS
    | names.CATEGORY_WORDS
    | names.MEASURE_WORDS
    | {"name", "title", "description", "label", "text", "city", "country", "source", "target"}
)

Row = tuple[int, Sequence[str]]
"""The line on which a row starts, and its cells."""


class Header(NamedTuple):
    names: tuple[str, ...]
    rows_above: int
    """How many rows come before the data, the header's own included."""
    notes: tuple[str, ...] = ()
    """Warnings, to be given once the table is read."""
    margin: int = 0
    """How many blank header cells follow the last column. People write notes under them."""


def filled(cells: Sequence[str]) -> int:
    """How many cells are not blank."""
    return sum(map(bool, map(str.strip, cells)))


def used_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def numbers(cells: Sequence[str]) -> int:
    """How many cells hold a number, a date or a time."""
    return sum(1 for cell in cells if _DIGITS.fullmatch(cell.strip()))


def check_width(columns: int, origin: str) -> None:
    if columns > MOST_COLUMNS:
        raise RelearnError(
            f"{origin} has {columns:,} columns; the limit is {MOST_COLUMNS:,}. "
            "Keep those that matter, or split it into tables that share a key."
        )


def find_header(start: Sequence[Row], origin: str, has_header: HeaderChoice = None) -> Header:
    """The header among a table's first rows. `has_header` is the user's word on it, if any."""
    places = [at for at, (_, cells) in enumerate(start) if used_width(cells)]
    if not places:
        raise RelearnError(f"{origin} is empty. Give it a header row, or remove it.")
    rows = [start[at][1] for at in places]
    usual = Counter(map(filled, rows))
    width = max(usual, key=lambda count: (usual[count], count))
    titles = next(n for n, cells in enumerate(rows) if not _is_title(cells, rows[n + 1 :], width))
    at, cells, below = places[titles], rows[titles], rows[titles + 1 :]
    usual_width = Counter(map(used_width, rows)).most_common(1)[0][0]
    columns = min(max(used_width(cells), usual_width), len(cells))
    check_width(columns, origin)
    place = f"{origin}:{start[at][0]}"
    verdict = _verdict(cells, below, has_header)
    notes = []
    if titles:
        role = "first row" if verdict == "data" else "header"
        notes.append(f"{place}: taken as the {role}; what is above it was skipped.")
    if verdict == "data":
        if has_header is not False:
            notes.append(
                f"{origin} has no header row, so its columns are column1, column2 and so on. "
                "If its first row does name them, use --set header=true."
            )
        return Header(column_names([""] * len(cells[: _widest(rows)]), origin), at, tuple(notes))
    if verdict == "unsure":
        notes.append(
            f"{place}: taken as the header, though it looks like data. If it is data, use "
            "--set header=false."
        )
    if has_header != "unless numbers" and (gap := _gap_before_note(cells[:columns], below)):
        note = " ".join(cells[gap:]).strip()
        notes.append(f"{place}: {note[:40]!r} was skipped as a note beside the table.")
        columns = gap
    if below and _is_units(below[0], below[1:]):
        at = places[titles + 1]
        notes.append(f"{origin}:{start[at][0]}: skipped, as it gives units rather than values.")
    return Header(column_names(cells[:columns], origin), at + 1, tuple(notes), len(cells) - columns)


def _gap_before_note(cells: Sequence[str], below: Sequence[Sequence[str]]) -> int | None:
    """The empty column between a table and a remark that someone wrote level with its header."""
    gap = next((n for n, cell in enumerate(cells) if not cell.strip()), None)
    if not gap or any(filled(row[gap : gap + 1]) for row in below):
        return None
    is_phrase = filled(cells[gap:]) == 1 and len(" ".join(cells[gap:]).split()) > 2
    is_sparse = sum(used_width(row) > gap for row in below) * 3 < len(below)
    return gap if is_phrase and is_sparse else None


def _widest(rows: Sequence[Sequence[str]]) -> int:
    return max(map(used_width, rows))


def _verdict(cells: Sequence[str], below: Sequence[Sequence[str]], choice: HeaderChoice) -> str:
    if choice is None:
        verdict = _judge(cells, below)
        return "unsure" if verdict == "header" and _is_like_the_rows(cells, below) else verdict
    if choice == "unless numbers":
        choice = not (numbers(cells[:1]) and numbers(cells) * 2 > filled(cells))
    return "header" if choice else "data"


def _is_like_the_rows(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether nothing sets a row of words apart: no word of a column's name, and no other look."""
    for n, cell in enumerate(map(str.strip, cells[:_JUDGED_COLUMNS])):
        column = [row[n].strip() for row in below if len(row) > n]
        is_named = names.is_key_name(cell) or names.has_word(cell, _NAME_WORDS)
        if is_named or _sign(cell, column) not in ("word", "value"):
            return False
        if _look(cell) not in map(_look, column):
            return False
    is_numbered = len(cells) > 1 and _is_code_like(cells[0], cells[1:])  # As q1, q2, q3 are.
    return not is_numbered and len(below) > 2  # Fewer rows show no pattern to be like.


def _look(text: str) -> str:
    """
    >>> _look("Ann Lee"), _look("first_name")
    ('Aa Aa', 'a_a')
    """
    kinds = (
        "A" if c.isupper() else "a" if c.isalpha() else "0" if c.isdigit() else c for c in text
    )
    return "".join(kind for kind, _ in itertools.groupby(kinds))


def _judge(
    cells: Sequence[str], below: Sequence[Sequence[str]]
) -> Literal["header", "data", "unsure"]:
    """Whether a row names the columns, going by how each cell compares with those under it."""
    cells = cells[:_JUDGED_COLUMNS]
    below = [row for row in below if row[:_JUDGED_COLUMNS] != cells]  # Not a repeated header.
    signs = Counter(
        _sign(cell.strip(), [row[n].strip() for row in below if len(row) > n])
        for n, cell in enumerate(cells)
        if cell.strip() not in MISSING and cell.strip().lower() not in MISSING_NUMBERS
    )
    if signs["name"]:
        return "header"
    if _counts_up(cells) and not any(_counts_up(row[:_JUDGED_COLUMNS]) for row in below[:3]):
        return "header" if numbers(cells) < signs.total() else "unsure"
    alike = signs["number"] + signs["value"]
    if numbers(cells[:1]) and (signs["number"] or len(cells) == 1):
        return "data"
    if signs["number"] > signs["unlike number"] and not signs["label"]:
        return "data"
    if alike * 2 > signs.total():
        return "data" if alike > 1 and len(below) > 2 else "unsure"
    return "unsure" if alike + signs["unlike number"] > signs["label"] else "header"


def _sign(cell: str, column: Sequence[str]) -> str:
    """What a cell of the first row is to the values under it."""
    values = [text for text in column if text not in MISSING]
    is_numeric = bool(values) and numbers(values) >= 0.8 * len(values)
    if not _DIGITS.fullmatch(cell):
        if cell in values or (len(values) > 2 and _is_code_like(cell, values)):
            return "value"
        if is_numeric:
            return "name"
        # Every value of this column comes again and again, but for this one.
        return "label" if len(set(values)) * 3 <= len(values) > 0 else "word"
    if not values:
        return "number"
    # A year or a date stands above amounts in a table with a column for each period.
    lengths = {len(re.split(r"[.,]", text)[0].lstrip("-")) for text in values}
    if re.fullmatch(r"(19|20)\d\d", cell) and is_numeric and 4 not in lengths:
        return "unlike number"
    if cell.isdecimal() and len(values) > 1 and all("." in text for text in values):
        return "unlike number"
    if not _PLAIN_NUMBER.fullmatch(cell) and all(map(_PLAIN_NUMBER.fullmatch, values)):
        return "name"
    return "number" if is_numeric else "unlike number"


def _is_code_like(cell: str, values: Sequence[str]) -> bool:
    """Whether a cell such as `p0` differs only in its digits from all the values."""
    shapes = {re.sub(r"\d+", "0", text) for text in (cell, *values)}
    return len(shapes) == 1


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether a row's numbers number its columns: 0, 1, 2 as pandas writes, or 2022, 2023."""
    texts = [cell.strip() for cell in cells if _DIGITS.fullmatch(cell.strip())]
    if len(texts) < 2 or not all(text.isdecimal() and len(text) <= 6 for text in texts):
        return False
    values = list(map(int, texts))
    steps = {later - earlier for earlier, later in itertools.pairwise(values)}
    are_years = all(1900 <= value <= 2100 for value in values)
    if are_years:
        return min(steps) > 0 or max(steps) < 0
    return len(steps) == 1 and min(steps) > 0 and (len(values) > 2 or values == [0, 1])


def _is_units(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has only words that its columns never repeat, some of them above numbers."""
    if numbers(cells):
        return False
    texts = map(str.strip, cells[:_JUDGED_COLUMNS])
    words = {n: text for n, text in enumerate(texts) if text not in MISSING}
    columns = {n: [row[n].strip() for row in below if len(row) > n] for n in words}
    if any(word in columns[n] for n, word in words.items()):
        return False
    over_numbers = [n for n, column in columns.items() if 5 <= numbers(column) == filled(column)]
    is_unit = [
        len(words[n]) <= 20 and words[n].lower() not in MISSING_NUMBERS for n in over_numbers
    ]
    return any(is_unit) and (len(over_numbers) > 1 or not cells[0].strip())


def _is_title(cells: Sequence[str], below: Sequence[Sequence[str]], width: int) -> bool:
    """Whether a row stands above the table, whose rows usually fill `width` cells."""
    count = filled(cells)
    if not below or count >= width:
        return False
    if cells[0].startswith("#"):
        return True
    if not cells[0].strip() and count == width - 1 and used_width(cells) == width:
        return False  # The header of a table whose first column labels the rows.
    following = next((n for n, other in enumerate(below) if filled(other) * 2 > width), None)
    if following is None:
        return False
    row = below[following]
    if count * 2 > width:
        return used_width(cells) < used_width(row) and not numbers(row)
    # A header with many blank cells has data right under it, where a title has a header.
    may_be_header = following == 0 and len(cells) >= used_width(row) and used_width(cells) > 1
    return not (may_be_header and _judge(row, below[1:]) == "data")


def column_names(cells: Iterable[object], origin: str) -> tuple[str, ...]:
    """Names that are trimmed, never blank, and distinct in any letter case."""
    taken: dict[str, str] = {}
    repeats = []
    for number, cell in enumerate(cells, 1):
        wish = re.sub(r"[\s\0]+", " ", str(cell)).strip(" \ufeff\u200b") or f"column{number}"
        name = wish
        while name.casefold() in taken:
            name += f"_{number}"
        if name != wish:
            repeats.append(f"two columns named {wish!r}; the second is called {name!r}")
        taken[name.casefold()] = name
    if repeats:
        others = f" So it is with {len(repeats) - 1:,} more." if len(repeats) > 1 else ""
        warn(f"{origin} has {repeats[0]}.{others}")
    return tuple(taken.values())
