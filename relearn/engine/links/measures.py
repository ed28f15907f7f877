"""What can be measured of a pair, and how far its paths are followed. A model remembers both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.errors import RelearnError

MeasureKind: TypeAlias = Literal[
    # The pair's own history.
    "times",
    "since_last",
    "periods",
    "overdue",
    # The item alone.
    "popularity",
    "trend",
    "repeat_rate",
    "item_since_last",
    "item_since_first",
    "item_number",
    # The entity alone. These cannot change the order of its items.
    "activity",
    # Paths through the links.
    "together",
    "similar",
    "returned",
    "onward",
    # Paths through other tables.
    "taste",
    "group",
    "shared",
    "direct",
]

_NEED_DAYS = ("periods", "trend")
_NEED_TIME = (
    "times",
    "since_last",
    "overdue",
    "repeat_rate",
    "item_since_last",
    "item_since_first",
)
_ASSOCIATIONS = {"item_number": 1, "taste": 1, "group": 1, "direct": 1, "shared": 2}

PERIODS = 6
"""Regularity is the number of so many latest horizons in which the pair has a row."""


class Slot(NamedTuple):
    """One argument of a predicate. It is found again in a source whose columns are renamed."""

    name: str
    arity: int
    position: int

    def predicate(self, vocabulary: Vocabulary) -> Predicate:
        return vocabulary[self.name, self.arity]

    def argument(self, vocabulary: Vocabulary) -> Argument:
        return self.predicate(vocabulary).arguments[self.position]


class Association(NamedTuple):
    """The pairs of values that two columns of one table hold, such as a product and its brand."""

    start: Slot
    end: Slot


@dataclass(frozen=True)
class PairMeasure:
    """One number for each pair of an entity and an item.

    `days` is the half-life of `times`, and the look-back of `popularity` and `activity`. For
    `periods` and `trend` it is the length of one period. Without it, all of the past counts alike.
    `through` starts at the item for `taste` and `item_number`, and at the entity for `group` and
    `direct`. `shared` has one association from the entity, and then one from the item.
    """

    kind: MeasureKind
    days: float | None = None
    through: tuple[Association, ...] = ()

    @property
    def slots(self) -> list[Slot]:
        return [slot for association in self.through for slot in association]

    def check(self, vocabulary: Vocabulary, *, has_time: bool) -> None:
        """Raise `RelearnError` if a measure that was read from a file cannot be taken."""
        is_timed = self.days is not None or self.kind in _NEED_TIME
        has_days = (self.days or 0) > 0 or (self.days is None and self.kind not in _NEED_DAYS)
        is_whole = len(self.through) == _ASSOCIATIONS.get(self.kind, 0)
        if (is_timed and not has_time) or not has_days or not is_whole:
            raise RelearnError(f"its measure {self.kind} does not fit its target")
        for slot in self.slots:
            slot.argument(vocabulary)


@dataclass(frozen=True)
class PathLimits:
    """The caps that keep the cost in step with the number of links, whatever the hubs."""

    per_entity: int = 100
    """Paths follow so many of an entity's links: its strongest lately, or else a fixed sample."""
    per_item: int = 100
    """They follow so many of an item's links back to entities: a fixed sample."""
    neighbours: int = 50
    """The most similar items kept for each item, and the most similar entities for each entity."""
    candidates: int = 100
    """What each kind of path, and popularity, may add to an entity's candidates."""
    is_exhaustive: bool = False
    """Whether there are so few pairs that every item is a candidate."""
