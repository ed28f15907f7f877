"""Readable names for a clause's variables and for the things that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

from relearn.catalog import names
from relearn.catalog.predicates import Argument, Predicate, Vocabulary, domain_name
from relearn.logic.clauses import AggregateTest, Clause, Condition, Literal
from relearn.logic.terms import Var
from relearn.models.frame import Frame, plain_literals
from relearn.task.task import AnyTask

Context = Frame | AnyTask | Vocabulary


def vocabulary_of(context: Context) -> Vocabulary:
    if isinstance(context, Vocabulary):
        return context
    return context.vocabulary if isinstance(context, Frame) else context.parts[0].vocabulary


def clock_of(context: Context) -> Predicate | None:
    """The column that gives each example's moment, if the context has one."""
    if isinstance(context, Vocabulary):
        return None
    return (context if isinstance(context, Frame) else context.parts[0]).target.moment


def head_arguments(head: Literal, context: Context) -> dict[Var, Argument]:
    """What the head's variables stand for, as far as the context knows."""
    vocabulary = vocabulary_of(context)
    if isinstance(context, Vocabulary):
        known = [vocabulary[head.signature].arguments] if head.signature in vocabulary else []
    else:
        targets = (
            context.targets if isinstance(context, Frame) else [p.target for p in context.parts]
        )
        targets = sorted(targets, key=lambda target: target.head.predicate != head.predicate)
        known = [target.arguments for target in targets if len(target.arguments) == len(head.args)]
    pairs = zip(head.args, known[0], strict=True) if known else ()
    return {term: argument for term, argument in pairs if isinstance(term, Var)}


@lru_cache(maxsize=8)
def _plural_names(vocabulary: Vocabulary) -> Callable[[str], bool]:
    """`trans` is a plural only if most tables have names like `orders`, or its key is `tran_id`."""
    keys = {p.arguments[0].type: p.arguments[0].columns for p in vocabulary if p.form != "relation"}
    are_most = 2 * sum(names.singular(table) != table for table in keys) >= len(keys) > 0

    def is_plural(table: str) -> bool:
        in_key = {word for column in keys.get(table, ()) for word in names.words(column)}
        return are_most or any(names.singular(word) in in_key for word in names.words(table)[-1:])

    return is_plural


def type_noun(type_name: str, vocabulary: Vocabulary) -> str:
    """`order_items` becomes `order item`."""
    *first, last = names.words(type_name) or ("thing",)
    is_plural = _plural_names(vocabulary)(type_name)
    return " ".join([*first, names.singular(last) if is_plural else last])


def plural(noun: str) -> str:
    if noun.endswith("s") or not noun[-1].isalpha():
        return f"{noun} rows"
    if noun.endswith("y") and noun[-2:-1] not in "aeiou":
        return f"{noun[:-1]}ies"
    return f"{noun}es" if noun.endswith(("x", "z", "ch", "sh")) else f"{noun}s"


def row_types(vocabulary: Vocabulary) -> set[str]:
    """The types of tables' rows, and of a link's keys that have no table. Facts have neither."""
    return {
        p.arguments[0].type
        for p in vocabulary
        if p.form != "relation" or (p.has_repeats and p.name.startswith(domain_name("")))
    }


def column_noun(predicate: Predicate) -> str:
    """`loan_due_date` becomes `due date`."""
    return predicate.name.removeprefix(f"{predicate.arguments[0].type}_").replace("_", " ")


def variable_nouns(conditions: Iterable[Condition], vocabulary: Vocabulary) -> dict[Var, str]:
    nouns: dict[Var, str] = {}
    for literal in plain_literals(conditions):
        if literal.is_builtin or literal.signature not in vocabulary:
            continue
        predicate = vocabulary[literal.signature]
        for position, term in enumerate(literal.args):
            argument = predicate.arguments[position]
            if isinstance(term, Var) and term not in nouns:
                is_value = predicate.form == "column" and position and argument.kind != "identifier"
                nouns[term] = (
                    column_noun(predicate) if is_value else type_noun(argument.type, vocabulary)
                )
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
    vocabulary = vocabulary_of(context)
    nouns = variable_nouns(clause.literals, vocabulary)
    nouns |= {
        v: type_noun(a.type, vocabulary) for v, a in head_arguments(clause.head, context).items()
    }
    taken: set[str] = set()
    renaming = _fresh(Clause(clause.head, clause.literals).variables, nouns, taken)
    shared = {variable: renaming[variable] for variable in clause.head.variables}
    body: list[Condition] = []
    for condition in clause.body:
        if isinstance(condition, AggregateTest):
            own = [variable for variable in condition.variables if variable not in shared]
            local = _fresh(own, variable_nouns([condition], vocabulary), taken)
            body.append(condition.substitute(shared | local))
        else:
            body.append(condition.substitute(renaming))
    return Clause(clause.head.substitute(renaming), tuple(body))
