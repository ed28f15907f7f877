"""Aggregates in words, as the titles of measurements."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from relearn.catalog.predicates import Argument
from relearn.logic.clauses import Aggregate, Literal, Window
from relearn.logic.terms import MOMENT, Expr, Var, term_variables
from relearn.models.words.conjunctions import statements
from relearn.models.words.connections import connections
from relearn.models.words.grammar import a, in_plural, listed, plural, spaced
from relearn.models.words.lexicon import Context, Lexicon
from relearn.models.words.phrases import Remark, Teller, attached
from relearn.models.words.terms import LEVEL, last
from relearn.models.words.things import Thing
from relearn.models.words.values import (
    duration,
    value_text,
)

_SUMMARIES = {"sum": "total", "mean": "mean", "min": "lowest", "max": "highest"}
_CONTRASTS = {"-": "minus", "/": "relative to", "portion": "against"}
_FADING = "weighted to the latest"
_PERIOD = re.compile(
    "second|minute|hour|day|week|month|quarter|year|season|term|semester|period|round|step|tick"
    "|cycle|wave|turn|shift|epoch"
)
_ENDS = {"since_last": "last", "since_first": "first"}


def measurement_name(aggregate: Aggregate, context: Context, head: Literal | None = None) -> str:
    """A title such as `Mean grid, last 10 results`. `head` defaults to the target's."""
    lexicon = Lexicon(context)
    arguments = lexicon.head_arguments(head or lexicon.targets[0].head)
    title = MeasurementWords(arguments, aggregate, lexicon).title()
    return title[:1].upper() + title[1:]


