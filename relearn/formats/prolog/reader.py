"""Prolog text to terms with their lines. Nothing that is read is ever executed."""

from __future__ import annotations

from collections.abc import Iterator

from relearn.errors import RelearnError
from relearn.formats.prolog.fact_runs import FLAT_FACT, FactRun, Spellings
from relearn.formats.prolog.parser import Operators, Parser
from relearn.formats.prolog.terms import LIST, PrologTerm, Struct, arguments_of
from relearn.formats.prolog.tokens import BadSyntax, sentence_tokens


def read_terms(text: str, origin: str) -> Iterator[tuple[PrologTerm, int]]:
    """Each sentence of the text, with the line where it starts. `origin` names it in errors.

    >>> list(read_terms("% Two lines.\\nlikes(ann, 'Rock').", "tastes.pl"))
    [(Struct(name='likes', args=('ann', 'Rock')), 2)]
    """
    return read_terms_or_runs(text, origin, with_runs=False)  # type: ignore[return-value]


def read_terms_or_runs(
    text: str, origin: str, *, with_runs: bool = True
) -> Iterator[tuple[PrologTerm | FactRun, int]]:
    """As `read_terms`, but plain facts of one predicate that stand together come as one item."""
    operators, spellings = Operators.standard(), Spellings()
    offset = text.find("\n") if text.startswith("#!") and "\n" in text else 0
    line, counted, next_run = 1, 0, 0 if with_runs else len(text) + 1
    while True:
        term: PrologTerm | FactRun | None = None
        if offset >= next_run:
            term, start, next_run = spellings.run(text, offset)
        if term is not None:
            offset = next_run
        elif match := FLAT_FACT.match(text, offset):
            term, start, offset = spellings.fact(match), match.start("start"), match.end()
        else:
            try:
                tokens = sentence_tokens(text, offset)
                term = Parser(tokens, operators).sentence() if tokens else "end_of_file"
            except BadSyntax as error:
                raise _syntax_error(error, text, origin) from None
            if term == "end_of_file":
                return
            _declare_operators(term, operators)
            start, offset = tokens[0].start, tokens[-1].end
        line += text.count("\n", counted, start)
        counted = start
        yield term, line


def read_term(text: str, origin: str) -> PrologTerm:
    """The one term of a short text, such as a query. Its full stop may be left out."""
    text = text.strip().removesuffix(".")
    terms = [term for term, _ in read_terms(f"{text} .", origin)] if text else []
    if len(terms) != 1:
        raise RelearnError(f"{origin}: expected one term, such as likes(ann,X), not {text!r}.")
    return terms[0]


def _declare_operators(sentence: PrologTerm, operators: Operators) -> None:
    match sentence:
        case Struct(":-", (Struct("op", (int(priority), str(fixity), names)),)):
            for name in arguments_of(names, LIST) or (names,):
                if isinstance(name, str) and name not in (",", ";", "|"):
                    operators.declare(priority, fixity, name)


def _syntax_error(error: BadSyntax, text: str, origin: str) -> RelearnError:
    line = text.count("\n", 0, error.offset) + 1
    column = error.offset - text.rfind("\n", 0, error.offset)
    return RelearnError(f"{origin}:{line}:{column}: syntax error: {error.problem}.")
