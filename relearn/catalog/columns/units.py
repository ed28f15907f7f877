"""What a column of numbers or dates measures, and so which arithmetic on it means something.

The name decides first, then the database's comment, then the range of the values. A guess only
narrows what a search tries. It never changes how a stored model scores.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from relearn.catalog import names
from relearn.catalog.predicates import Predicate
from relearn.catalog.rows import stored_column
from relearn.catalog.schema import Catalog, CatalogColumn

UnitKind: TypeAlias = Literal[
    "amount",  # Adds up: money paid, distance travelled, points won.
    "count",
    "duration",
    "level",  # Has a true zero, but does not add up over rows: a balance, a price, a speed.
    "rate",  # A share or a percentage.
    "scale",  # Has no true zero: a temperature, a rating.
    "age",
    "rank",
    "year",
    "birth_year",
    "calendar_part",  # The number of a month, a week or a weekday.
    "time_of_day",
    "coordinate",
    "code",
    "date",
    "birth_date",
    "unknown",
]

_ADDITIVE = ("amount", "count", "duration", "unknown")
_WITH_A_TRUE_ZERO = (*_ADDITIVE, "level")
_WITH_A_MEAN = (*_WITH_A_TRUE_ZERO, "rate", "scale", "age", "rank", "year", "birth_year")

_MEANINGS: Mapping[tuple[UnitKind, str], str] = {
    ("amount", "money"): """amount amt cost revenue sale spend spent payment paid fee tax discount
        disc refund profit income debt loan expense freight tip fare deposit withdrawal premium
        budget rent bonus usd eur gbp dollar euro cent betrag umsatz montant importe""",
    ("level", "money"): "balance price salary wage limit worth msrp saldo preis prix precio",
    ("amount", "length"): "distance km mile mileage meter metre",
    ("level", "length"): "height width depth altitude alt elevation",
    ("level", "speed"): "speed velocity gust mph kph",
    ("level", "pressure"): "pressure",
    ("amount", "points"): "point pts goal",
    ("count", ""): "count cnt quantity qty unit seat lap win click view visit vote",
    ("duration", "time"): """duration delay elapsed tenure latency millisecond ms sec second
        minutes mins hours hrs days weeks months years""",
    ("rate", "share"): """pct percent percentage share ratio rate proportion fraction probability
        humidity""",
    ("scale", "temperature"): "temp temperature dewp celsius fahrenheit",
    ("scale", "rating"): "rating score star grade",
    ("age", "age"): "age",
    ("rank", "rank"): "rank ranking position pos place placing standing grid seed",
    ("coordinate", "latitude"): "lat latitude",
    ("coordinate", "longitude"): "lon lng longitude",
    ("coordinate", "direction"): "dir direction heading bearing azimuth",
    ("code", ""): "zip zipcode postcode postal phone ssn sku upc ean isbn version flight tz",
}
_BY_WORD = {word: meaning for meaning, listed in _MEANINGS.items() for word in listed.split()}

_DURING = ("last", "this", "next", "past", "prev", "previous", "prior", "each", "one", "in", "a")
_CALENDAR_PARTS: Mapping[str, tuple[UnitKind, int]] = {
    "quarter": ("calendar_part", 4),
    "month": ("calendar_part", 12),
    "week": ("calendar_part", 53),
    "day": ("calendar_part", 366),
    "weekday": ("calendar_part", 7),
    "dow": ("calendar_part", 7),
    "hour": ("time_of_day", 24),
    "minute": ("calendar_part", 60),
}
"""Each with its greatest value. Past that, `minute` is a duration."""

_BIRTH = re.compile(r"birth|^dob$|^yob$|^born$|geburt|naissance|nacimiento")
_YEAR_WORDS = frozenset({"year", "yr", "season", "vintage", "yob"})
_SUMMARIES = frozenset({"avg", "average", "mean", "median", "per", "cumulative", "ytd"})
_COUNTING = frozenset({"n", "num", "number", "nb", "no"})
# Whole numbers that all lie here are taken for years, whatever their column is called.
_FIRST_LIKELY_YEAR, _LAST_LIKELY_YEAR = 1850, 2100
_LAST_CLOCK_READING = 2400
# Two columns of unknown unit may be compared if their ranges share this much of their union.
_LEAST_OVERLAP = 0.1


@dataclass(frozen=True)
class Unit:
    kind: UnitKind
    dimension: str = ""
    """What it shares with the columns that it may be compared with, if that is known."""
    low: float | None = None
    high: float | None = None

    @property
    def may_sum(self) -> bool:
        """Over many rows."""
        return self.kind in _ADDITIVE

    @property
    def may_average(self) -> bool:
        """Or take the least and the greatest of."""
        return self.kind in _WITH_A_MEAN

    @property
    def may_divide(self) -> bool:
        """Whether it may stand on either side of a ratio, as in cost per seat."""
        return self.kind in _WITH_A_TRUE_ZERO

    @property
    def has_weekdays(self) -> bool:
        """Whether its weekday, month and hour could matter."""
        return self.kind == "date"


def unit_of(catalog: Catalog, predicate: Predicate, position: int) -> Unit:
    """The unit of one argument of a predicate."""
    argument = predicate.arguments[position]
    if len(argument.columns) != 1 or argument.kind not in ("number", "date"):
        return Unit("code")
    table_name, name = stored_column(predicate, argument.columns[0])
    tables = (table for table in catalog.tables if table.name == table_name)
    column = next((c for table in tables for c in table.columns if c.name == name), None)
    if column is None or catalog.declarations is not None:
        # In a fact file the predicate says what its last argument is, and the type the others.
        is_last = position == len(predicate.arguments) - 1
        column = CatalogColumn(predicate.name if is_last else argument.type, "other", argument.kind)
    return unit_of_column(column)


def unit_of_column(column: CatalogColumn) -> Unit:
    """
    >>> unit_of_column(CatalogColumn("unit_price", "real", "number")).kind
    'level'
    >>> unit_of_column(CatalogColumn("built", "integer", "number", low=1956, high=2013)).kind
    'year'
    """
    name, comment = (_words(text) for text in (column.name, column.comment))
    is_birth = any(_BIRTH.search(word) for word in (*name, *comment[:4]))
    if column.kind == "date":
        return Unit("birth_date" if is_birth else "date", "date")
    # A name ends on what it is (`discount_rate`), and a comment begins with it.
    found = _by_name(name, column) or _by_words(comment, column)
    kind, dimension = found or ("unknown", "")
    if kind == "year" or (found is None and _holds_years(column)):
        kind, dimension = "birth_year" if is_birth else "year", "year"
    elif found is None and column.data_type == "real" and _lies_within(column, 0, 1):
        kind, dimension = "rate", "share"
    elif kind in _ADDITIVE and _SUMMARIES.intersection(name):
        kind = "level"
    return Unit(kind, dimension, column.low, column.high)


def comparable(one: Unit, other: Unit) -> bool:
    """Whether one minus the other, or one above the other, means something.

    >>> comparable(Unit("year", "year"), Unit("birth_year", "year"))
    True
    >>> comparable(Unit("rank", "rank", 1, 30), Unit("coordinate", "latitude", -37, 57))
    False
    """
    if "code" in (one.kind, other.kind):
        return False
    if one.dimension and other.dimension:
        return one.dimension == other.dimension
    kinds = {one.kind, other.kind} - {"unknown"}
    return (
        len(kinds) <= 1 and kinds <= {*_WITH_A_TRUE_ZERO, "scale"} and _ranges_overlap(one, other)
    )


def _words(text: str) -> tuple[str, ...]:
    return tuple(stem for word in names.words(text) if (stem := word.rstrip("0123456789")))


def _by_name(name: tuple[str, ...], column: CatalogColumn) -> tuple[UnitKind, str] | None:
    if len(name) > 1 and name[0] in _COUNTING:
        return _by_words(name[-1:], column) or ("count", "")
    if "per" in name[1:]:  # `cost_per_mile` is a cost.
        return _by_words(name[: name.index("per", 1)][::-1], column)
    if name[-1:] and name[-1] in _CALENDAR_PARTS and _is_during(name[:-1]):
        return _by_words(name[-2::-1], column)  # `visits_last_week` counts visits.
    found = _by_words(name[::-1], column)
    is_numbered = names.is_code_name(column.name) and column.data_type != "real"
    return ("code", "") if is_numbered and (found is None or found[0] in _ADDITIVE) else found


def _is_during(words: tuple[str, ...]) -> bool:
    """Whether a name that goes on with `week` is of something in a week, and not its number."""
    return any(word in _DURING or names.singular(word) != word for word in words)


def _by_words(words: tuple[str, ...], column: CatalogColumn) -> tuple[UnitKind, str] | None:
    """The meaning of the first word that has one which the values bear out."""
    for word in words:
        if word in _YEAR_WORDS and _lies_within(column, 1000, 3000, if_unmeasured=True):
            return "year", "year"
        if word in _CALENDAR_PARTS:
            kind, greatest = _CALENDAR_PARTS[word]
            fits = _lies_within(column, 0, greatest, if_unmeasured=True)
            return (kind, word) if fits else ("duration", "time")
        if word == "time":
            return ("time_of_day", "clock") if _reads_like_a_clock(column) else ("duration", "time")
        meaning = _BY_WORD.get(word) or _BY_WORD.get(names.singular(word))
        if meaning and _is_borne_out(meaning[0], column):
            return ("age", "age") if meaning[0] == "duration" and "age" in words else meaning
    return None


def _is_borne_out(kind: UnitKind, column: CatalogColumn) -> bool:
    if kind == "coordinate":
        return _lies_within(column, -180, 360, if_unmeasured=True)
    return kind != "rank" or column.low is None or column.low >= 0


def _lies_within(
    column: CatalogColumn, low: float, high: float, *, if_unmeasured: bool = False
) -> bool:
    if column.low is None or column.high is None:
        return if_unmeasured
    return low <= column.low and column.high <= high


def _holds_years(column: CatalogColumn) -> bool:
    fits = _lies_within(column, _FIRST_LIKELY_YEAR, _LAST_LIKELY_YEAR)
    return fits and all(end == int(end or 0) for end in (column.low, column.high))


def _reads_like_a_clock(column: CatalogColumn) -> bool:
    """Such as 1730 for half past five. The latest reading is in the afternoon or evening."""
    if column.high is None or not _lies_within(column, 0, _LAST_CLOCK_READING):
        return False
    return column.high >= _LAST_CLOCK_READING / 2 and column.high % 100 < 60


def _ranges_overlap(one: Unit, other: Unit) -> bool:
    if one.low is None or one.high is None or other.low is None or other.high is None:
        return True
    shared = min(one.high, other.high) - max(one.low, other.low)
    return shared > _LEAST_OVERLAP * (max(one.high, other.high) - min(one.low, other.low))
