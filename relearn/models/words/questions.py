"""What a model is asked, in words: the heading of a scorecard or a report."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.dates.usual import is_date_name
from relearn.catalog.reading import TRUE_WORDS
from relearn.catalog.rows import Read, computation
from relearn.models.words.grammar import a, in_plural, listed, plural, predicated, relation_verb
from relearn.models.words.lexicon import Context, Lexicon
from relearn.models.words.values import value_text
from relearn.task.question.forecast import Forecast, Formula, Measure
from relearn.task.question.text import TESTS, call_number, parse_recorded
from relearn.task.spec import Target


def examples_noun(context: Context) -> str:
    """What the examples are, in the plural: `households`, `pairs`."""
    lexicon = Lexicon(context)
    if forecast := lexicon.targets[0].forecast:
        return plural(forecast.entities.noun)
    arguments = lexicon.targets[0].arguments
    if len(arguments) == 1:
        return plural(lexicon.noun(arguments[0].type))
    return "pairs" if len(arguments) == 2 else "examples"


_IN_TIME = {
    "above": "after",
    "below": "before",
    "at least": "on or after",
    "at most": "on or before",
}


def question(context: Context) -> str:
    """Such as "Is a loan's status B or D?"."""
    lexicon = Lexicon(context)
    target = lexicon.targets[0]
    if len(lexicon.targets) > 1:
        return f"Which of {', '.join(each.text for each in lexicon.targets)} hold?"
    if target.question and target.question.outcomes:
        return forecast_question(target.question, target.question.entities.noun)
    if target.source is not None and target.source.form == "column":
        return _of_a_column(target, lexicon)
    name, nouns = lexicon.relation(target.head), [lexicon.noun(x.type) for x in target.arguments]
    if len(nouns) == 2:
        if nouns[0] == nouns[1] and not relation_verb(name):
            return f"Which pairs of {plural(nouns[0])} are linked by {name}?"
        return f"Which {nouns[0]} {relation_verb(name) or 'goes with'} which {nouns[1]}?"
    return f"Which {predicated(nouns[0] if len(nouns) == 1 else 'example', name)}?"


def _of_a_column(target: Target, lexicon: Lexicon) -> str:
    assert target.source is not None
    subject, column = a(lexicon.noun(target.arguments[0].type)), lexicon.column(target.source)
    if target.kind != "binary" and subject == a(column):  # Not "a salary's salary".
        return f"What is the {column}?"
    if target.kind != "binary":
        return f"What is {subject}'s {column}?"
    label = target.source.arguments[1].columns[0]
    if compared := computation(dict(target.source.reading).get(label, "")):
        left, right = (" ".join(names.words(name)) for name, _ in compared.columns)
        relation = _spelled(f"{compared.operation}its “{right}”")
        if _are_dates(compared.columns):
            for size, time in _IN_TIME.items():
                relation = (
                    relation.replace(size, time, 1) if relation.startswith(size) else relation
                )
        return f"Is {subject}'s “{left}” {relation}?"
    if not target.positive_values:
        _, _, test = target.text.partition(target.source.arguments[1].columns[0])
        return f"Is {subject}'s {column} {_spelled(test)}?"
    if target.source.arguments[1].kind == "boolean" and _is_yes(target.positive_values[0]):
        is_verb = column.startswith(("is ", "has ", "was ", "can "))
        said = in_plural(predicated("", column)) if is_verb else f"are marked {column}"
        return f"Which {plural(lexicon.noun(target.arguments[0].type))} {said}?"
    return f"Is {subject}'s {column} {listed(map(value_text, target.positive_values), 'or')}?"


def _are_dates(columns: Sequence[Read]) -> bool:
    return all(how.startswith(("date", "timestamp")) or is_date_name(name) for name, how in columns)


def _is_yes(value: object) -> bool:
    return str(value).lower() in ("true", "1", "1.0", "yes", "y", "t")


def _spelled(test: str) -> str:
    """`>10` gives `above 10`."""
    signs = {">=": "at least", "<=": "at most", "!=": "not", ">": "above", "<": "below", "=": ""}
    sign = next((sign for sign in signs if test.strip().startswith(sign)), "")
    return f"{signs.get(sign, '')} {test.strip().removeprefix(sign).strip()}".strip()


_RELATIONS = {
    exp.EQ: "",
    exp.NEQ: "other than ",
    exp.GT: "more than ",
    exp.GTE: "at least ",
    exp.LT: "less than ",
    exp.LTE: "at most ",
}
_ADJECTIVES = {"sum": "total", "min": "lowest", "max": "highest"}


def forecast_question(forecast: Forecast, noun: str) -> str:
    """Such as "Will a customer have no orders in the next 28 days?"."""
    who, when = a(noun), period_words(forecast)
    label = forecast.label
    tree = parse_recorded(label.sql, len(label.measures)).unnest()
    measure = _measure(tree, label)
    if measure and measure.function == "list":
        return f"Which {_column(measure)} values will {who} have in {_rows(measure)} {when}?"
    has_key = bool(forecast.entities.key)
    have, whose = (f"{who} have", f"{who}'s") if has_key else ("there be", "the")
    if measure and measure.function == "until":
        unit = "days" if forecast.is_calendar else "periods"
        has = f"{who} has" if has_key else "there are"
        return f"How many {unit} until {has} {_rows(measure)}, {when}?"
    if measure and measure.function in ("count", "distinct"):
        return f"How many {_counted(measure)} will {have} {when}?"
    if had := _had(tree, label):
        return f"Will {have} {had} {when}?"
    if measure:
        return f"What will be {whose} {_quantity(measure)} {when}?"
    if type(tree) in _RELATIONS and (measure := _measure(tree.this, label)):
        bound = _RELATIONS[type(tree)] + _spoken(tree.expression, label)
        return f"Will {whose} {_quantity(measure)} be {bound} {when}?"
    when = f"for {who} {when}" if has_key else when
    if isinstance(tree, TESTS):
        return f"Will it hold {when} that {_spoken(tree, label)}?"
    return f"What will {_spoken(tree, label)} be {when}?"


def period_words(forecast: Forecast) -> str:
    length, own = forecast.horizon.words, forecast.entities.moment
    start = f"its “{_plain(own.name)}”" if own else "now"
    if forecast.steps and forecast.steps > 1:
        each = f"{length}s" if forecast.horizon.count == 1 else f"spans of {length}"
        period = f"in each of the {'' if forecast.lead else 'next '}{forecast.steps} {each}"
    elif own and not forecast.lead:
        return f"within {forecast.horizon.counted} of {start}"
    else:
        period = f"in the {length}" if forecast.lead else f"in the next {length}"
    if forecast.lead is None:
        return period
    return f"{period} from {forecast.lead.counted} after {start}"


def _measure(node: Node, formula: Formula) -> Measure | None:
    number = call_number(node.unnest())
    return None if number is None else formula.measures[number]


def _had(node: Node, formula: Formula) -> str | None:
    """A test on numbers of rows as what the entity has: `no orders`, `at least 3 visits`."""
    node = node.unnest()
    if isinstance(node, exp.And | exp.Or):
        sides = [_had(side, formula) for side in (node.this, node.expression)]
        return f"{sides[0]} {node.key} {sides[1]}" if all(sides) else None
    is_denied = isinstance(node, exp.Not)
    measure = _measure(node.this if is_denied else node, formula)
    if measure and measure.function == "any":
        return f"{'no' if is_denied else 'any'} {_rows(measure)}"
    is_bounded = type(node) in _RELATIONS and isinstance(node.expression, exp.Literal)
    measure = _measure(node.this, formula) if is_bounded else None
    if measure is None or measure.function not in ("count", "distinct"):
        return None
    amount = _RELATIONS[type(node)].replace("less", "fewer") + node.expression.name
    if amount in ("0", "at most 0", "fewer than 1"):
        amount = "no"
    elif amount in ("more than 0", "at least 1", "other than 0"):
        amount = "any"
    return f"{amount} {_counted(measure)}"


def _flag(test: Node) -> Node | None:
    """The column of yes and no that stood alone as this test."""
    is_flag = isinstance(test, exp.In) and {word.name for word in test.expressions} == TRUE_WORDS
    return test.find(exp.Column) if is_flag else None


def _plain(name: str) -> str:
    return " ".join(names.words(name)) or name


def _column(measure: Measure) -> str:
    assert measure.value is not None
    if measure.arithmetic:
        return _spoken(parse_recorded(measure.arithmetic.sql, 0), measure.arithmetic).replace(
            "*", "×"
        )
    return _plain(measure.value.name)


def _rows(measure: Measure) -> str:
    rows = ("other " if measure.skips_own_row else "") + _plain(measure.table.name)
    rows = rows if rows.endswith("s") else plural(f"{rows} row" if rows.endswith("ing") else rows)
    if measure.condition:
        test = parse_recorded(measure.condition.sql, 0)
        rows += f" where {_spoken(test, measure.condition)}"
    return f"{rows} of the last {measure.look_back.words}" if measure.look_back else rows


def _counted(measure: Measure) -> str:
    if measure.function == "distinct":
        return f"different {_column(measure)} values in {_rows(measure)}"
    return _rows(measure)


def _quantity(measure: Measure) -> str:
    if measure.function in ("count", "distinct", "any"):
        return f"number of {_counted(measure)}"
    if measure.function == "until":
        return f"wait for {_rows(measure)}"
    adjective, column = _ADJECTIVES.get(measure.function, measure.function), _column(measure)
    return (
        f"{column if adjective in column.split() else f'{adjective} {column}'} in {_rows(measure)}"
    )


def _spoken(node: Node, formula: Formula) -> str:
    """An expression with words for its names, and for its tests where they are simple."""
    if isinstance(node, exp.And | exp.Or):
        return f"{_spoken(node.this, formula)} {node.key} {_spoken(node.expression, formula)}"
    if type(node) in _RELATIONS:
        relation = "not " if isinstance(node, exp.NEQ) else _RELATIONS[type(node)]
        return f"{_spoken(node.this, formula)} is {relation}{_spoken(node.expression, formula)}"
    if isinstance(node, exp.Literal):
        return str(node.name)
    is_denied = isinstance(node, exp.Not)
    if (flag := _flag((node.this if is_denied else node).unnest())) is not None:
        return f"{_plain(flag.name)} is {'no' if is_denied else 'yes'}"

    def worded(part: Node) -> Node:
        if isinstance(part, exp.Nullif) and isinstance(part.parent, exp.Div | exp.Mod):
            return part.this.transform(worded)  # It only guards against dividing by zero.
        if isinstance(part, exp.Placeholder) and (measure := _measure(part, formula)):
            said = _had(part, formula)
            return exp.Var(this=f"there are {said}" if said else f"the {_quantity(measure)}")
        return exp.Var(this=_plain(part.name)) if isinstance(part, exp.Column) else part

    return str(node.transform(worded).sql())
