"""Queries on an LPAD or ProbLog program, alone or over a source's tables.

Only the clauses that a question can reach are run, so the rest cannot cause a refusal. Evidence
`do(a)` is Pearl's do-operator: the atom is cut off from its causes, and made true or false.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from relearn.catalog.predicates import Vocabulary
from relearn.errors import RelearnError, nearest
from relearn.formats.lpad import (
    Program,
    ProgramQuestion,
    parse_questions,
    read_model_program,
    read_program,
)
from relearn.formats.lpad.idioms import library_facts
from relearn.formats.lpad.program import ACTION, Fault
from relearn.learning.settings import checked_settings, setting, settings_of
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.terms import Term, Var
from relearn.lpad.infer.bdd import DiagramBudget
from relearn.lpad.infer.body_plans import Unbound
from relearn.lpad.infer.checks import Dependencies, check_clauses
from relearn.lpad.infer.graphs import reachable
from relearn.lpad.infer.grounding import GroundAnswer, Grounder
from relearn.lpad.infer.sampling import error_bound
from relearn.lpad.infer.solver import ImpossibleEvidence, Solver
from relearn.lpad.infer.whole_floats import watched_clauses, watched_literal
from relearn.models.inference_result import Inference, atom_key
from relearn.runtime import warn, without_collection

if TYPE_CHECKING:  # A program without data need not wait for the engine to be imported.
    from relearn.catalog.schema import Catalog
    from relearn.models.base import Model
    from relearn.models.scorer import TaskSource
    from relearn.task.spec import TaskSpec

METHODS = {"auto": "auto", "exact": "exact", "bdd": "exact", "sample": "sample"}
METHODS |= {"sampling": "sample", "mc": "sample"}
_ANY = Var("_")
# `$caused:p` has the clauses that p had, and `$forced:p` holds of the atoms that are acted on.
_CAUSED, _FORCED = "$caused:", "$forced:"


@dataclass
class Settings:
    max_nodes: int = setting(DiagramBudget().nodes, "Diagram nodes before sampling.", minimum=1)
    max_seconds: float = setting(
        DiagramBudget().seconds, "Compiling time before sampling.", minimum=0
    )
    samples: int = setting(100_000, "Worlds to sample.", minimum=1)
    depth: int | None = setting(None, "The most clauses that a proof may nest.", minimum=1)
    world: str | None = setting(None, "The world of the data to query.")


class _Asked(NamedTuple):
    """A ground query or piece of evidence. Its wire is true when its literal is."""

    question: ProgramQuestion
    literal: Literal
    wire: int


def infer(
    program: Path,
    queries: tuple[str, ...],
    evidence: tuple[str, ...],
    *,
    data: Catalog | None,
    method: str,
    map: bool,
    seed: int,
    settings: Mapping[str, Any],
) -> Inference:
    """Queries given here replace the file's own; evidence adds to the file's."""
    if method not in METHODS:
        raise RelearnError(
            f"An LPAD has no inference method {method!r}. Use auto, exact or sample."
        )
    chosen = Settings(**checked_settings(settings, settings_of(Settings), "LPAD inference"))
    with without_collection():
        parsed = read_program(program, to_query=True)
        parsed.queries = _queries(queries) or parsed.queries
        for text in evidence:
            parsed.evidence += parse_questions(text, "--evidence", with_actions=parsed.has_actions)
        if not parsed.queries and not map:
            raise RelearnError(
                f"{program} has no query. Give one with --query, or add a line such as query(p(X))."
            )
        budget = DiagramBudget(chosen.max_nodes, chosen.max_seconds)
        session = _Session(_ready_to_run(parsed, data), data, chosen, explaining=map)
        solver = Solver(session.clauses, METHODS[method], budget, chosen.samples, seed)
        try:
            result = session.explanation(solver) if map else session.marginals(solver)
        except ImpossibleEvidence as error:
            raise RelearnError(
                _impossible([session.observed[i] for i in error.positions])
            ) from None
    return _with_sampling_noted(result, solver)


def model_from_program(path: str | Path, database: TaskSource, spec: TaskSpec) -> Model:
    from relearn.lpad.model import model_of_clauses

    program = read_model_program(path)
    return model_of_clauses(program.clauses, database, spec, str(path), program.depth)


def _queries(texts: Sequence[str]) -> list[ProgramQuestion]:
    questions = [question for text in texts for question in parse_questions(text, "--query")]
    if len(questions) > len(texts):
        raise RelearnError(
            "A query is one atom. Repeat --query for several, or add a clause such as both :- a, b."
        )
    return questions


def _ready_to_run(program: Program, data: Catalog | None) -> Program:
    """The program with its actions done and its library facts added."""
    program = _with_actions_done(program, None if data is None else data.vocabulary)
    asked = [question.literal for question in (*program.queries, *program.evidence)]
    program.clauses += library_facts(program.clauses, asked)
    if data is None:
        program.clauses = watched_clauses(program.clauses)
        for questions in (program.queries, program.evidence):
            questions[:] = [q._replace(literal=watched_literal(q.literal)) for q in questions]
    return program


def _checked_part(program: Program, data: Catalog | None) -> tuple[Dependencies, list[Signature]]:
    """Clauses that are fit to answer the program's questions, and the predicates that those need.

    A fault in the program matters only if a question can reach it.
    """
    questions = program.queries + program.evidence
    asked = [x for q in questions for x in (q.literal, q.condition) if x]
    whole = Dependencies(program.clauses)
    if not program.queries:  # Everything uncertain is then asked for.
        unread = [h.signature for f in program.faults if f.is_probabilistic for h in f.heads]
        asked += map(_open_atom, [*whole.uncertain(), *unread])
    try:
        return _checked(program, whole, asked, data)
    except RelearnError:  # Predicates are quicker to follow than atoms, but tell less.
        part = Dependencies(_reached_clauses(program.clauses, program.faults, asked))
        unreached = [*whole.heads, *(head.signature for f in program.faults for head in f.heads)]
        for signature in unreached:
            part.heads.setdefault(signature, [])
        return _checked(replace(program, faults=[]), part, asked, data)


def _checked(
    program: Program, dependencies: Dependencies, asked: list[Literal], data: Catalog | None
) -> tuple[Dependencies, list[Signature]]:
    vocabulary = None if data is None else data.vocabulary
    needed = dependencies.needed_by(atom.signature for atom in asked)
    for fault in program.faults:
        if any(head.signature in needed for head in fault.heads):
            raise RelearnError(fault.message)
    check_clauses(dependencies.clauses)
    for signature in needed if program.unknown_fails else program.declared:
        if vocabulary is None or signature not in vocabulary:
            dependencies.heads.setdefault(signature, [])
    for question in program.queries + program.evidence:
        dependencies.check_known(question.literal.signature, vocabulary, question.origin)
    dependencies.check_defined(needed, vocabulary)
    for signature in needed:
        for note in program.caveats.get(signature, ()):
            warn(note)
        if origin := program.unset.get(signature):
            warn(f"{origin}: t(_) is a probability to be learned. An even share stands in for it.")
    return dependencies, needed


def _open_atom(signature: Signature) -> Literal:
    return Literal(signature[0], tuple(Var(f"A{i}") for i in range(signature[1])))


class _Session:
    """One program's queries and evidence, grounded together."""

    def __init__(
        self, program: Program, data: Catalog | None, settings: Settings, explaining: bool
    ) -> None:
        dependencies, needed = _checked_part(program, data)
        self._dependencies, self._data, self._explaining = dependencies, data, explaining
        self._depth = settings.depth or program.depth
        self._grounder = self._new_grounder()
        self.clauses = self._grounder.clauses
        self._contexts = _contexts(data, needed, settings.world)
        queries = program.queries or self._everything_uncertain()
        if len(self._contexts) > 1:
            self._contexts = self._contexts_with_answers(queries)
        self.asked = self._ground(queries)
        self.observed = self._ground(program.evidence)
        for question in program.evidence:
            bound = question.condition.variables if question.condition else ()
            if not question.literal.negated and set(question.literal.variables) - set(bound):
                raise RelearnError(
                    f"{question.origin}: evidence must be ground. Replace its variables with "
                    "constants, or observe the head of a clause that has it as its body."
                )

    def marginals(self, solver: Solver) -> Inference:
        wires = [[each.wire for each in group] for group in (self.asked, self.observed)]
        found = solver.marginals(self._grounder.program, *wires)
        # The last digits are the rounding of logarithms.
        return Inference(self._by_atom([float(f"{p:.14g}") for p in found]))

    def explanation(self, solver: Solver) -> Inference:
        wires = [[each.wire for each in group] for group in (self.asked, self.observed)]
        chosen = [self.clauses[choice.clause] for choice in self._grounder.program.choices]
        is_partial = {clause.is_map_query for clause in chosen} == {True, False}
        solve = solver.most_probable_marked if is_partial else solver.most_probable
        found, log_probability = solve(self._grounder.program, *wires)
        values = self._by_atom([float(f"{p:.14g}") for p in found])
        true = tuple(atom for atom, value in values.items() if value == 1)
        return Inference(values, true=true, details={"log_probability": log_probability})

    def _by_atom(self, values: list[float]) -> dict[str, float]:
        found: dict[str, float] = {}
        for each, value in zip(self.asked, values, strict=True):
            key = atom_key(each.literal._replace(negated=False))
            if each.literal.negated:
                key = f"\\+{key}"
            if found.setdefault(key, value) != value:
                raise RelearnError(
                    f"{key} differs between the data's worlds. Choose one with --set "
                    f"world=NAME, such as world={self._contexts[0].world}."
                )
        return found

    def _new_grounder(self) -> Grounder:
        if self._data is None:
            return Grounder(self._dependencies, depth=self._depth)
        from relearn.lpad.infer.lookups import Lookups

        with_facts = {s for s in self._dependencies.heads if s in self._data.vocabulary}
        if self._data.declarations:  # A target's facts are the labels that the program predicts.
            with_facts -= set(self._data.declarations.targets)
        # A merged choice hides its groundings, each of which an explanation must settle.
        merging = not self._explaining
        data = Lookups(self._data)
        return Grounder(self._dependencies, data, with_facts, merging=merging, depth=self._depth)

    def _everything_uncertain(self) -> list[ProgramQuestion]:
        """A query for each uncertain predicate whose atoms can be listed."""
        questions = []
        for name, arity in self._dependencies.uncertain():
            atom = _open_atom((name, arity))
            try:
                if arity:
                    self._new_grounder().answers([(context, atom) for context in self._contexts])
            except Unbound:
                warn(f"Only a query binds the arguments of {name}/{arity}, so it is not listed.")
            else:
                if not name.startswith("$"):
                    questions.append(ProgramQuestion(atom, "--map"))
        return questions

    def _contexts_with_answers(self, queries: list[ProgramQuestion]) -> list[Any]:
        """The worlds that know the queries' constants. In the others nothing is derived."""
        atoms = [q.condition or q.literal._replace(negated=False) for q in queries]
        asked = [(context, atom) for context in self._contexts for atom in atoms]
        answers = self._grounder.answers(asked)
        answered = [context for (context, _), found in zip(asked, answers, strict=True) if found]
        return list(dict.fromkeys(answered)) or self._contexts[:1]

    def _ground(self, questions: list[ProgramQuestion]) -> list[_Asked]:
        grounder = self._grounder
        pending = [(c, q) for q in questions for c in self._contexts if q.condition is None]
        conditional = [
            (c, q, q.condition) for q in questions for c in self._contexts if q.condition
        ]
        cases = grounder.answers([(context, condition) for context, _, condition in conditional])
        for (context, question, condition), answers in zip(conditional, cases, strict=True):
            for case, _ in answers:
                values = dict(zip(condition.variables, case.args, strict=True))
                pending.append(
                    (context, ProgramQuestion(question.literal.substitute(values), question.origin))
                )
        atoms = [(context, q.literal._replace(negated=False)) for context, q in pending]
        found = grounder.answers(atoms)
        derived = {atom for (_, atom), answers in zip(atoms, found, strict=True) if answers}
        asked = []
        for (_, question), (_, atom), answers in zip(pending, atoms, found, strict=True):
            if not atom.variables and atom not in derived:
                answers = [GroundAnswer(atom, grounder.false)]
            for instance, wire in sorted(answers, key=_constants_in_order):
                if question.literal.negated:
                    instance, wire = instance.negate(), ~wire
                asked.append(_Asked(question, instance, wire))
        return asked


