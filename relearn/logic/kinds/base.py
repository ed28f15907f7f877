"""What every kind of measurement says of itself, and the registry that its class enters."""

from __future__ import annotations

import math
import typing
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Protocol

from relearn.errors import RelearnError, nearest
from relearn.logic.clauses import Aggregate, AggregateTest, Literal
from relearn.logic.kinds.contrasts import CONTRASTS
from relearn.logic.kinds.folds import Formula, Operation, RowFold, step
from relearn.logic.kinds.pace import Pace, Variant
from relearn.logic.printing import aggregate_text
from relearn.logic.terms import Expr, Value

# Weights then stay within 2**40 of each other, so that sums of them keep their precision.
_MOST_HALF_LIVES = 40

KINDS: dict[str, Kind] = {}
"""Every kind by its stored name, in the order in which the search proposes them."""


class Subject(NamedTuple):
    """What the search knows of some related rows, and of the column that it would measure."""

    rows: float
    """About how many an example has."""
    is_dated: bool
    is_filtered: bool = False
    """Whether they are only those that pass a test."""
    is_near: bool = True
    """Whether the column lies on the rows themselves, and not on their parents."""
    adds_up: bool = False
    """Whether the column's unit may be summed, as money may and a temperature may not."""
    has_true_zero: bool = False
    """Whether a ratio of two values means something."""
    has_known_unit: bool = True
    categories: int = 0
    """How many values a category has that may be named."""


class Wording(Protocol):
    """The phrases from which a kind puts its words together. `models/words/` supplies them."""

    aggregate: Aggregate
    latest: int | None
    """The number of latest rows that a title must tell."""

    def rows(self, many: bool = True) -> str:
        """`orders with status late`, or `order with status late`."""

    def recent_rows(self) -> str:
        """`the last 3 orders`, or else `orders`."""

    def a_row(self) -> str: ...

    def value(self) -> str:
        """The column or the arithmetic that is measured."""

    def summary(self, adjective: str) -> str:
        """`mean amount of orders`."""

    def kinds(self, rows: str, many: bool = True) -> str:
        """`products in orders`."""

    def part(self, as_verb: bool = False, many: bool = True) -> str:
        """`with status late`, or `have status late`."""

    def party(self) -> str:
        """What the part leads to: `item`, or `away team`."""

    def time_unit(self) -> str:
        """`days`, or `seasons` where that is what time is counted in."""

    def how_many(self, test: AggregateTest, *, different: bool = False, days: bool = False) -> str:
        """`has 2 or more orders`, `has 3 different products in orders`, `has orders on 4 days`."""

    def shared(self, test: AggregateTest) -> str:
        """`at least half of the last 4 orders have status late`."""


class Kind:
    """A way to turn an example's groundings into one number, or into one category.

    The first paragraph of a subclass's docstring is its row in the manual.
    """

    name: ClassVar[str]
    """What model files call it, so it may never change."""
    reads: ClassVar[typing.Literal["rows", "test", "times", "number", "category", "outcome"]] = (
        "number"
    )
    yields: ClassVar[
        typing.Literal["count", "total", "level", "share", "age", "category", "contrast"]
    ] = "level"
    """A level is in the unit of the number that is read, and lies within its range."""
    empty: ClassVar[float] = math.nan
    """Its value over no groundings. NaN is unknown."""
    operation: ClassVar[Operation]
    """The fold that it is, unless it has a `formula` of its own."""
    needs_window: ClassVar[bool] = False
    may_fade: ClassVar[bool] = False
    """Whether its groundings may be weighted by their age."""
    adjective: ClassVar[str] = ""
    """The word before the column in its title, unless it has a `title` of its own."""
    unknown: ClassVar[str] = "none known"
    """The level of the examples that have no value."""

    cost: ClassVar[float] = 0.0
    """How much less likely it is to matter than the plainest kinds, as a logarithm."""
    is_second_thought: ClassVar[bool] = False
    """Whether it is measured only of a column that has shown promise by some other kind."""
    beyond: ClassVar[str] = ""
    """If one row decides its value, the comparison that picks out such rows."""
    most_likeness: ClassVar[float | None] = None
    """How nearly it may, of some dated rows, tell the same as it does of all of them."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            assert cls.name not in KINDS, f"Two kinds are called {cls.name}."
            KINDS[cls.name] = cls()

    @property
    def is_total(self) -> bool:
        """Whether it grows with every further row."""
        return self.yields in ("count", "total")

    def formula(self, aggregate: Aggregate) -> Formula:
        """How its value follows from folds. The first one's groundings are its evidence."""
        value = aggregate.value
        if self.yields == "category" and value is not None:
            value = Expr("position", (value, *aggregate.categories))
        return RowFold(self.operation, aggregate.body, value, aggregate.window)

    def cost_for(self, subject: Subject) -> float | None:
        """When it is proposed: its further cost for these rows and this unit, or None for never."""
        return self.cost if subject.is_dated or not self.needs_window else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        """A window or two, enough to show whether it is worth more of this history."""
        yield whole, 0.0

    def closer_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        """Every window that suits it."""
        yield whole, 0.0
        yield from pace.every_span(whole)

    def title(self, words: Wording) -> str:
        """Its name in a model, without the period: `mean amount of orders`."""
        return words.summary(self.adjective)

    def statement(self, words: Wording, test: AggregateTest) -> str | None:
        """A test on it, where that has a plainer form than "the title is at least so much"."""
        return None


