"""The values and tags of categories, and the words of short texts, that measurements may name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.scopes import Attribute, Scope
from relearn.boost.measurements.summaries import (
    MOST_VALUES,
    Frequent,
    Place,
    Route,
    frequent_along,
    many_values,
)
from relearn.catalog.columns.kinds import may_quote
from relearn.catalog.columns.tags import may_list_tags, tags_in
from relearn.logic.terms import Value
from relearn.logic.values import BETWEEN_WORDS

_NEAR_VALUES, FAR_VALUES = 150, 20
"""The values of a category whose rows are counted: one join away, and further."""
_SHORT_LIST, _COMMON_SHARE = 40, 0.05
"""Where dated rows' parents have more values than the first, only those so common are counted."""
_LONGEST_TEXT, _MOST_WORDS = 300, 100
"""Texts that are longer on average, in letters, have nearly every common word."""
_AS_SPACES = str.maketrans(dict.fromkeys(BETWEEN_WORDS, " "))


class Categories:
    """Knows of a category once `fetch` has been given a scope that has it."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._values: dict[Place, Frequent] = {}
        self._along: dict[Route, Frequent] = {}
        self._found_tags: dict[Place, tuple[str, list[str]]] = {}

    def fetch(self, scopes: Iterable[Scope]) -> None:
        """Fetch, in one batch, the categories that these scopes' features will name."""
        pairs = [(scope, a) for scope in scopes if not scope.is_brief for a in scope.attributes]
        self._values |= self.graph.frequent(
            a.place for _, a in pairs if a.kind == "category" and a.place
        )
        routes = filter(None, (self._route(*pair) for pair in pairs))
        self._along |= frequent_along(self.graph.task.catalog, routes)

    def values(self, attribute: Attribute, most: int) -> list[Value]:
        """The commonest values of a category."""
        assert attribute.place is not None
        return [value for value, _ in self._values[attribute.place][:most]]

    def _route(self, scope: Scope, attribute: Attribute) -> Route | None:
        """The way to a parent's category, if only the scope's rows can say which values matter."""
        if not scope.clock or attribute.kind != "category" or not attribute.place:
            return None
        is_long = FAR_VALUES < len(self._values[attribute.place]) < MOST_VALUES
        return self.graph.route(attribute.chain) if is_long else None

    def worth_counting(self, scope: Scope, attribute: Attribute) -> list[Value]:
        """The values of a category whose related rows are counted, commonest first."""
        assert attribute.place is not None
        is_near = scope.steps <= 1 and not scope.filters and not scope.clock
        route = self._route(scope, attribute)
        counts = self._along[route] if route else self._values[attribute.place]
        if scope.clock and len(attribute.chain) > 1 and len(counts) > _SHORT_LIST:
            least = _COMMON_SHARE * sum(count for _, count in counts)
            return [value for value, count in counts if count >= least and route]
        return [value for value, _ in counts[: _NEAR_VALUES if is_near else FAR_VALUES]]

    def tags(self, attribute: Attribute) -> tuple[str, list[str]]:
        """The separator and the tags, if its cells are lists."""
        assert attribute.place is not None
        predicate, position = place = attribute.place
        if place not in self._found_tags:
            cells = self._values[place]
            is_long = (self.graph.distinct_values(predicate, position or 0) or 0) > MOST_VALUES
            if is_long and attribute.argument.data_types == ("text",) and may_list_tags(cells):
                cells = many_values(self.graph.task.catalog, place)
            self._found_tags[place] = tags_in(cells)
        return self._found_tags[place]

    def words(self, attribute: Attribute) -> list[str]:
        """The words that many of a column's texts have, but not most, commonest first."""
        assert attribute.place is not None
        if not may_quote(attribute.argument.columns[0]):
            return []
        texts = many_values(self.graph.task.catalog, attribute.place)
        rows = sum(count for _, count in texts)
        if sum(len(str(text)) * count for text, count in texts) > _LONGEST_TEXT * rows:
            return []
        having: Counter[str] = Counter()
        for text, count in texts:
            words = set(str(text).lower().translate(_AS_SPACES).split(" "))
            having.update({word: int(count) for word in words if len(word) > 1 and word.isalpha()})
        common = [word for word, n in having.items() if max(10, rows / 200) <= n <= 0.8 * rows]
        return sorted(common, key=lambda word: (-having[word], word))[:_MOST_WORDS]

    def names_the_entity(self, scope: Scope, attribute: Attribute) -> bool:
        """Whether dated rows have about one value per entity, as orders have a name to ship to."""
        if not scope.clock or len(attribute.chain) > 1 or attribute.place is None:
            return False
        values = self.graph.distinct_values(attribute.place[0], attribute.place[1] or 0) or 0
        return values > FAR_VALUES and 0.7 < values * scope.fan / scope.events < 1.3

    def share_values(self, one: Attribute, other: Attribute) -> bool:
        """Whether it makes sense to ask if two categories are equal."""
        if one.argument.data_types != other.argument.data_types:
            return False
        if one.place == other.place:
            return True
        first, second = set(self.values(one, 50)), set(self.values(other, 50))
        is_text = one.argument.data_types == ("text",)
        return is_text and len(first & second) >= max(3, len(first | second) / 2)
