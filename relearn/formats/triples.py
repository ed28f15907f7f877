"""Knowledge graphs: files of triples, separated by tabs or in N-Triples, and folders of them."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from relearn.catalog.fact_predicates import TRUE, table_name_for
from relearn.catalog.predicates import Argument, Predicate, domain_name
from relearn.catalog.schema import Declarations
from relearn.errors import Note, RelearnError, some
from relearn.formats import packed
from relearn.formats.facts import FactSource
from relearn.logic.clauses import BUILTINS
from relearn.textfile import decode_text, first_bytes, marked_encoding, read_bytes

FORMAT = "triples"
COLUMNS = ("subject", "relation", "object")
FOLD = "fold"
ALL_TRIPLES = "$$triple"
"""The predicate that holds every triple beside its fold. Its table is called `triples`."""
ENTITY = "entity"
"""The one type of all subjects and objects."""

_HEADINGS = (
    ("subject", "subj", "s", "head", "h", "source", "src", "from"),
    ("relation", "rel", "r", "predicate", "pred", "p", "property", "type", "label"),
    ("object", "obj", "o", "tail", "t", "target", "dst", "to"),
)
_FOLD_NAMES = {"train": "train", "test": "test"} | dict.fromkeys(
    ("valid", "validation", "val", "dev"), "valid"
)
_SUFFIXES = (".txt", ".tsv", ".tab", ".triples", ".nt", "")
_SNIFFED_BYTES = 1 << 16

_NODE = r"<[^<>\s]*>|_:\S+?"
_LITERAL = r'"(?:[^"\\]|\\.)*"(?:@[A-Za-z0-9-]+|\^\^<[^<>\s]*>)?'
_STATEMENT = re.compile(rf"\s*({_NODE})\s*(<[^<>\s]*>)\s*({_NODE}|{_LITERAL})\s*\.\s*(?:#.*)?")
_ESCAPE = re.compile(r"\\(?:u([0-9A-Fa-f]{4})|U(00(?:0[0-9A-Fa-f]|10)[0-9A-Fa-f]{4})|(.))")
_ESCAPED = {"t": "\t", "b": "\b", "n": "\n", "r": "\r", "f": "\f"}


def named_columns(names: Sequence[str]) -> list[str] | None:
    """Those of a table's columns that are called like a subject, a relation and an object."""
    by_spelling = {name.strip().casefold().removesuffix("_id"): name for name in names}
    found = [next((by_spelling[h] for h in usual if h in by_spelling), "") for usual in _HEADINGS]
    return found if all(found) else None


def predicate_name(relation: str) -> str:
    """A relation's own name, unless logic keeps that for itself."""
    is_taken = relation in (*BUILTINS, "member") or relation.startswith("$")
    return f"relation_{relation}" if is_taken else relation


# Telling triples from tables.


def _suffix(path: Path) -> str:
    return Path(packed.unpacked_name(path.name)).suffix.lower()


def _fold_files(folder: Path) -> list[tuple[str, Path]]:
    stems = ((path.name.partition(".")[0].lower(), path) for path in sorted(folder.iterdir()))
    return [
        (_FOLD_NAMES[stem], path)
        for stem, path in stems
        if stem in _FOLD_NAMES and path.is_file() and _suffix(path) in _SUFFIXES
    ]


def holds_triples(path: Path) -> bool:
    """Whether a file, or a folder's `train`, holds triples, and is no table under a header."""
    is_folder = path.is_dir()
    if is_folder:
        trained = [file for fold, file in _fold_files(path) if fold == "train"]
        if not trained:
            return False
        path = trained[0]
    if _suffix(path) not in _SUFFIXES or path.suffix.lower() == ".zip":
        return False
    start = first_bytes(path, _SNIFFED_BYTES)
    if how := packed.packing(start):
        start = packed.start_of(path, how, _SNIFFED_BYTES)
    text = start.decode(marked_encoding(start) or "utf-8", errors="replace")
    lines = [line for _, line in _lines(text.replace("\r", "\n"))]
    if _suffix(path) == ".nt" or _is_n_triples(lines):
        return True
    rows = [row for line in lines if len(row := _fields(line)) == 3]
    if 2 * len(rows) <= len(lines):
        return False
    if named_columns(rows[0]):
        return True
    # A header's words do not come again further down, as a graph's names do.
    uses = Counter(name for row in rows for name in set(row))
    if len(rows) > 1 and all(uses[name] == 1 for name in rows[0]):
        return is_folder and _suffix(path) != ".tsv"
    # In a lone file, numbers in the middle are rather measurements than relations.
    return is_folder or not any(re.fullmatch(r"[\d\s.,:+-]+", row[1]) for row in rows)


# Lines.


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers, but for empty lines and comments. A name may begin with `#` too."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not (line.lstrip().startswith("#") and len(_fields(line)) != 3):
            yield number, line


def _is_n_triples(lines: Sequence[str]) -> bool:
    return 2 * sum(bool(_STATEMENT.fullmatch(line)) for line in lines[:20]) > len(lines[:20])


def _fields(line: str) -> list[str]:
    """A spreadsheet pads its rows with tabs, and may put quotes around a cell."""
    fields = [field.strip() for field in line.rstrip().split("\t")]
    return [_unquoted(field) for field in fields] if '"' in line else fields


