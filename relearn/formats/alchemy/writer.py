"""Networks, evidence and results as Alchemy's text."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache

from relearn.formats.alchemy.syntax import ARITHMETIC, COMPARISONS
from relearn.formats.alchemy.tokens import constant_text, is_quantifier, is_variable
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import Declaration, Network, WeightedClause
from relearn.logic.terms import Expr, Term, Value, Var

_OPERATORS = {ours: theirs for theirs, ours in ARITHMETIC.items()}
_COMPARISONS = {ours: theirs for theirs, ours in COMPARISONS.items()} | {"=": "=", "\\=": "!="}
_NAME = re.compile(r"[^\W\d][\w']*")


def _name_text(name: str) -> str:
    return name if _NAME.fullmatch(name) and not is_quantifier(name) else constant_text(name)


def _term_text(term: Term) -> str:
    if isinstance(term, Var):
        return term.name
    if isinstance(term, Expr):
        return "(" + f" {_OPERATORS[term.op]} ".join(map(_term_text, term.args)) + ")"
    return constant_text(term)


def literal_text(literal: Literal) -> str:
    """
    >>> literal_text(Literal("Knows", (Var("x"), "Ada"), negated=True))
    '!Knows(x,Ada)'
    """
    arguments = [_term_text(argument) for argument in literal.args]
    if literal.is_builtin:
        text = f" {_COMPARISONS[literal.predicate]} ".join(arguments)
        return f"!({text})" if literal.negated else f"({text})"
    text = f"{_name_text(literal.predicate)}({','.join(arguments)})"
    return f"!{text}" if literal.negated else text


def atom_texts(predicate: str, columns: Sequence[Sequence[Value]], count: int) -> list[str]:
    """Many ground atoms at once, from a column of constants for each argument."""
    name, spelled = _name_text(predicate), cache(constant_text)
    rows = zip(*columns, strict=True) if columns else [()] * count
    return [f"{name}({','.join(map(spelled, row))})" for row in rows]


def clause_text(clause: WeightedClause) -> str:
    """The clause without its weight. A hard one ends in a period."""
    names = _variable_names(clause)
    text = " v ".join(literal_text(literal.substitute(names)) for literal in clause.literals)
    bound = ",".join(names[v].name for v in clause.variables if v in clause.existential)
    text = text or "(0 = 1)"  # The empty clause is false.
    if bound:
        text = f"EXIST {bound} {text}"
    return f"{text}." if clause.is_hard else text


def implication_text(clause: WeightedClause, concluded: Collection[Signature] = ()) -> str:
    """As `clause_text`, with the negated literals as conditions. It reads back as the same clause.

    If all are negated, one is concluded: the first of the `concluded` predicates, or else the last.

    >>> smokes, cancer = (Literal(name, (Var("x"),), negated=True) for name in ("Smokes", "Cancer"))
    >>> implication_text(WeightedClause((smokes, cancer.negate())))
    'Smokes(x) => Cancer(x)'
    >>> implication_text(WeightedClause((smokes, cancer)), [("Smokes", 1)])
    'Cancer(x) => !Smokes(x)'
    """
    literals = [literal.substitute(_variable_names(clause)) for literal in clause.literals]
    heads = [literal for literal in literals if not literal.negated]
    heads = heads or [x for x in literals if x.signature in concluded][:1] or literals[-1:]
    body = [literal.negate() for literal in literals if literal not in heads]
    if not body or clause.existential:
        return clause_text(clause)
    text = " ^ ".join(map(literal_text, body)) + " => " + " v ".join(map(literal_text, heads))
    return f"{text}." if clause.is_hard else text


def _variable_names(clause: WeightedClause) -> dict[Var, Var]:
    names: dict[Var, Var] = {}
    for variable in clause.variables:
        name = variable.name
        if not (_NAME.fullmatch(name) and is_variable(name)) or is_quantifier(name):
            name = name.lower() if _NAME.fullmatch(name) and not is_quantifier(name) else "x"
            while Var(name) in clause.variables or Var(name) in names.values():
                name += "'"
        names[variable] = Var(name)
    return names


def located_text(clause: WeightedClause) -> str:
    """The clause and where it was written, for messages."""
    return clause_text(clause).removesuffix(".") + (f" ({clause.origin})" if clause.origin else "")


def _declaration_text(declaration: Declaration) -> str:
    types = (
        f"{_name_text(name)}!" if position in declaration.exclusive else _name_text(name)
        for position, name in enumerate(declaration.types)
    )
    return f"{_name_text(declaration.name)}({','.join(types)})"


def network_text(network: Network) -> str:
    """A `.mln` file that reads back as the same network."""
    domains = [
        f"{_name_text(name)} = {{{', '.join(map(constant_text, values))}}}"
        for name, values in network.constants.items()
    ]
    clauses = [
        clause_text(clause) if clause.is_hard else f"{clause.weight!r}  {clause_text(clause)}"
        for clause in network.clauses
    ]
    sections = (domains, [_declaration_text(d) for d in network.declarations], clauses)
    return "\n".join("\n".join(lines) + "\n" for lines in sections if lines)


def evidence_text(atoms: Iterable[tuple[Literal, float | None]]) -> str:
    """A `.db` file of atoms and their truth: 1, 0, a probability, or None for unknown."""
    marks: dict[float | None, str] = {1: "", 0: "!", None: "?"}
    return "".join(
        f"{marks[truth]}{literal_text(atom)}\n"
        if truth in marks
        else f"{literal_text(atom)} {truth!r}\n"
        for atom, truth in atoms
    )


def results_text(probabilities: Mapping[str, float], true: Iterable[str] | None = None) -> str:
    """What Alchemy's `infer -r` writes: atoms with probabilities, or a MAP state's true atoms."""
    if true is not None:
        return "".join(f"{atom}\n" for atom in true)
    return "".join(f"{atom} {probability:.6g}\n" for atom, probability in probabilities.items())
