"""Whole clauses in words."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from relearn.catalog.predicates import Argument
from relearn.logic.clauses import AggregateTest, Clause, Condition, Literal
from relearn.logic.terms import Var
from relearn.models.words.connections import statements
from relearn.models.words.grammar import listed
from relearn.models.words.lexicon import Context, Lexicon
from relearn.models.words.measurements import tested_words
from relearn.models.words.phrases import Teller


def describe(clause: Clause, context: Context) -> str:
    """The body as a sentence about the example, such as "has a card with type gold"."""
    lexicon = Lexicon(context)
    return _told(lexicon.head_arguments(clause.head), clause.body, lexicon) or "always"


def condition_words(body: Sequence[Condition], context: Context) -> str:
    """Conditions on the target's own variables as a title: "Has a card with type gold"."""
    words = describe(Clause(Lexicon(context).targets[0].head, tuple(body)), context)
    return words[:1].upper() + words[1:]


def implication_words(
    heads: Sequence[Literal],
    body: Sequence[Literal],
    context: Context,
    existential: Collection[Var] = (),
) -> str:
    """A clause with its heads: "the person smokes if the person has a friend that smokes".

    The heads' variables are its subjects, but for those that are `existential`.
    """
    lexicon = Lexicon(context)
    subjects: dict[Var, Argument] = {}
    for head in heads:
        known = lexicon.head_arguments(head) if _is_known(head, lexicon) else {}
        for variable in (v for v in head.variables if v not in existential):
            found = known.get(variable) or _role_in(variable, body, lexicon)
            subjects.setdefault(variable, found or Argument((), (), ""))
    then = [
        listed(statements(Teller(subjects, [head], lexicon, name_subject=True))) for head in heads
    ]
    given = _joined(statements(Teller(subjects, body, lexicon, name_subject=True)))
    return listed([listed(then, "or"), given], "if")


def _is_known(head: Literal, lexicon: Lexicon) -> bool:
    return bool(lexicon.predicate(head)) or any(
        target.head.signature == head.signature for target in lexicon.targets
    )


def _role_in(variable: Var, body: Sequence[Literal], lexicon: Lexicon) -> Argument | None:
    for literal in body:
        if (predicate := lexicon.predicate(literal)) and variable in literal.args:
            return predicate.arguments[literal.args.index(variable)]
    return None


def _told(head: Mapping[Var, Argument], body: Sequence[Condition], lexicon: Lexicon) -> str:
    literals = [condition for condition in body if isinstance(condition, Literal)]
    said = statements(Teller(head, literals, lexicon))
    tests = [condition for condition in body if isinstance(condition, AggregateTest)]
    said += [tested_words(head, test, lexicon) for test in tests]
    return _joined(list(dict.fromkeys(said)))


def _joined(said: Sequence[str]) -> str:
    """Semicolons keep statements apart where `and` could be read as part of one."""
    is_simple = not any(
        word in part for part in said[:-1] for word in (" with ", " and ", " or ", " that ")
    )
    # After "age is 30 and", a bare "has" would seem to be about the age.
    is_simple &= not (len(said) == 2 and said[1].startswith("has ") and " is " in said[0])
    return listed(said) if is_simple and len(said) < 3 else "; ".join(said)