def _unquoted(field: str) -> str:
    is_quoted = re.fullmatch(r'"(?:[^"]|"")*"', field)
    return field[1:-1].replace('""', '"').strip() if is_quoted else field


def _unescaped(match: re.Match[str]) -> str:
    code = match[1] or match[2]
    return chr(int(code, 16)) if code else _ESCAPED.get(match[3], match[3])


def _terms(line: str) -> list[str]:
    """An IRI loses its brackets. A literal keeps its quotes, and so equals no IRI."""
    match = _STATEMENT.fullmatch(line)
    terms = [term[1:-1] if term[0] == "<" else term for term in match.groups()] if match else []
    if "\\" not in line:
        return terms
    # Some writers escape a character as its two halves in UTF-16.
    plain = (_ESCAPE.sub(_unescaped, term).encode("utf-16", "surrogatepass") for term in terms)
    return [term.decode("utf-16", "replace") for term in plain]


def _text(path: Path, encoding: str | None) -> str:
    data = read_bytes(path)
    if how := packed.packing(data):
        with tempfile.TemporaryDirectory() as folder:
            data = read_bytes(packed.unpack(path, how, Path(folder), str(path)))
    return decode_text(data, str(path), encoding)


def _rows(path: Path, encoding: str | None) -> Iterator[Sequence[str]]:
    lines = list(_lines(_text(path, encoding)))
    is_n_triples = _suffix(path) == ".nt" or _is_n_triples([line for _, line in lines[:20]])
    order = [0, 1, 2]
    header = _fields(lines[0][1]) if lines and not is_n_triples else []
    if len(header) == 3 and (named := named_columns(header)):
        order, lines = [header.index(name) for name in named], lines[1:]
    for number, line in lines:
        row = _terms(line) if is_n_triples else _fields(line)
        if len(row) != 3 or not all(row):
            form = "<subject> <relation> <object> ." if is_n_triples else "three names, with tabs"
            raise RelearnError(
                f"{path}:{number}: {line.strip()[:80]!r} is no triple. Write each as {form}"
                f"{'' if is_n_triples else ' between them.'}"
            )
        yield row[order[0]], row[order[1]], row[order[2]]


def read_triples(path: Path, encoding: str | None = None) -> FactSource:
    """A file, or a folder whose `train`, `valid` and `test` files are its folds."""
    files = _fold_files(path) if path.is_dir() else [("", path)]
    parts, notes = [], []
    for fold, file in files:
        columns = list(zip(*_rows(file, encoding), strict=True)) or [(), (), ()]
        arrays = [pa.array(column, pa.string()) for column in columns]
        parts.append(pa.table([*arrays, pa.repeat(fold, len(arrays[0]))], [*COLUMNS, FOLD]))
    if path.is_dir():
        read = {file for _, file in files}
        if others := [other.name for other in sorted(path.glob("[!.]*")) if other not in read]:
            notes.append(Note(f"Of {path}, only the triples are read, and not {some(others)}."))
    return triple_source(pa.concat_tables(parts), str(path), notes)


def triple_source(
    rows: pa.Table, origin: str, notes: Sequence[str] = (), stored: Sequence[str | None] = ()
) -> FactSource:
    """One predicate for each relation, from the text columns `COLUMNS` and `FOLD`.

    Where there is a fold `train`, the predicates hold it alone, so that no learner sees a held-out
    triple. `stored` is the schema, the table and the three columns that exported SQL is to read.
    """
    if not len(rows):
        raise RelearnError(f"{origin} holds no triples. Check that it was written whole.")
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
    if repeats := len(rows) - len(distinct):
        notes = [*notes, Note(f"Repeated triples of {origin} count once: {repeats:,}.")]
    rows = distinct.sort_by([(name, "ascending") for name in (COLUMNS[1], *COLUMNS[::2], FOLD)])
    folds = sorted(filter(None, pc.unique(rows[FOLD]).to_pylist()))
    tables: dict[str, pa.Table] = {}
    taken: set[str] = set()

    def predicate(name: str, wish: str, table: pa.Table) -> Predicate:
        table_name = table_name_for(wish, taken)
        tables[table_name.name] = table
        types = {
            column: column if column in ("relation", FOLD) else ENTITY
            for column in table.column_names
        }
        return Predicate(
            name, table_name, tuple(Argument((c,), ("text",), types[c]) for c in types)
        )

    ends = pa.chunked_array([*rows["subject"].chunks, *rows["object"].chunks])
    predicates = [
        predicate(ALL_TRIPLES, "triples", rows),
        predicate(domain_name(ENTITY), "entities", pa.table({ENTITY: pc.unique(ends)})),
    ]
    positives, start = {}, 0
    for counted in pc.value_counts(rows["relation"]).to_pylist():
        own, name = rows.slice(start, counted["counts"]), predicate_name(counted["values"])
        start += len(own)
        pairs = own.group_by(["subject", "object"], use_threads=False).aggregate([])
        if "train" in folds:
            positives[name, 2] = predicate(TRUE + name, TRUE + name, pairs)
            pairs = own.filter(pc.equal(own[FOLD], "train")).select(["subject", "object"])
        predicates.append(predicate(name, name, pairs))
    declarations = Declarations(
        FORMAT,
        folds=dict.fromkeys(folds, ()),
        positives=positives,
        extras={"stored": list(stored or (None, "triples", *COLUMNS))},
    )
    every = (*predicates, *positives.values())
    return FactSource(tables, every, declarations, warnings=tuple(notes))