def _constants_in_order(answer: GroundAnswer) -> list[tuple[bool, Any]]:
    numeric = [isinstance(value, int | float) for value in answer.atom.args]
    return [(not n, v if n else str(v)) for n, v in zip(numeric, answer.atom.args, strict=True)]


def _contexts(data: Catalog | None, needed: list[Signature], world: str | None) -> list[Any]:
    """The worlds to query. There is one, unless the program reads facts that belong to worlds."""
    worlds = data.declarations.worlds if data is not None and data.declarations else ()
    if world is not None and world not in worlds:
        raise RelearnError(f"The data has no world {world!r}. {nearest(world, worlds)}")
    if data is None:
        return [None]
    from relearn.lpad.infer.lookups import Context

    if not any(s in data.vocabulary and data.vocabulary[s].world for s in needed):
        return [Context()]
    return [Context(name) for name in (worlds if world is None else [world])]


def _impossible(observed: list[_Asked]) -> str:
    shown = [f"{atom_key(each.literal)} ({each.question.origin})" for each in observed[:5]]
    more = f" and {len(observed) - 5:,} more" if len(observed) > 5 else ""
    cause = "has probability 0" if len(observed) == 1 else "cannot all hold"
    return f"The evidence is impossible: {', '.join(shown)}{more} {cause}. Correct or remove it."


