"""What a model is asked, in words: the heading of a scorecard or a report."""

from __future__ import annotations

from collections.abc import Sequence

from relearn.catalog import names
from relearn.catalog.dates.usual import is_date_name
from relearn.catalog.rows import Read, computation
from relearn.models.words.forecasts import forecast_question
from relearn.models.words.grammar import a, in_plural, listed, plural, predicated, relation_verb
from relearn.models.words.lexicon import Context, Lexicon
from relearn.models.words.values import value_text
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
    if target.forecast:
        return forecast_question(target.forecast, target.forecast.entities.noun)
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
