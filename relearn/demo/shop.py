"""Makes the demo shop inside DuckDB, and looks for its planted rules in a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from string import Template
from typing import NamedTuple

import duckdb

from relearn.backends.duckdb import DuckDBBackend
from relearn.errors import RelearnError
from relearn.logic.clauses import AggregateTest, Literal
from relearn.logic.terms import Value
from relearn.models.base import Model
from relearn.models.frame import plain_literals
from relearn.models.rules import Rule
from relearn.runtime import progress
from relearn.sources.databases import DUCKDB, Access
from relearn.textfile import read_text, replacing

TARGET = "customer.churned"
MOMENT = "customer.renews_on"
DEFAULT_ROWS = 40_000
"""The shop's purchases unless `--rows` is given: few, so that a first run is quick."""

_MARK = "Made by relearn demo"
# DuckDB keeps an index in memory for each declared key. Past this, relearn discovers the keys.
_MOST_ROWS_WITH_KEYS = 200_000


class Planted(NamedTuple):
    """A planted rule, and what a learned one must name to be taken for it."""

    words: str
    raises_odds: bool
    predicates: frozenset[str]
    constant: Value

    def found_in(self, model: Model) -> int | None:
        """The number of the plainest rule that holds this one, or its opposite, the right way."""
        matches = [
            (not affirms, len(rule.rule), number)
            for number, rule in enumerate(model.rules, 1)
            for literals, affirms in _tests(rule)
            if self._is_named_by(literals) and (affirms == (rule.weight > 0)) == self.raises_odds
        ]
        return min(matches)[-1] if matches else None

    def _is_named_by(self, literals: Sequence[Literal]) -> bool:
        has_constant = any(self.constant in lit.args for lit in literals)
        return has_constant and self.predicates <= {literal.predicate for literal in literals}


def _tests(rule: Rule) -> Iterator[tuple[Sequence[Literal], bool]]:
    """Each aggregate of a rule, then its other literals; and whether they ask for a presence."""
    if rule.clause is None:
        return
    for condition in rule.clause.body:
        if isinstance(condition, AggregateTest):
            yield list(plain_literals([condition])), condition.comparison in (">", ">=")
    literals = rule.clause.literals
    yield literals, not any(lit.negated or lit.predicate == "\\=" for lit in literals)


PLANTED = (
    Planted(
        "an unresolved billing ticket",
        True,
        frozenset({"ticket_topic", "ticket_resolved"}),
        "billing",
    ),
    Planted("two or more returned purchases", True, frozenset({"purchase_returned"}), True),
    Planted("a purchase of coffee", False, frozenset({"product_category"}), "coffee"),
    Planted("the annual plan", False, frozenset({"customer_plan"}), "annual"),
)


def ensure_shop(path: Path, rows: int | None, access: Access) -> int:
    """Make the shop, or accept the one made earlier. Returns its number of purchases."""
    if not path.exists():
        make_shop(path, rows or DEFAULT_ROWS, access)
        return rows or DEFAULT_ROWS
    present = _purchases(path, access)
    if present is None:
        raise RelearnError(f"{path} exists and is not a demo database. Name a new file.")
    if rows not in (None, present):
        raise RelearnError(f"{path} is a demo of {present:,} rows. Delete it, or name a new file.")
    return present


def make_shop(path: Path, rows: int, access: Access) -> None:
    """`rows` is the number of purchases. The file appears only when it is complete."""
    progress(f"Making {rows:,} purchases")
    keys = {
        "primary_key": "PRIMARY KEY",
        "references_customer": "REFERENCES customer (customer_id)",
        "references_product": "REFERENCES product (product_id)",
    }
    script = Template(read_text(Path(__file__).with_name("shop.sql"))).substitute(
        keys if rows <= _MOST_ROWS_WITH_KEYS else dict.fromkeys(keys, ""),
        rows=f"{rows:d}::BIGINT",
        customers=max(50, min(rows // 10, rows // 100 + 10_000)),
        mark=_MARK,
    )
    if not path.parent.is_dir():
        raise RelearnError(f"Cannot write {path}: there is no folder {path.parent}. Make it.")
    with (
        replacing(path) as scratch,
        closing(DuckDBBackend(scratch, **access._replace(create=True)._asdict())) as backend,
        backend.transaction(),
    ):
        try:
            backend.connection.execute(script)
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            cause = str(error).splitlines()[0]
            raise RelearnError(f"Cannot make {path}: {cause}. Ask for fewer rows.") from None


def _purchases(path: Path, access: Access) -> int | None:
    if not DUCKDB.recognises(path):
        return None
    with closing(DuckDBBackend(path, **access._asdict())) as backend:
        marked = "SELECT estimated_size FROM duckdb_tables() WHERE comment = ?"
        found = backend.connection.execute(marked, [_MARK]).fetchone()
    return None if found is None else int(found[0])
