"""The directives that every reader treats alike. None is ever run.

A reader takes those of its own format first. What is left is an assertion, which is read as a
clause; or is listed here as unable to change an answer; or draws a warning.
"""

from __future__ import annotations

from relearn.formats.prolog.goals import signature_of
from relearn.formats.prolog.terms import (
    LIST,
    PrologTerm,
    Struct,
    arguments_of,
    is_ground,
    operands,
    parts,
    prolog_text,
)

# These declare, load a library, choose an engine, or print. `op` was applied by the parser.
_HARMLESS = frozenset(
    """true dynamic discontiguous multifile module meta_predicate op style_check no_style_check
    use_rendering endif encoding write writeln writenl print format nl debugprint nocache
    pita mc kbest viterbi sc lift lemur aleph action mcaction""".split()  # noqa: SIM905
)
_LOADERS = ("use_module", "ensure_loaded", "consult", "include", "autoload")
# Flags about messages, memory and speed. Strings and atoms are one thing to us in any case.
_HARMLESS_FLAGS = frozenset(
    """verbose verbose_load stack_limit table_space optimise generate_debug_info debug encoding
    answer_write_options toplevel_print_options single_var_warnings discontiguous_warnings
    redefine_warnings""".split()  # noqa: SIM905
)
_SHOWN = 60
"""How much of a directive a warning quotes."""


def asserted_clause(directive: PrologTerm) -> PrologTerm | None:
    """The clause of `assertz(Clause)` and its like, unless earlier goals would fill it in."""
    match directive:
        case Struct("assert" | "asserta" | "assertz", (clause,)):
            is_rule = bool(arguments_of(clause, ":-", 2))
            return clause if is_rule or is_ground(clause) else None
    return None


def unrun_warning(directive: PrologTerm, origin: str) -> str | None:
    """What to tell the user of a directive that the reader has no use for; None if nothing."""
    name, arguments = parts(directive)
    if _is_harmless(directive):
        return None
    if name in (*_LOADERS, LIST) and arguments:
        return f"{origin}: {prolog_text(arguments[0])} is not loaded. Paste it in, or use --data."
    if name in ("if", "elif", "else"):
        return f"{origin}: conditions are not tested, so every branch of this `{name}` is read."
    text = ", ".join(map(prolog_text, operands(directive, ",")))
    if len(text) > _SHOWN:
        text = f"{text[:_SHOWN]}..."
    return (
        f"{origin}: the directive {text} is not run, so answers may differ from Prolog's. Write "
        "its effect as clauses, or remove it."
    )


def _is_harmless(directive: PrologTerm) -> bool:
    match directive:
        case Struct(name, (what, *_)) if name in _LOADERS:
            return all(parts(each)[0] == "library" for each in arguments_of(what, LIST) or [what])
        case Struct("if", (Struct("current_predicate", (Struct("/", ("use_rendering", _)),)),)):
            return True
        case Struct("set_prolog_flag" | "yap_flag", (flag, _)):
            return flag in _HARMLESS_FLAGS
        case Struct("table", (tabled,)):  # With modes, as in `p(_,min)`, a table drops answers.
            items = arguments_of(tabled, LIST) or operands(tabled, ",")
            return all(signature_of(item) in (("/", 2), ("as", 2)) for item in items)
    return parts(directive)[0] in _HARMLESS


def directive_goals(sentence: PrologTerm) -> list[PrologTerm]:
    """The goals of a directive, and none for a clause.

    Goals with variables, or on which an assertion hangs, are one computation and stay together.
    """
    name, arguments = parts(sentence)
    if name not in (":-", "?-") or len(arguments) != 1:
        return []
    goals = operands(arguments[0], ",")
    assertions = [goal for goal in goals if asserted_clause(goal) is not None]
    others = [goal for goal in goals if goal not in assertions and not _is_harmless(goal)]
    is_computation = bool(others and assertions) or not all(map(is_ground, others))
    return [arguments[0]] if is_computation else goals
