"""Popper's folder: background in `bk.pl`, examples in `exs.pl`, and the language in `bias.pl`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from relearn.catalog.fact_predicates import FALSE, TRUE, signature_text, with_role
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import Knowledge
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.directives import directive_goals
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.files import existing_file, read_sentences, read_with_runs
from relearn.formats.prolog.goals import signature_of
from relearn.formats.prolog.reader import read_term
from relearn.formats.prolog.terms import PrologTerm, Struct, is_ground, operands, parts, prolog_text
from relearn.logic.clauses import Signature
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Var
from relearn.textfile import read_text

_FILES = {"bk.pl": "background", "exs.pl": "examples", "bias.pl": "head_pred and body_pred facts"}
_ROLES = {"pos": TRUE, "neg": FALSE}
_SETTINGS = {"max_vars": "max_variables", "max_body": "max_literals", "max_clauses": "max_rules"}
_DEFAULTS = {"max_variables": 6, "max_literals": 6}
"""Popper's, for a bias that sets neither."""
_READ = frozenset({"head_pred", "body_pred", "type", "direction", *_SETTINGS})
_ANY_TYPE = "thing"
_COMMENT = re.compile(r"%\*.*?\*%|%[^\n]*", re.DOTALL)
_STATEMENT = re.compile(r"\s*+((?:[^.]|\.\.)++)(?:\.|\Z)")


def read_popper(path: str | Path) -> FactSource:
    """`path` is the folder, or any of its three files."""
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    for name, content in _FILES.items():
        if existing_file(folder, name) is None:
            raise RelearnError(f"There is no file {folder / name}. Put the {content} there.")
    known = Knowledge()
    settings = _read_bias(folder / "bias.pl", known)
    for sentence, file, line in read_with_runs(folder / "bk.pl", known.warnings):
        if isinstance(sentence, FactRun):
            known.add_run(sentence, None, f"{file}:{line}")
        else:
            known.add_sentence(sentence, None, f"{file}:{line}")
    examples = _read_examples(folder / "exs.pl", known)
    return known.source(known.with_examples(Declarations("popper", settings=settings), examples))


def _read_examples(path: Path, known: Knowledge) -> list[Signature]:
    found: dict[Signature, None] = {}
    for term, file, line in read_sentences(path, known.warnings):
        match term:
            case Struct(sign, (Struct() as atom,)) if sign in _ROLES and is_ground(atom):
                row = (None, *known.values(atom.args))
                known.facts[with_role(_ROLES[sign], signature_of(atom))].append(row)
                found[signature_of(atom)] = None
            case _ if directive_goals(term):
                known.add_sentence(term, None, f"{file}:{line}")
            case _:
                raise RelearnError(
                    f"{file}:{line}: {prolog_text(term)[:60]} is no example. Write a ground atom "
                    "inside pos or neg, such as pos(f(t1))."
                )
    if not found:
        raise RelearnError(f"{path} has no examples. Write them as pos(f(t1)) and neg(f(t2)).")
    return list(found)


def _read_bias(path: Path, known: Knowledge) -> dict[str, int]:
    """Add the modes that the bias implies, and return its limits under our names."""
    facts = _bias_facts(path, known.warnings)
    types, directions = (_by_predicate(facts[name, 2]) for name in ("type", "direction"))
    for name, modes in (("head_pred", known.heads), ("body_pred", known.bodies)):
        for (predicate, arity), origin in facts[name, 2].items():
            if not isinstance(predicate, str) or not isinstance(arity, int) or arity < 0:
                raise RelearnError(f"{origin}: write a name and a number, as in {name}(likes,2).")
            signature = predicate, arity
            known.declared.setdefault(signature, origin)
            if types and arity and signature not in types:
                known.warnings.append(
                    f"{origin}: {signature_text(signature)} has no type, so no rule can use it "
                    "beside the predicates that have. Add one."
                )
            markers = [["+"] * arity] if modes is known.heads else _markers(directions, signature)
            own = types.get(signature, (_ANY_TYPE,) * arity)
            modes += [Mode(predicate, tuple(map(Placeholder, each, own))) for each in markers]
    limits = {ours: row[0] for name, ours in _SETTINGS.items() for row in facts[name, 1]}
    return _DEFAULTS | {name: value for name, value in limits.items() if isinstance(value, int)}


