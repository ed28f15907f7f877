"""Aggregates in words: the title of a measurement, and a test on one as a sentence.

Each kind of measurement puts its own words together, from the phrases of `MeasurementWords`.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping

from relearn.catalog.predicates import Argument
from relearn.logic.clauses import Aggregate, AggregateTest, Literal, Window
from relearn.logic.kinds import kind_of
from relearn.logic.kinds.contrasts import CONTRASTS
from relearn.logic.terms import MOMENT, Expr, Var, term_variables
from relearn.models.words.connections import connections, statements
from relearn.models.words.grammar import a, in_plural, listed, plural, series, spaced
from relearn.models.words.lexicon import Context, Lexicon
from relearn.models.words.phrases import Remark, Teller, attached
from relearn.models.words.terms import LEVEL, last
from relearn.models.words.things import Thing
from relearn.models.words.values import (
    MIRRORED,
    OPPOSITES,
    RELATIONS,
    duration,
    gap_text,
    how_many,
    portion,
    value_text,
)

_FADING = "weighted to the latest"
_PERIOD = re.compile(
    "second|minute|hour|day|week|month|quarter|year|season|term|semester|period|round|step|tick"
    "|cycle|wave|turn|shift|epoch"
)
_OF_TIME = {"lowest": "fewest", "highest": "most"}
_SYNONYMS = {"total": "combined", "mean": "overall"}
"""For a column whose own name begins with the adjective."""

_Head = Mapping[Var, Argument]


def measurement_name(aggregate: Aggregate, context: Context, head: Literal | None = None) -> str:
    """A title such as `Mean grid, last 10 results`. `head` defaults to the target's."""
    lexicon = Lexicon(context)
    arguments = lexicon.head_arguments(head or lexicon.targets[0].head)
    title = MeasurementWords(arguments, aggregate, lexicon).title()
    return title[:1].upper() + title[1:]


