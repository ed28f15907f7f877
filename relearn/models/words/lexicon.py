"""What tables, columns and predicates are called in a sentence."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.predicates import Argument, Predicate, Vocabulary, domain_name
from relearn.catalog.rows import stored_column
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.models.frame import Frame
from relearn.task.spec import Target
from relearn.task.task import AnyTask

Context = Frame | AnyTask | Vocabulary

_ABBREVIATIONS = {
    "amt": "amount",
    "avg": "average",
    "cnt": "count",
    "dest": "destination",
    "dob": "date of birth",
    "pct": "percent",
    "qty": "quantity",
    "trans": "transaction",
    "txn": "transaction",
}
_TABLE_PREFIXES = ("tbl", "dim", "fact", "fct", "stg", "raw")
_RUN_TOGETHER = re.compile(
    r"(?P<lead>has(?!h)|same|known)(?P<noun>\w{3,})|(?P<verb>\w{3,}(?:ed|ght|en))(?P<end>by|under|in)"
)
_INITIALS = re.compile(r"(?!ID$)\d?[A-Z]{1,4}\d?")
"""A column such as RBI or 2B, whose readers would not know it in small letters."""
_LONGEST_COMMENT = 6
"""In words. A longer comment explains its column, and would not do as the column's name."""


class Lexicon:
    """The nouns of one source. A task file's `names` come first, then a column's comment."""

    def __init__(self, context: Context) -> None:
        self.targets: tuple[Target, ...] = ()
        self._given: Mapping[str, str] = {}
        self._comments: dict[tuple[TableName, str], str] = {}
        if isinstance(context, Vocabulary):
            self.vocabulary = context
            return
        given = context.spec.options.get("names", {})
        self._given = {key.casefold(): text for key, text in given.items()}
        if isinstance(context, Frame):
            self.vocabulary, self.targets = context.vocabulary, context.targets
            return
        self.vocabulary = context.parts[0].vocabulary
        self.targets = tuple(part.target for part in context.parts)
        self._comments = {
            (table.name, column.name): column.comment
            for table in context.catalog.tables
            for column in table.columns
            if column.comment
        }

    def head_arguments(self, head: Literal) -> dict[Var, Argument]:
        """What the head's variables stand for, as far as is known."""
        fitting = [t for t in self.targets if len(t.arguments) == len(head.args)]
        known = [t.arguments for t in fitting if t.head.predicate == head.predicate]
        known += [p.arguments for p in [self.predicate(head)] if p]
        known += [target.arguments for target in fitting]
        pairs = zip(head.args, known[0], strict=True) if known else ()
        return {term: argument for term, argument in pairs if isinstance(term, Var)}

    def predicate(self, literal: Literal) -> Predicate | None:
        return None if literal.is_builtin else self.vocabulary.get(literal.signature)

    def noun(self, type_name: str) -> str:
        """What one thing of a type is called: `order_items` gives `order item`."""
        rows = self._rows.get(type_name)
        for key in (type_name, *([str(rows.table), rows.table.name] if rows else ())):
            if key.casefold() in self._given:
                return self._given[key.casefold()]
        *first, last = _plain(type_name).split() if len(type_name) > 1 else ["thing"]
        if first and first[0] in _TABLE_PREFIXES:
            del first[0]
        if last == "id" and first:
            *first, last = first
        return " ".join([*first, names.singular(last) if self._is_plural(type_name) else last])

    def column(self, predicate: Predicate) -> str:
        """What a column is called: `loan_due_date` gives `due date`."""
        row, value = predicate.arguments
        stored = stored_column(predicate, value.columns[0]) if value.columns else None
        if stored is not None:
            for key in (str(stored), f"{stored.table.name}.{stored.column}", stored.column):
                if key.casefold() in self._given:
                    return self._given[key.casefold()]
            comment = _as_name(self._comments.get((stored.table, stored.column), ""))
            if comment and value.kind != "identifier":
                return comment
            is_code = re.fullmatch(r"[A-Z]+\d+", stored.column)
            if is_code and predicate.name.endswith(f"_{stored.column.lower()}"):
                return stored.column  # A code such as A4 keeps its capitals.
            is_read_as_stored = predicate.name.endswith(f"_{'_'.join(names.words(stored.column))}")
            if _INITIALS.fullmatch(stored.column) and is_read_as_stored and self._has_lower_case:
                return stored.column
        name = predicate.name.removeprefix(f"{row.type}_")
        subject = name if name[-1:].isdigit() else names.subject(name) or name
        if value.kind != "identifier":
            return _plain(name).removesuffix(" id" if value.kind == "number" else "")
        # A key that is named after its table, or as that table names it, has no role of its own.
        parent = self._rows.get(value.type)
        is_namesake = parent is not None and parent.arguments[0].columns == value.columns
        if is_namesake or names.entity(value.type) == names.singular(subject):
            return self.noun(value.type)
        return _plain(name)

    def relation(self, literal: Literal) -> str:
        """What a predicate of facts is called: `advisedby` gives `advised by`."""
        name, predicate = literal.predicate, self.predicate(literal)
        if name.casefold() in self._given:
            return self._given[name.casefold()]
        last = predicate.arguments[-1].type if predicate and len(literal.args) == 2 else ""
        if len(last) > 3 and len(names.words(name)) == 1 and name.endswith(last):
            name = f"{name.removesuffix(last)}_{last}".removeprefix("in_")
        return _plain(name).removeprefix("known ")

    def has_other_keys(self, predicate: Predicate) -> bool:
        """Whether a foreign key's table has another to the same rows, as sender and recipient."""
        types = [argument.type for argument in predicate.arguments]
        alike = (p for p in self.vocabulary if [argument.type for argument in p.arguments] == types)
        return sum(p.form == "column" for p in alike) > 1 or types[0] == types[1]

    def is_row_type(self, type_name: str) -> bool:
        """Whether the type is a table's rows, or a link's key that has no table of its own."""
        return type_name in self._rows

    def is_about(self, type_name: str, parent_type: str) -> bool:
        """Whether rows of a type are only dated remarks on their one parent, as labels are.

        What is said of that parent's rows is then said of the example, without naming the parent.
        """
        if not any(target.moment for target in self.targets):
            return False
        keys = [
            [argument.type for argument in predicate.arguments]
            for predicate in self.vocabulary
            if predicate.form == "column" and predicate.arguments[1].kind == "identifier"
        ]
        joins = [pair for pair in keys if type_name in pair and self.is_row_type(pair[1])]
        return joins == [[type_name, parent_type]]

    @cached_property
    def _rows(self) -> dict[str, Predicate]:
        return {
            p.arguments[0].type: p
            for p in self.vocabulary
            if p.form != "relation" or (p.has_repeats and p.name.startswith(domain_name("")))
        }

    @cached_property
    def _has_lower_case(self) -> bool:
        """False where every column is spelled in capitals, which then mark no abbreviation."""
        columns = (name for p in self.vocabulary for a in p.arguments for name in a.columns)
        return 2 * sum(map(str.isupper, every := list(columns))) < len(every)

    def _is_plural(self, type_name: str) -> bool:
        """`news` is a plural only if most tables have names like `orders`, or its key says so."""
        tables = [name for name, p in self._rows.items() if p.form != "relation"]
        are_most = 2 * sum(names.singular(table) != table for table in tables) >= len(tables) > 0
        key = self._rows[type_name].arguments[0].columns if type_name in self._rows else ()
        in_key = {word for column in key for word in names.words(column)}
        return are_most or any(names.singular(w) in in_key for w in names.words(type_name)[-1:])


def _plain(name: str) -> str:
    """
    >>> _plain("taughtby"), _plain("hasposition"), _plain("order_qty")
    ('taught by', 'has position', 'order quantity')
    """
    words: list[str] = []
    for word in names.words(name):
        parts = _RUN_TOGETHER.fullmatch(word)
        words += filter(None, parts.groups()) if parts else [_ABBREVIATIONS.get(word, word)]
    return " ".join(words) or name


def _as_name(comment: str) -> str:
    """A comment's first phrase, if that is short enough to name a column."""
    phrase = re.split(r"[.;:,](?:\s|$)|\s[(-]|\n", comment.strip())[0].strip()
    phrase = re.sub(r"^(the|an?) ", "", phrase, flags=re.IGNORECASE)
    if not 0 < len(phrase.split()) <= _LONGEST_COMMENT:
        return ""
    return phrase if phrase[1:2].isupper() else phrase[0].lower() + phrase[1:]