def _markers(
    directions: Mapping[Signature, Sequence[str]], signature: Signature
) -> list[list[str]]:
    """Without a direction, a literal may be entered by any one of its arguments."""
    if signature in directions:
        return [["+" if direction == "in" else "-" for direction in directions[signature]]]
    places = range(signature[1])
    return [["+" if place == entry else "-" for place in places] for entry in places] or [[]]


def _by_predicate(rows: Mapping[tuple[PrologTerm, ...], str]) -> dict[Signature, tuple[str, ...]]:
    words = {(str(name), tuple(map(str, operands(each, ",")))) for name, each in rows}
    return {(name, len(own)): own for name, own in sorted(words)}


_Facts = dict[Signature, dict[tuple[PrologTerm, ...], str]]
"""Each predicate's rows, with the place that gives each."""


def _bias_facts(path: Path, warnings: list[str]) -> _Facts:
    """The facts of a bias, and those that its plain rules derive from the facts.

    It is an answer set program. Its constraints and switches steer Popper's own search.
    """
    statements = list(_statements(path))
    facts: _Facts = defaultdict(dict)
    used = set(_READ)
    rules = []
    for term, _, origin in statements:
        head, body = head_and_body(term or "")
        if body == "true" and is_ground(head):
            facts[signature_of(head)].setdefault(parts(head)[1], origin)
        elif parts(head)[0] in _READ:
            rules.append((head, operands(body, ","), origin))
            used.update(parts(goal)[0] for goal in operands(body, ","))
    for head, goals, origin in rules:
        derived = [_substituted(head, binding) for binding in _answers(goals, facts, {})]
        facts[signature_of(head)] |= {parts(a)[1]: origin for a in derived if is_ground(a)}
        if not derived or not all(map(is_ground, derived)):
            warnings.append(f"{origin}: this rule is ignored. Write what it derives as facts.")
    for term, text, origin in statements:
        if parts(head_and_body(term or "")[0])[0] not in used:
            shown = " ".join(text.split())[:50]
            warnings.append(f"{origin}: `{shown}` steers Popper's own search, and is ignored.")
    return facts


def _statements(path: Path) -> Iterator[tuple[PrologTerm | None, str, str]]:
    """Each statement as a term, or None if it is no Prolog, and its text and place."""
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), read_text(path))
    for found in _STATEMENT.finditer(text):
        origin = f"{path}:{text.count(chr(10), 0, found.start(1)) + 1}"
        try:  # A tuple of one is written `(train,)`.
            yield read_term(re.sub(r",\s*\)", ")", found[1]), origin), found[1], origin
        except RelearnError:
            if re.match(rf"(?:{'|'.join(_READ)})\(", found[1]) and ":-" not in found[1]:
                raise RelearnError(f"{origin}: cannot read {found[1][:60]!r}. Mend it.") from None
            yield None, found[1], origin


def _answers(
    goals: Sequence[PrologTerm], facts: _Facts, binding: dict[Var, PrologTerm]
) -> Iterator[dict[Var, PrologTerm]]:
    if not goals:
        yield binding
        return
    for row in facts.get(signature_of(goals[0]), ()):
        extended = dict(binding)
        pairs = zip(parts(goals[0])[1], row, strict=True)
        if all((extended.setdefault(t, v) if isinstance(t, Var) else t) == v for t, v in pairs):
            yield from _answers(goals[1:], facts, extended)


def _substituted(term: PrologTerm, binding: Mapping[Var, PrologTerm]) -> PrologTerm:
    if isinstance(term, Struct):
        return Struct(term.name, tuple(_substituted(each, binding) for each in term.args))
    return binding.get(term, term) if isinstance(term, Var) else term