class MeasurementWords:
    """Tells an aggregate around the thing whose instances it runs over."""

    def __init__(self, head: _Head, aggregate: Aggregate, lexicon: Lexicon) -> None:
        self._head, self.aggregate, self._lexicon = head, aggregate, lexicon
        self.kind = kind_of(aggregate)
        self.window = window = aggregate.window
        self.latest = window.last if window else None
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
        is_level = not (self.kind.is_total and self.kind.may_fade) and window is None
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
            rows, told = "values" if many else "value", []
        others = listed(statements(teller, told))
        is_current = self.window is not None and self.window.until is not None
        return spaced(
            "current" if is_current else "",
            "earlier" if many and self._is_own_past else "",
            rows,
            others and f"where {others}",
        )

    @property
    def _is_own_past(self) -> bool:
        """Whether it runs over every earlier row of the example's own table, with no limit."""
        window, root = self.window, self.teller.words.unsaid
        is_whole = window is not None and not (window.span or window.last or window.gap)
        is_whole = is_whole and not (window and window.first)
        return is_whole and root is not None and getattr(self.counted, "type", "") == root.type

    def _length(self, window: Window, length: float) -> tuple[str, str]:
        """Where time is a number, such as a season, its column names the unit."""
        found = self.teller.tree.values.get(window.time)
        if found is None or found.kind == "date":
            return duration(length)
        period = next((word for word in found.noun.split() if _PERIOD.fullmatch(word)), None)
        if period is None:
            return value_text(
                float(length)
            ), f"{'unit' if length == 1 else 'units'} of {found.noun}"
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
            return f"{near if unit == far[1] else spaced(near, unit)} to {' '.join(far)} ago"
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
        contrasts = list(self.aggregate.contrasts)
        if not contrasts:
            return ", ".join(filter(None, (self.name(), self.period(self.window), self._rate())))
        *earlier, (contrast, second, _) = contrasts
        first = self.aggregate._replace(versus=None)
        for versus in earlier:
            first = first.against(versus.contrast, versus.other)
        own, other = (MeasurementWords(self._head, a, self._lexicon) for a in (first, second))
        word, scale = CONTRASTS[contrast].word, LEVEL if contrast == "portion" else ""
        if rival := self._rival(first, second):
            return spaced(f"{own.title()}, {word} the same for the {rival}", scale)
        (rows, _, role), (same, _, other_role) = (w.rows().rpartition(" as ") for w in (own, other))
        if contrast == "portion" and rows and rows == same and first.function == "count":
            share = f"share of {rows} as {role} and not as {other_role}"
            return ", ".join(filter(None, (share, self.period(self.window))))
        if contrast == "toward":
            is_everyone = self._head.keys().isdisjoint(second.variables)
            return (
                f"{own.title()}, {word} {'the usual' if is_everyone else f'that of {other.rows()}'}"
            )
        if contrast == "*" and second.versus and second.value == first.value:
            return f"{own.title()}, times its growth ({other._recent_and_usual()})"
        if earlier or second.versus:
            return spaced(f"({own.title()}) {word} ({other.title()})", scale)
        if other.name(bare=True) == self.name(bare=True):
            return spaced(f"{self.name(bare=True)}, {self._recent_and_usual()}", scale)
        both = [spaced(words.name(), words.during()) for words in (self, other)]
        return spaced(both[0], word, both[1], scale)

    def _rival(self, one: Aggregate, other: Aggregate) -> str | None:
        """`away team`, if two measurements differ only in the key that leads from the example."""
        pairs = zip(one.body, other.body, strict=False)
        unlike = [(a, b) for a, b in pairs if a.predicate != b.predicate]
        is_alike = (one.function, len(one.body)) == (other.function, len(other.body))
        if not is_alike or len(unlike) != 1 or unlike[0][1].args[0] not in self._head:
            return None
        key = self._lexicon.predicate(unlike[0][1])
        is_key = key and key.form == "column" and key.arguments[1].kind == "identifier"
        return self._lexicon.column(key) if key and is_key else None

    def _recent_and_usual(self) -> str:
        assert self.aggregate.versus is not None
        contrast, second, _ = self.aggregate.versus
        other = MeasurementWords(self._head, second, self._lexicon)
        recent, usual = (words._when() or "all time" for words in (self, other))
        return f"{recent} {CONTRASTS[contrast].word} {usual}"

    def _rate(self) -> str:
        if self.window is None or not self.window.per:
            return ""
        return last(*self._length(self.window, self.window.per)).replace("last", "per", 1)

    def party(self) -> str:
        key = self._lexicon.predicate(self.aggregate.part[0])
        return self._lexicon.column(key) if key else "party"

    def _when(self) -> str:
        latest = self.latest
        newest = "" if latest is None else "latest" if latest == 1 else f"last {latest}"
        period = self.period(self.window)
        return listed([newest, period], "as of" if period.startswith("over ") else "in the")

    def name(self, bare: bool = False) -> str:
        """The title without its period; if `bare`, without its number of latest rows too."""
        if self.is_own:
            return self.own_name()
        words = copy.copy(self)
        words.latest = None if bare else self.latest
        return self.kind.title(words)

    def recent_rows(self) -> str:
        if self.window and (first := self.window.first):
            return f"the first {self.rows(many=False) if first == 1 else f'{first} {self.rows()}'}"
        return f"the last {self.latest} {self.rows()}" if self.latest else self.rows()

    def a_row(self) -> str:
        return a(self.rows(many=False))

    def time_unit(self) -> str:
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

    def summary(self, adjective: str) -> str:
        term, value = self.aggregate.value, self.value()
        is_age = isinstance(term, Expr) and term.op == "days" and term.args[1] == MOMENT
        if is_age and adjective in _OF_TIME and value.startswith("days since the "):
            end = "last" if adjective == "lowest" else "first"
            return f"days since the {end} {self.rows(many=False)}"
        if self.latest == 1:
            return f"{value} of the latest {self.rows(many=False)}"
        if self.window and self.window.first == 1:
            return f"{value} of {self.recent_rows()}"
        if value.startswith(("days ", "hours ", "years ")):
            adjective = _OF_TIME.get(adjective, adjective)
        elif value.startswith(adjective):
            adjective = _SYNONYMS.get(adjective, adjective)
        if self.latest and not self.period(self.window):
            return f"{adjective} {value}, last {self.latest} {self.rows()}"
        return f"{adjective} {value} of {self.recent_rows()}"

    def own_name(self) -> str:
        """A measurement of the example itself, or of what it has just one of."""
        if self.aggregate.value is None:
            return listed(statements(self.whole)) or "always"
        others = listed(statements(self.teller))
        if self.kind.yields == "count":
            return spaced(f"number of different {plural(self.value())}", others and f"if {others}")
        found = self.teller.tree.values.get(self.aggregate.value)
        is_fact = found is not None and found.predicate and found.predicate.form == "relation"
        # A fact may give one thing several values. The highest then stands for "the" value.
        adjective = self.kind.adjective if is_fact and self.kind.adjective != "highest" else ""
        return spaced(adjective, self.value(), others and f"if {others}")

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

    def how_many(self, test: AggregateTest, *, different: bool = False, days: bool = False) -> str:
        amount, many = how_many(test.comparison, test.bound)
        if days and amount not in ("no", "at least one"):
            return spaced("has", self.rows(), "on", amount, self.time_unit(), self.during())
        if not different or self.counts_its_rows:
            return self.having(amount, many)
        kinds = self.kinds(self.rows(), many)
        if many and amount != "no":
            kinds = f"different {kinds}"
        verb = "has" if self.teller.words.unsaid else "there are"
        return spaced(verb, amount, kinds, self.during())

    def shared(self, test: AggregateTest) -> str:
        if self.latest == 1:
            is_denied = test.comparison in ("<", "=<")
            return f"the {self.name()}: no" if is_denied else f"the {self.name()}"
        rows, share = self.recent_rows(), portion(test.comparison, test.bound)
        if not self.latest and share in ("all", "not all", "some", "none"):
            return spaced(share.replace("none", "no"), rows, self.during(), self.part(as_verb=True))
        return spaced(share, "of", rows, self.during(), self.part(as_verb=True))

    def having(self, amount: str, many: bool) -> str:
        teller, connection = self.teller, self.connection
        if connection:
            shared = spaced(connection.sentence(amount, many), self.during())
            return listed([shared, *statements(teller, connection.inner)])
        assert self.counted is not None
        root, rows = self.counted.lineage()[-1], self.rows(many, owned=True)
        if amount == "at least one":
            rows = a(rows).replace("an other ", "another ", 1)
        else:
            rows = f"{amount} {rows}"
        if root is teller.tree.world:
            return spaced("there", "are" if many else "is", rows, self.during())
        subject = "" if teller.is_subject(root) else teller.words.name(root)
        return spaced(subject, "has", rows, self.during())