def _with_sampling_noted(result: Inference, solver: Solver) -> Inference:
    samples = solver.fewest_samples
    if samples is None:
        return result
    bound = None if result.true is not None else error_bound(samples)
    if solver.method == "auto":
        outcome = "this is the likeliest" if bound is None else f"each answer is within {bound:.2g}"
        warn(
            f"Exact inference passed its budget, so {samples:,} worlds were sampled: {outcome}"
            f"{' of them' if bound is None else ' at 95% confidence'}."
        )
    details = {**result.details, "samples": samples}
    return replace(result, method="sample", error_bound=bound, details=details)


def _reached_clauses(
    clauses: Sequence[AnnotatedClause], faults: Sequence[Fault], asked: Iterable[Literal]
) -> list[AnnotatedClause]:
    """The facts, and the rules that a proof of these atoms could call, going by their constants.

    Raises the error of a fault that it could call.
    """
    rules: dict[Signature, list[tuple[int, Literal]]] = {}
    for number, clause in enumerate(clauses):
        for head in clause.heads if clause.body else ():
            rules.setdefault(head.signature, []).append((number, head))
    used: set[int] = set()

    def callees(call: Literal) -> Iterator[Literal]:
        for fault in faults:
            if any(_binding(head, call) is not None for head in fault.heads):
                raise RelearnError(fault.message)
        for number, head in rules.get(call.signature, ()):
            if (binding := _binding(head, call)) is not None:
                used.add(number)
                body = clauses[number].body
                yield from (_pattern(x.substitute(binding)) for x in body if not x.is_builtin)

    reachable(map(_pattern, asked), callees)
    return [clause for number, clause in enumerate(clauses) if number in used or not clause.body]


