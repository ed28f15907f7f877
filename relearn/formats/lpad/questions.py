"""Queries and evidence, as a file or a command line writes them."""

from __future__ import annotations

from relearn.errors import RelearnError
from relearn.formats.lpad.program import ACTION, ProgramQuestion
from relearn.formats.prolog.goals import Unsupported, literal
from relearn.formats.prolog.reader import read_term
from relearn.formats.prolog.terms import PrologTerm, arguments_of, operands
from relearn.logic.clauses import Literal
from relearn.logic.printing import literal_text


def parse_questions(text: str, option: str, *, with_actions: bool = False) -> list[ProgramQuestion]:
    """The literals in the text of an option such as `--query`: `a`, `\\+ b` or `a, b`."""
    place = f"{option} {text!r}"
    goals = operands(read_term(text.strip().removeprefix("?-"), place), ",")
    return [ProgramQuestion(asked_literal(goal, place, with_actions), place) for goal in goals]


def asked_literal(goal: PrologTerm, place: str, with_actions: bool) -> Literal:
    """An atom or its negation. With `with_actions`, `do(a)` and `do(\\+ a)` are cplint's."""
    if with_actions and (action := arguments_of(goal, "do", 1)):
        forced = asked_literal(action[0], place, False)
        return forced._replace(predicate=ACTION + forced.predicate)
    try:
        found = literal(goal)
    except Unsupported as error:
        raise RelearnError(
            f"{place}: expected a function-free atom such as p(a,X), not {error.construct}."
        ) from None
    if found.is_builtin:
        raise RelearnError(f"{place}: expected an atom such as p(a,X), not {literal_text(found)}.")
    return found