def kind_of(aggregate: Aggregate) -> Kind:
    """
    >>> kind_of(Aggregate("avg", ()))
    Traceback (most recent call last):
    relearn.errors.RelearnError: There is no kind of measurement called 'avg'. ...
    """
    try:
        return KINDS[aggregate.function]
    except KeyError:
        name = aggregate.function
        hint = nearest(name, KINDS)
        raise RelearnError(f"There is no kind of measurement called {name!r}. {hint}") from None


def formula_of(aggregate: Aggregate) -> Formula:
    """Everything that the engine must do for an aggregate."""
    kind = kind_of(aggregate)
    if fault := _fault(aggregate, kind):
        raise RelearnError(f"{aggregate_text(aggregate)} {fault}.")
    window = aggregate.window
    alone = aggregate._replace(window=window and window._replace(per=None), versus=None)
    own = kind.formula(alone)
    if kind.yields == "category" and aggregate.part:
        own = step("in", own, *_passing_positions(aggregate))
    if window and window.per and window.span:
        # Fading weights add up to what so many days at full weight would.
        days = window.half_life / math.log(2) if window.half_life else window.span - window.gap
        own = step("/", own, days / window.per)
    for contrast, other, _ in aggregate.contrasts:
        own = CONTRASTS[contrast].formula(alone, own, formula_of(other))
    return own


def yield_of(aggregate: Aggregate) -> str:
    """What its kind yields, unless a contrast makes something else of that."""
    is_kept = all(CONTRASTS[versus.contrast].keeps_unit for versus in aggregate.contrasts)
    return kind_of(aggregate).yields if is_kept else "contrast"


def category_test(aggregate: Aggregate, values: tuple[Value, ...], holds: bool) -> AggregateTest:
    """That the category which an aggregate yields is among these values, or is some other."""
    assert aggregate.value is not None
    part = Literal("member", (aggregate.value, Expr("list", values)), not holds)
    return AggregateTest(aggregate._replace(part=(part,)), ">=", 1)


def _passing_positions(aggregate: Aggregate) -> list[float]:
    match aggregate.part:
        case (Literal("member", (_, Expr("list", members)), negated),):
            values = enumerate([None, *aggregate.categories])
            return [float(n) for n, value in values if (value in members) != negated]
    raise RelearnError(f"{aggregate_text(aggregate)} can only ask which category it is.")


def _fault(aggregate: Aggregate, kind: Kind) -> str | None:
    if aggregate.value is None and kind.reads in ("number", "category", "outcome"):
        return "needs a value to measure"
    if kind.reads == "outcome" and not (len(aggregate.part) == 1 and aggregate.part[0].variables):
        return "needs one literal that names the other party"
    for position, versus in enumerate(aggregate.contrasts):
        if versus.contrast not in CONTRASTS:
            return f"has an unknown contrast. {nearest(versus.contrast, CONTRASTS)}"
        if versus.contrast == "toward" and (position or kind.name not in ("mean", "share")):
            return "cannot be shrunk: only a plain mean or share can"
    return _fault_of_window(aggregate, kind)


def _fault_of_window(aggregate: Aggregate, kind: Kind) -> str | None:
    if (window := aggregate.window) is None:
        return "needs a window" if kind.needs_window else None
    if window.gap < 0 or (window.span is not None and window.span <= window.gap):
        return "needs a span longer than its gap, and no negative gap"
    if window.last is not None and window.last < 1:
        return "must read at least the last row"
    if window.first is not None and (window.first < 1 or window.last or aggregate.part):
        return "can read the first rows only without a part and without the last rows"
    if window.per and not (window.span and kind.is_total):
        return "can be a rate only as a total over a span"
    if window.half_life is None:
        return None
    if not kind.may_fade:
        able = ", ".join(name for name, other in KINDS.items() if other.may_fade)
        return f"cannot weigh its rows. These can: {able}"
    if not window.span or window.span > _MOST_HALF_LIVES * window.half_life:
        return f"needs a span of at most {_MOST_HALF_LIVES} half-lives"
    return None
