"""A test on an aggregate as a sentence: "has 2 or more payments in the last 90 days"."""

from __future__ import annotations

from collections.abc import Mapping

from relearn.catalog.predicates import Argument
from relearn.logic.clauses import AggregateTest, Literal
from relearn.logic.terms import Expr, Var
from relearn.models.words.conjunctions import statements
from relearn.models.words.grammar import a, listed, spaced
from relearn.models.words.lexicon import Lexicon
from relearn.models.words.measurements import MeasurementWords
from relearn.models.words.phrases import Teller
from relearn.models.words.values import (
    MIRRORED,
    OPPOSITES,
    RELATIONS,
    gap_text,
    how_many,
    portion,
    value_text,
)

_Head = Mapping[Var, Argument]


def tested_words(head: _Head, test: AggregateTest, lexicon: Lexicon) -> str:
    """The statement that the aggregate passes the test."""
    test = _with_positive_days(test)
    words = MeasurementWords(head, test.aggregate, lexicon)
    if test.comparison in ("known", "unknown"):
        return _presence(words, test.comparison == "known")
    outcome = RELATIONS[test.comparison] + value_text(float(test.bound))
    if test.aggregate.versus:
        return f"{words.title()} is {outcome}"
    if words.is_own and test.aggregate.function != "distinct":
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
    function, window = test.aggregate.function, test.aggregate.window
    if words.is_own or (window and window.half_life and function != "share"):
        return None
    if function == "share":
        return _share(words, test)
    if function == "active_days":
        amount, _ = how_many(test.comparison, test.bound)
        if amount in ("no", "at least one"):
            return _having(words, amount, amount == "no")
        unit = words.name().partition(" ")[0]
        return spaced("has", words.rows(), "on", amount, unit, words.during())
    if function in ("count", "distinct"):
        amount, many = how_many(test.comparison, test.bound)
        if function == "count" or words.counts_its_rows:
            return _having(words, amount, many)
        kinds = "different " * (many and amount != "no") + words.kinds(words.rows(), many)
        return spaced(
            "has" if words.teller.words.unsaid else "there are", amount, kinds, words.during()
        )
    if words.name().startswith("days since the ") and not words.during():
        event = words.name().removeprefix("days since ")
        return f"{event} was {gap_text(test.comparison, test.bound, None)}"
    return None


def _share(words: MeasurementWords, test: AggregateTest) -> str:
    latest = words.window.last if words.window else None
    if latest == 1:
        return f"the {words.name()}" + ": no" * (test.comparison in ("<", "=<"))
    rows = f"the last {latest} {words.rows()}" if latest else words.rows()
    share = portion(test.comparison, test.bound)
    if not latest and share in ("all", "not all", "some", "none"):
        return spaced(share.replace("none", "no"), rows, words.during(), words.part(as_verb=True))
    return spaced(share, "of", rows, words.during(), words.part(as_verb=True))


def _having(words: MeasurementWords, amount: str, many: bool) -> str:
    teller, connection = words.teller, words.connection
    if connection:
        shared = spaced(connection.sentence(amount, many), words.during())
        return listed([shared, *statements(teller, connection.inner)])
    assert words.counted is not None
    root, rows = words.counted.lineage()[-1], words.rows(many, owned=True)
    if amount == "at least one":
        rows = a(rows).replace("an other ", "another ", 1)
    else:
        rows = f"{amount} {rows}"
    if root is teller.tree.world:
        return spaced("there", "are" if many else "is", rows, words.during())
    subject = "" if teller.is_subject(root) else teller.words.name(root)
    return spaced(subject, "has", rows, words.during())


def _presence(words: MeasurementWords, is_known: bool) -> str:
    aggregate = words.aggregate
    if not words.is_own and not aggregate.versus:
        return _having(words, "at least one", False) if is_known else _having(words, "no", True)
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