def tested_words(head: _Head, test: AggregateTest, lexicon: Lexicon) -> str:
    """The statement that the aggregate passes the test."""
    test = _with_positive_days(test)
    words = MeasurementWords(head, test.aggregate, lexicon)
    if test.comparison in ("known", "unknown"):
        return _presence(words, test.comparison == "known")
    if words.kind.yields == "category" and test.aggregate.part:
        return _of_a_category(words, test.aggregate.part[0])
    outcome = RELATIONS[test.comparison] + value_text(float(test.bound))
    if test.aggregate.versus or (words.window and words.window.per):
        return f"{words.title()} is {outcome}"
    if words.is_own and (words.kind.reads, words.kind.yields) != ("category", "count"):
        return _of_the_example(head, words, test, lexicon)
    return _of_related_rows(words, test) or spaced(words.name(), words.during(), "is", outcome)


def _with_positive_days(test: AggregateTest) -> AggregateTest:
    """Minus three days from one date to another is three days from the other to the one."""
    aggregate, value = test.aggregate, test.aggregate.value
    if not isinstance(value, Expr) or value.op != "days" or test.bound >= 0 or aggregate.versus:
        return test
    function = {"min": "max", "max": "min"}.get(aggregate.function, aggregate.function)
    turned = aggregate._replace(function=function, value=Expr("days", value.args[::-1]))
    return AggregateTest(turned, MIRRORED.get(test.comparison, test.comparison), -test.bound)


def _of_related_rows(words: MeasurementWords, test: AggregateTest) -> str | None:
    """The tests that have a plainer form than "the measurement is at least so much"."""
    if words.is_own:
        return None
    if statement := words.kind.statement(words, test):
        return statement
    if words.name().startswith("days since the ") and not words.during():
        event = words.name().removeprefix("days since ")
        return f"{event} was {gap_text(test.comparison, test.bound, None)}"
    return None


def _of_a_category(words: MeasurementWords, test: Literal) -> str:
    options = test.args[1]
    assert isinstance(options, Expr)
    values = series([value_text(value) for value in options.args], "or")
    return spaced("the", words.name(), words.during(), "is not" if test.negated else "is", values)


def _presence(words: MeasurementWords, is_known: bool) -> str:
    aggregate = words.aggregate
    if not words.is_own and not aggregate.versus:
        return words.having("at least one", False) if is_known else words.having("no", True)
    tested = [variable for literal in aggregate.part for variable in literal.variables]
    subject = words.teller.words.term(tested[0]) if tested and words.is_own else words.title()
    return f"{subject} is {'known' if is_known else 'missing'}"


def _of_the_example(
    head: _Head, words: MeasurementWords, test: AggregateTest, lexicon: Lexicon
) -> str:
    """An aggregate of at most one grounding is a plain test in disguise."""
    aggregate = test.aggregate
    if aggregate.value is not None:
        check = Literal(test.comparison, (aggregate.value, float(test.bound)))
        return listed(statements(Teller(head, (*aggregate.body, check), lexicon)))
    amount, many = how_many(test.comparison, test.bound)
    if not aggregate.part and amount not in ("no", "at least one"):
        cases = f"are {amount} cases" if many else f"is {amount} case"
        return f"there {cases} where {words.own_name()}"
    holds = test.comparison in (">", ">=") if aggregate.part else amount != "no"
    return words.own_name() if holds else _denial(head, words, lexicon)


def _denial(head: _Head, words: MeasurementWords, lexicon: Lexicon) -> str:
    """The statement that the example's own tests do not all hold."""
    said = statements(words.whole)
    if len(said) != 1:
        return f"not all of these hold: {', '.join(said)}"
    if said[0].startswith(("has a ", "has an ")):
        return f"has no {said[0].split(' ', 2)[2]}"
    *first, final = words.aggregate.body + words.aggregate.part
    if final.predicate not in OPPOSITES or final.negated:
        return listed(statements(Teller(head, (*first, final.negate()), lexicon)))
    opposite = final._replace(predicate=OPPOSITES[final.predicate])
    denied = listed(statements(Teller(head, (*first, opposite), lexicon)))
    return denied if words.aggregate.part else f"{denied} or missing"
