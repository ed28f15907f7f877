"""Readable names for a clause's variables: `Payment` and `Amount` in place of `X1` and `X2`."""

from __future__ import annotations

from collections.abc import Iterable

from relearn.logic.clauses import AggregateTest, Clause, Condition
from relearn.logic.terms import Var
from relearn.models.frame import plain_literals
from relearn.models.words.lexicon import Context, Lexicon


def _nouns(conditions: Iterable[Condition], lexicon: Lexicon) -> dict[Var, str]:
    nouns: dict[Var, str] = {}
    for literal in plain_literals(conditions):
        predicate = lexicon.predicate(literal)
        if predicate is None:
            continue
        for position, term in enumerate(literal.args):
            argument = predicate.arguments[position]
            if isinstance(term, Var) and term not in nouns:
                is_value = predicate.form == "column" and position and argument.kind != "identifier"
                nouns[term] = lexicon.column(predicate) if is_value else lexicon.noun(argument.type)
    return nouns


def _spelled(noun: str) -> str:
    words = ["".join(c for c in word if c.isascii() and c.isalnum()) for word in noun.split()]
    name = "".join(word[:1].upper() + word[1:] for word in words)
    return name if name[:1].isalpha() else "X"


def _fresh(variables: Iterable[Var], nouns: dict[Var, str], taken: set[str]) -> dict[Var, Var]:
    renaming = {}
    for variable in variables:
        stem = name = _spelled(nouns.get(variable, "x"))
        number = 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}" if stem[-1].isdigit() else f"{stem}{number}"
        taken.add(name)
        renaming[variable] = Var(name)
    return renaming


def readable(clause: Clause, context: Context) -> Clause:
    """The clause with each variable named after what it stands for."""
    lexicon = Lexicon(context)
    nouns = _nouns(clause.literals, lexicon)
    nouns |= {v: lexicon.noun(a.type) for v, a in lexicon.head_arguments(clause.head).items()}
    taken: set[str] = set()
    renaming = _fresh(Clause(clause.head, clause.literals).variables, nouns, taken)
    shared = {variable: renaming[variable] for variable in clause.head.variables}
    body: list[Condition] = []
    for condition in clause.body:
        if isinstance(condition, AggregateTest):
            own = [variable for variable in condition.variables if variable not in shared]
            local = _fresh(own, _nouns([condition], lexicon), taken)
            body.append(condition.substitute(shared | local))
        else:
            body.append(condition.substitute(renaming))
    return Clause(clause.head.substitute(renaming), tuple(body))