class MeasurementWords:
    """Tells an aggregate around the thing whose instances it runs over."""

    def __init__(
        self, head: Mapping[Var, Argument], aggregate: Aggregate, lexicon: Lexicon
    ) -> None:
        self._head, self.aggregate, self._lexicon = head, aggregate, lexicon
        self.window = window = aggregate.window
        measured = [] if aggregate.value is None else list(term_variables(aggregate.value))
        measured += [window.time] if window else []
        tested = [v for literal in aggregate.part for v in literal.variables]
        self.teller = teller = Teller(head, aggregate.body, lexicon, measured + tested)
        self.connection = next(iter(connections(teller)), None)
        self.counted = self._counted_thing()
        roots = teller.tree.roots
        above = self.counted.lineage() if self.counted else []
        start = next((n for n, root in enumerate(roots) if root in above), 0)
        self.whole = Teller(head, aggregate.body + aggregate.part, lexicon, measured, start=start)
        # One example may be reached by several rows, so only a level is told as that of peers.
        is_level = aggregate.function not in ("count", "sum") and window is None
        self._peers = teller.peers(self.counted) if self.counted and is_level else None

    def _counted_thing(self) -> Thing | None:
        """The furthest thing that is one of many, on the branch that the window dates."""
        tree = self.teller.tree
        dated = tree.values.get(self.window.time) if self.window else None
        branch = [t for t in tree.multiple if dated and dated.owner.anchor in t.lineage()]
        return max((branch or tree.multiple)[::-1], key=lambda t: len(t.lineage()), default=None)

    @property
    def is_own(self) -> bool:
        """Whether it is about the example itself, or about what the example has just one of."""
        return self.counted is None and self.connection is None

    @property
    def counts_its_rows(self) -> bool:
        """Whether the value of a `distinct` is the very thing that `rows` names."""
        thing = self.teller.tree.things.get(self.aggregate.value)  # type: ignore[arg-type]
        if thing is None or self.connection:
            shared = self.connection if self.connection and self.connection.is_sharing else None
            return shared is not None and thing is shared.middle
        return thing.anchor is self.counted and (thing is self.counted or thing.anchor.is_mere_link)

    def rows(self, many: bool = True, owned: bool = False) -> str:
        """What is counted, without its window."""
        teller, counted = self.teller, self.counted
        if self.connection:
            rows, told = self.connection.population(many), self.connection.inner
        elif counted and self._peers:
            rows, told = self._peers[1], counted.lineage()
        elif counted:
            rows, told = teller.rows(counted, many=many, owned=owned), counted.lineage()
        else:
            rows, told = "value" + "s" * many, []
        others = listed(statements(teller, told))
        is_current = self.window is not None and self.window.until is not None
        return spaced(
            "current" * is_current,
            "earlier" * (many and self._is_own_past),
            rows,
            others and f"where {others}",
        )

    @property
    def _is_own_past(self) -> bool:
        """Whether it runs over every earlier row of the example's own table, with no limit."""
        window, root = self.window, self.teller.words.unsaid
        is_whole = window is not None and not (window.span or window.last or window.gap)
        return is_whole and root is not None and getattr(self.counted, "type", "") == root.type

    def _length(self, window: Window, length: float) -> tuple[str, str]:
        """Where time is a number, such as a season, its column names the unit."""
        found = self.teller.tree.values.get(window.time)
        if found is None or found.kind == "date":
            return duration(length)
        period = next((word for word in found.noun.split() if _PERIOD.fullmatch(word)), None)
        if period is None:
            return value_text(float(length)), f"unit{'s' * (length != 1)} of {found.noun}"
        noun = found.noun if found.noun.endswith(period) else period
        return value_text(float(length)), noun if length == 1 else plural(noun)

    def period(self, window: Window | None) -> str:
        """`last 90 days`; empty for the whole past."""
        if window is None:
            return ""
        if window.half_life:
            return f"{_FADING} (half-life {' '.join(self._length(window, window.half_life))})"
        if window.span and window.gap and window.gap * 4 >= window.span:
            (near, unit), far = self._length(window, window.gap), self._length(window, window.span)
            return f"{spaced(near, unit * (unit != far[1]))} to {' '.join(far)} ago"
        if window.span and window.gap:
            gap = " ".join(self._length(window, window.gap))
            return f"{last(*self._length(window, window.span))} but the latest {gap}"
        if window.gap:
            return f"over {' '.join(self._length(window, window.gap))} ago"
        return last(*self._length(window, window.span)) if window.span else ""

    def during(self) -> str:
        period = self.period(self.window)
        return f"in the {period}" if period.startswith("last ") else period

    def value(self) -> str:
        value, teller = self.aggregate.value, self.teller
        assert value is not None
        if self._peers:
            return teller.words.term(value, self._peers[0])
        return teller.measured(value, self.counted) if self.counted else teller.words.term(value)

    def title(self) -> str:
        versus = self.aggregate.versus
        own = self.name()
        period = self.period(self.window)
        if versus is None:
            return f"{own}, {period}" if period else own
        other = MeasurementWords(self._head, versus.other, self._lexicon)
        contrast, scale = _CONTRASTS[versus.contrast], LEVEL * (versus.contrast == "portion")
        if other.name(bare=True) == self.name(bare=True):
            recent, usual = (words._when() or "all time" for words in (self, other))
            return spaced(f"{self.name(bare=True)}, {recent} {contrast} {usual}", scale)
        both = [spaced(words.name(), words.during()) for words in (self, other)]
        return spaced(both[0], contrast, both[1], scale)

    def _when(self) -> str:
        latest = self.window.last if self.window else None
        newest = "" if latest is None else "latest" if latest == 1 else f"last {latest}"
        return listed([newest, self.period(self.window)], "in the")

    def name(self, bare: bool = False) -> str:
        """The title without its period; if `bare`, without its number of latest rows too."""
        function = self.aggregate.function
        latest = None if bare or not self.window else self.window.last
        if self.is_own:
            return self.own_name()
        rows = f"the last {latest} {self.rows()}" if latest else self.rows()
        if function in _ENDS:
            return f"{self._time_unit()} since the {_ENDS[function]} {self.rows(many=False)}"
        if function == "active_days":
            return f"{self._time_unit()} with {a(self.rows(many=False))}"
        if function == "share":
            if latest == 1:
                return f"latest {self.rows(many=False)} {self.part(as_verb=True, many=False)}"
            # A second "with" would run on from the first.
            part = f"that {self.part(as_verb=True)}" if " with " in rows else self.part()
            return f"share of {rows} {part.replace('that where ', 'where ', 1)}"
        if function == "count" or self.aggregate.value is None:
            return f"number of {rows}"
        if function == "distinct":
            return f"number of different {self.kinds(rows)}"
        return self._summary_name(rows, latest)

    def _time_unit(self) -> str:
        assert self.window is not None
        return self._length(self.window, 2)[1]

    def kinds(self, rows: str, many: bool = True) -> str:
        """What `distinct` counts: `products in orders`."""
        if self.counts_its_rows:
            return rows if many else self.rows(many=False)
        value = self.value()
        if many:
            value = plural(value).replace(" rows", " values")
        return f"{value} in {rows}"

    def _summary_name(self, rows: str, latest: int | None) -> str:
        function, value = self.aggregate.function, self.aggregate.value
        is_age = isinstance(value, Expr) and value.op == "days" and value.args[1] == MOMENT
        if is_age and function in ("min", "max") and self.value().startswith("days since the "):
            end = "last" if function == "min" else "first"
            return f"days since the {end} {self.rows(many=False)}"
        if latest == 1:
            return f"{self.value()} of the latest {self.rows(many=False)}"
        summary = _SUMMARIES[function]
        if self.value().startswith(("days ", "hours ", "years ")):
            summary = {"min": "fewest", "max": "most"}.get(function, summary)
        elif self.value().startswith(summary):
            summary = {"total": "combined", "mean": "overall"}.get(summary, summary)
        if latest and not self.period(self.window):
            return f"{summary} {self.value()}, last {latest} {self.rows()}"
        return f"{summary} {self.value()} of {rows}"

    def own_name(self) -> str:
        """A measurement of the example itself, or of what it has just one of."""
        if self.aggregate.value is None:
            return listed(statements(self.whole)) or "always"
        others = listed(statements(self.teller))
        if self.aggregate.function == "distinct":
            return spaced(f"number of different {plural(self.value())}", others and f"if {others}")
        found = self.teller.tree.values.get(self.aggregate.value)
        is_fact = found is not None and found.predicate and found.predicate.form == "relation"
        summary = _SUMMARIES[self.aggregate.function] if is_fact else ""
        return spaced(summary * (summary != "highest"), self.value(), others and f"if {others}")

    def part(self, as_verb: bool = False, many: bool = True) -> str:
        """What a share's part says beyond its whole."""
        base, whole = self.teller, self.whole
        if not self.connection and any(c.is_mirrored for c in connections(whole)[:1]):
            shared = connections(whole)[0]
            if self.counted and shared.middle.type in [t.type for t in self.counted.with_singles()]:
                return "are shared" if as_verb else "that are shared"
        said = attached(list(self._further_remarks()), many)
        if not said:
            said = f"where {listed(s for s in statements(whole) if s not in statements(base))}"
        if as_verb and said.startswith("with "):
            return spaced(in_plural("has") if many else "has", said.removeprefix("with "))
        return said.removeprefix("that ") if as_verb else said

    def _further_remarks(self) -> Iterator[Remark]:
        """What the part says of the counted things, and of those that they hang from."""
        lineage = self.counted.lineage() if self.counted else []
        twins = dict(zip(self.teller.tree.multiple, self.whole.tree.multiple, strict=False))
        for before in (thing for thing in lineage if thing in twins):
            known = self.teller.remarks(before, lineage)
            for remark in self.whole.remarks(twins[before], [twins.get(t, t) for t in lineage]):
                if remark not in known:
                    owner = "" if before is self.counted else before.noun
                    subject = remark.subject
                    if self._peers:
                        subject = subject.removeprefix(f"{self._peers[0].title} ")
                    yield remark._replace(subject=spaced(owner, subject))