def _pattern(call: Literal) -> Literal:
    return Literal(call.predicate, tuple(_ANY if isinstance(t, Var) else t for t in call.args))


def _binding(head: Literal, call: Literal) -> dict[Var, Term] | None:
    """The constants that the call gives to the head's variables, or None if they cannot match."""
    if head.signature != call.signature:
        return None
    pairs = [(own, given) for own, given in zip(head.args, call.args, strict=True) if given != _ANY]
    if any(not isinstance(own, Var) and own != given for own, given in pairs):
        return None
    return {own: given for own, given in pairs if isinstance(own, Var)}


def _with_actions_done(program: Program, stored: Vocabulary | None) -> Program:
    """The program in which its evidence of the form `do(a)` has been carried out.

    `stored` has the predicates of the data, if there is any.
    """
    actions = [q for q in program.evidence if q.literal.predicate.startswith(ACTION)]
    if not actions:
        return program
    defined = {head.signature for clause in program.clauses for head in clause.heads}
    defined.update(program.declared)
    added: list[AnnotatedClause] = []
    origins: dict[Signature, str] = {}
    for literal, origin, condition in actions:
        atom = Literal(literal.predicate.removeprefix(ACTION), literal.args)
        if atom.signature not in defined or (stored is not None and atom.signature in stored):
            raise RelearnError(
                f"{origin}: do/1 acts on a predicate that the program alone defines, and "
                f"{atom.predicate}/{len(atom.args)} is not one."
            )
        if any(other.literal == literal.negate() for other in actions):
            raise RelearnError(f"{origin}: the atom is made both true and false. Remove one.")
        origins.setdefault(atom.signature, origin)
        body = (condition,) if condition else ()
        heads = [_prefixed(_FORCED, atom), *([] if literal.negated else [atom])]
        added += [AnnotatedClause((head,), (1.0,), body, True, origin) for head in heads]
    for (name, arity), origin in origins.items():
        atom = Literal(name, tuple(Var(f"A{position}") for position in range(arity)))
        unforced = (_prefixed(_CAUSED, atom), _prefixed(_FORCED, atom).negate())
        added.append(AnnotatedClause((atom,), (1.0,), unforced, True, origin))

    def cut_off(heads: tuple[Literal, ...]) -> tuple[Literal, ...]:
        return tuple(_prefixed(_CAUSED, h) if h.signature in origins else h for h in heads)

    return replace(
        program,
        clauses=[*(replace(c, heads=cut_off(c.heads)) for c in program.clauses), *added],
        evidence=[question for question in program.evidence if question not in actions],
        declared=[*program.declared, *((_CAUSED + name, arity) for name, arity in origins)],
    )


def _prefixed(prefix: str, atom: Literal) -> Literal:
    return atom._replace(predicate=prefix + atom.predicate)
