"""Makes a table of text from rows of cells, leaving out titles, notes, totals and footers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from relearn.catalog.options import HeaderChoice
from relearn.errors import RelearnError
from relearn.formats.delimited import and_more
from relearn.formats.headers import SNIFFED_ROWS, Header, Row, filled, find_header, used_width
from relearn.runtime import warn

# Cells are Python objects only until their batch is full: about 60 MB at a time.
_CELLS_PER_BATCH = 1_000_000
_ROWS_PER_SHAPE = 10  # With fewer, a column of dates or labels has not shown all its spellings.
_NUMERAL = re.compile(r"[-+]?[0.,]*")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)


def text_table(
    rows: Iterable[Row], origin: str, has_header: HeaderChoice = None, *, may_be_cut: bool = False
) -> pa.Table:
    """Rows of cells as a table of text. Any row that is not kept as it stands is reported.

    A file `may_be_cut` off if its last line has no line end.
    """
    rows = iter(rows)
    start = list(itertools.islice(rows, SNIFFED_ROWS))
    header = find_header(start, origin, has_header)
    for note in header.notes:
        warn(note)
    rows = itertools.chain(start[header.rows_above :], rows)
    if may_be_cut:
        rows = _without_cut_value(rows, start[header.rows_above :], len(header.names), origin)
    if header.margin:
        rows = _without_margin(rows, header, origin)
    rows = _without_footer(_without_headers(rows, header.names, origin), header.names, origin)
    data = _without_totals(_of_one_width(rows, len(header.names), origin), origin)
    schema = pa.schema([(name, pa.string()) for name in header.names])
    batches = []
    while batch := list(itertools.islice(data, _CELLS_PER_BATCH // len(header.names))):
        columns = [pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)]
        batches.append(pa.record_batch(columns, schema=schema))
    return pa.Table.from_batches(batches, schema)


def is_totals(cells: Sequence[str]) -> bool:
    """Whether a last row sums up the others."""
    first, *others = [cell.strip() for cell in cells if cell.strip()] or [""]
    is_named = bool(_TOTAL.fullmatch(first))
    return is_named and all(re.search(r"\d", cell) for cell in others)


def is_cut_off(cells: Sequence[str], earlier: Sequence[Row], width: int) -> bool:
    """Whether a last line without a line end is only the start of a row like the `earlier` ones."""
    others = [row for _, row in earlier if row is not cells and used_width(row)]
    if not cells or not others or any(len(row) < width for row in others):
        return False  # Short rows are this file's habit.
    if len(cells) < width:
        return _is_start_of_one(cells[0], [row[0] for row in others])
    # All cells are there, but the last may be 2024-0. A number that lost digits shows no sign.
    shape, shapes = _shape(cells[-1]), {_shape(row[-1]) for row in others}
    is_regular = len(shapes) * _ROWS_PER_SHAPE <= len(others)
    if not is_regular or shape in shapes or all(_NUMERAL.fullmatch(other) for other in shapes):
        return False
    return bool(shape) and any(other.startswith(shape) for other in shapes)


def _shape(cell: str) -> str:
    return re.sub(r"\d", "0", cell.strip())


def _is_start_of_one(cell: str, values: Sequence[str]) -> bool:
    """Whether it is no longer than some value, and has no sort of character that they lack."""

    def sorts(text: str) -> set[str]:
        return set(re.sub(r"[^\W\d]", "a", _shape(text)))

    is_short = cell.isdigit() or len(cell) <= max(map(len, values))  # Keys grow.
    return is_short and sorts(cell) <= sorts("".join(values))


def _without_cut_value(
    rows: Iterator[Row], earlier: Sequence[Row], width: int, origin: str
) -> Iterator[Row]:
    """If the file breaks off in mid-row, leave out the value that it broke off in."""
    line, cells = next(rows, (0, []))
    for row in rows:
        yield line, cells
        line, cells = row
    if is_cut_off(cells, earlier, width) and not is_totals(cells):
        warn(
            f"{origin}:{line}: the file seems to be cut off in this row, as by an unfinished "
            f"download, so rows may be missing. Its last value, {cells[-1][:40]!r}, was left out. "
            "Copy the file again, or if it is whole, end its last line."
        )
        cells = [*cells[:-1], *[""] * width][:width]
    yield line, cells


def _without_margin(rows: Iterable[Row], header: Header, origin: str) -> Iterator[Row]:
    """Leave out what is written beside the table, under blank header cells."""
    width = len(header.names)
    lines: list[int] = []
    example = ""
    for line, cells in rows:
        if len(cells) <= width + header.margin and filled(cells[width:]):
            lines.append(line)
            example = example or " ".join(cells[width:]).strip()
            cells = cells[:width]
        yield line, cells
    if lines:
        warn(
            f"{origin}:{lines[0]}{and_more(lines)}: {example[:40]!r} has no header, and was "
            "skipped as a note beside the table. To keep it, give its column a name."
        )


def _without_headers(rows: Iterable[Row], names: tuple[str, ...], origin: str) -> Iterator[Row]:
    """Leave out blank rows, and the header where files were pasted together."""
    width = len(names)
    for line, cells in rows:
        first = cells[0].strip() if cells else ""
        if first == names[0] and width > 1 and tuple(c.strip() for c in cells[:width]) == names:
            warn(f"{origin}:{line}: the header is repeated here, and was skipped.")
        elif first or used_width(cells):
            yield line, cells


def is_remark(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a lone cell or phrase, which at the end of a table makes it a footer."""
    if len(cells) == 1:
        return width > 1
    return width > 2 and " " in cells[0].strip() and used_width(cells) == 1


def _without_footer(rows: Iterable[Row], names: tuple[str, ...], origin: str) -> Iterator[Row]:
    remarks: list[Row] = []
    for row in rows:
        if is_remark(row[1], len(names)):
            remarks.append(row)
            continue
        if remarks:  # Data follows, so they were rows too.
            yield from remarks
            remarks = []
        yield row
    if remarks:
        line, cells = remarks[0]
        warn(f"{origin}:{line}: {cells[0][:40]!r} and what follows was skipped as a footer.")


def _of_one_width(rows: Iterable[Row], width: int, origin: str) -> Iterator[Sequence[str]]:
    short: list[int] = []
    for line, cells in rows:
        if len(cells) == width:
            yield cells
            continue
        if used_width(cells) > width:
            raise RelearnError(
                f"{origin}:{line}: {used_width(cells)} cells under a header of {width}. Put "
                "quotes around a value that holds the separator, or use --set delimiter=CHAR."
            )
        if len(cells) < width:
            short.append(line)
        yield [*cells, *[""] * width][:width]
    if short:
        warn(
            f"{origin}:{short[0]}: too few cells{and_more(short)}; the last ones were taken as "
            "missing."
        )


def _without_totals(rows: Iterator[Sequence[str]], origin: str) -> Iterator[Sequence[str]]:
    last = next(rows, None)
    if last is None:
        return
    for row in rows:
        yield last
        last = row
    if len(last) > 1 and is_totals(last):
        warn(f"{origin}: the last row holds totals, and was skipped.")
    else:
        yield last
