"""What cplint, Aleph and BoostSRL files have in common: facts, rules and modes, as gathered."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

from relearn.catalog.fact_predicates import (
    FALSE,
    TRUE,
    WORLDS,
    all_modes,
    signature_text,
    visible,
    with_role,
    without_role,
)
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError, nearest
from relearn.formats.background import as_plain_test, sort_rules
from relearn.formats.fact_tables import Row, fact_source
from relearn.formats.facts import FactSource
from relearn.formats.prolog.clauses import (
    clauses_of,
    head_and_body,
    hyphen_warning,
    hyphenated,
    is_annotated,
    no_clause_warning,
)
from relearn.formats.prolog.directives import asserted_clause, directive_goals, unrun_warning
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.goals import (
    NEGATIONS,
    Unsupported,
    constant,
    negated_goal,
    signature_of,
    with_goals,
)
from relearn.formats.prolog.lists import LIST_PREDICATES, list_facts
from relearn.formats.prolog.modes import read_mode, read_signature
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PLAIN_VALUES,
    PrologTerm,
    Struct,
    is_ground,
    operands,
    parts,
    prolog_text,
)
from relearn.logic.clauses import BUILTINS, AnnotatedClause, Clause, Signature
from relearn.logic.definitions import (
    by_head,
    calls,
    dependencies,
    reordering_warning,
    with_tests_unfolded,
)
from relearn.logic.encoding import encode
from relearn.logic.modes import Bias, DisjunctiveHead, Lookahead, Mode, Placeholder
from relearn.logic.terms import Value
from relearn.logic.values import ArithmeticTerm

MEMBER = ("member", 2)
_NEGATIONS = tuple((name, 1) for name in NEGATIONS)


def in_world(world: PrologTerm, body: PrologTerm) -> PrologTerm:
    return Struct(",", (Struct(WORLDS, (world,)), body))


def check_head(head: PrologTerm, origin: str) -> None:
    if parts(head)[0] in ("", ",", ";", ":-", LIST, OPEN_LIST):
        raise RelearnError(f"{origin}: {prolog_text(head)[:60]} is no fact or rule. Remove it.")


@dataclass
class Knowledge:
    """A reader adds to it in any order, and then calls `source`.

    Examples kept apart from the facts go under the signatures that `with_role` gives.
    """

    facts: dict[Signature, list[Row]] = field(default_factory=lambda: defaultdict(list))
    rules: list[tuple[PrologTerm, str]] = field(default_factory=list)
    """Certain clauses as read, each with its `file:line`."""
    program: list[AnnotatedClause] = field(default_factory=list)
    heads: list[Mode] = field(default_factory=list)
    bodies: list[Mode] = field(default_factory=list)
    determinations: list[tuple[Signature, Signature]] = field(default_factory=list)
    lookaheads: list[Lookahead] = field(default_factory=list)
    disjunctive_heads: list[DisjunctiveHead] = field(default_factory=list)
    declared: dict[Signature, str] = field(default_factory=dict)
    """Where each predicate is first named by a declaration."""
    unavailable: dict[Signature, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _names: dict[PrologTerm, Value] = field(default_factory=dict)
    """Each list or other compound term in the facts, and the text that stands for it."""
    _warned: set[str] = field(default_factory=set)

    def declare(self, term: PrologTerm, origin: str) -> Signature:
        signature = read_signature(term, origin)
        self.declared.setdefault(signature, origin)
        return signature

    def add_determination(self, head: PrologTerm, body: PrologTerm, origin: str) -> None:
        called = read_signature(body, origin)
        called = called if called in _NEGATIONS else self.declare(body, origin)
        self.determinations.append((self.declare(head, origin), called))

    def _determined(self) -> tuple[tuple[Signature, Signature], ...]:
        """A determination of `not/1` admits the predicates that have a negated mode."""
        negated = [mode.signature for mode in self.bodies if mode.negated]
        return tuple(
            (head, called)
            for head, body in self.determinations
            for called in (negated if body in _NEGATIONS and negated else [body])
        )

    def add_sentence(self, sentence: PrologTerm, world: str | None, origin: str) -> None:
        """A clause, or directives that mean nothing to the format itself."""
        goals = directive_goals(sentence)
        for goal in goals:
            if (clause := self.asserted(goal, origin)) is not None:
                self.add_clause(clause, world, origin)
        if not goals:
            self.add_clause(sentence, world, origin)

    def asserted(self, directive: PrologTerm, origin: str) -> PrologTerm | None:
        """The clause that the directive asserts. Any other that might matter draws a warning."""
        clause = asserted_clause(directive)
        if clause is None and (note := unrun_warning(directive, origin)):
            self.warnings.append(note)
        return clause

    def add_run(self, run: FactRun, world: str | None, origin: str) -> None:
        if run.wrapper or run.name in NEGATIONS:
            for term in run.terms():
                self.add_clause(term, world, origin)
        else:
            self.facts[run.name, len(run.columns)] += zip(repeat(world), *run.columns)

    def understood(self, clause: PrologTerm, origin: str) -> PrologTerm | None:
        """The clause with hyphenated names joined, or None, with a warning, if it is no clause."""
        head, body = head_and_body(clause)
        check_head(head, origin)
        if joined := hyphenated(head):
            head, name = joined, parts(joined)[0]
            self._once(name, hyphen_warning(name, origin))
        if note := no_clause_warning(head, origin):
            self._once(parts(head)[0], f"{note} So are any more like it.")
            return None
        if body == "true":
            return head
        return Struct(":-", (head, with_goals(body, lambda goal: hyphenated(goal) or goal)))

    def _once(self, subject: str, warning: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            self.warnings.append(warning)

    def add_clause(self, sentence: PrologTerm, world: str | None, origin: str) -> None:
        """A fact or a certain rule, of one world or of all."""
        if (clause := self.understood(sentence, origin)) is None:
            return
        head, body = head_and_body(clause)
        if is_annotated(clause) or negated_goal(head) is not None:
            what = "a probability" if is_annotated(clause) else "a negation"
            self._once(
                what, f"{origin}: clauses with {what} in the head are left out of the facts."
            )
            return
        if body == "true" and is_ground(head):
            self.facts[signature_of(head)].append((world, *self.values(parts(head)[1])))
        else:
            rule = clause if world is None else Struct(":-", (head, in_world(world, body)))
            self.rules.append((rule, origin))

    def add_mode(
        self, modes: list[Mode], recall: PrologTerm, mode: PrologTerm, origin: str
    ) -> None:
        try:
            modes.append(read_mode(recall, hyphenated(mode) or mode, origin))
            self.declared.setdefault(modes[-1].signature, origin)
        except Unsupported as error:
            self.warnings.append(f"{origin}: relearn cannot use {error.construct}: mode left out.")

    def values(self, arguments: tuple[PrologTerm, ...]) -> tuple[Any, ...]:
        """Ground arguments as table values. Lists are remembered, for `member/2` and its like."""
        if PLAIN_VALUES.issuperset(map(type, arguments)):
            return arguments
        return tuple(
            [term if type(term) in PLAIN_VALUES else self._name(term) for term in arguments]
        )

    def _name(self, term: PrologTerm) -> Value:
        name = self._names.get(term)
        if name is None:
            name = self._names[term] = constant(term)
        return name

    def with_examples(self, declarations: Declarations, examples: list[Signature]) -> Declarations:
        """Choose the targets among the predicates that have files of examples.

        Positive examples become facts, unless the background has its own for that predicate.
        Either way they are no evidence for another target.
        """
        moded = [s for s in examples if any(mode.signature == s for mode in self.heads)]
        if others := [signature_text(s) for s in examples if moded and s not in moded]:
            self.warnings.append(
                f"There are examples of {', '.join(others)} too, but no mode for them. They are "
                "learned only when --target names them."
            )
        defined = {*self.facts, *(signature_of(head_and_body(rule)[0]) for rule, _ in self.rules)}
        only_examples = [signature for signature in examples if signature not in defined]
        for signature in examples:
            positives = self.facts.pop(with_role(TRUE, signature), [])
            self.facts[with_role("" if signature in only_examples else TRUE, signature)] = positives
        return replace(
            declarations,
            targets=tuple(moded or examples),
            closed_world=not any(name.startswith(FALSE) for name, _ in self.facts),
            extras={**declarations.extras, "examples_only": [list(s) for s in only_examples]},
        )

    def source(self, declarations: Declarations, inputs: Iterable[Signature] = ()) -> FactSource:
        """`inputs` are the predicates declared as evidence, besides those with a body mode."""
        bias = Bias(
            tuple(self.heads),
            tuple(self.bodies),
            self._determined(),
            tuple(self.lookaheads),
            tuple(self.disjunctive_heads),
        )
        rules = self._translated_rules()
        self._tabulate_lists(rules)
        self._warn_of_other_answers(rules)
        probabilistic = {h.signature for c in self.program if c.fixed for h in c.heads}
        defined = {*self.facts, *self.unavailable, *(rule.heads[0].signature for rule in rules)}
        defined |= {head.signature for clause in self.program for head in clause.heads}
        self._warn_of_undefined({without_role(signature) for signature in defined})
        needed = {*declarations.targets, *(mode.signature for mode in all_modes(bias))}
        needed |= {without_role(signature) for signature in defined}
        empty = {s for s in needed - defined if s[0] not in BUILTINS}
        background = sort_rules(
            rules,
            tabled={*self.facts, *empty, *([(WORLDS, 1)] if declarations.worlds else [])},
            probabilistic=probabilistic,
            unavailable=self.unavailable,
            bias=bias,
        )
        tabled = {s: rows for s, rows in self.facts.items() if s not in background.unavailable}
        tabled |= {signature: [] for signature in sorted(empty)}
        definitions, tests = by_head(background.rules), background.single_clause_tests()
        extras = {
            **declarations.extras,
            "inputs": [list(signature) for signature in dict.fromkeys(inputs)],
            "tests": [encode(clause) for (clause,) in tests.values()],
            "derived_from": [
                [*signature, [list(other) for other in sorted(others)]]
                for signature, others in sorted(dependencies(definitions).items())
            ],
        }
        for target in declarations.targets:  # Only probabilistic clauses may define it.
            if target not in definitions and target not in background.unavailable:
                tabled.setdefault(target, [])
        declarations = replace(
            declarations,
            bias=background.rewritten_bias(bias),
            program=(*(with_tests_unfolded(c, tests) for c in self.program), *background.uncertain),
            extras=extras,
        )

        def in_role(role: str) -> dict[Signature, list[Row]]:
            return {without_role(s): rows for s, rows in tabled.items() if s[0].startswith(role)}

        return fact_source(
            declarations,
            {s: rows for s, rows in tabled.items() if without_role(s) == s},
            positives=in_role(TRUE),
            negatives=in_role(FALSE),
            rules=background.rules,
            unavailable=background.unavailable,
            warnings=self.warnings,
        )

    def _translated_rules(self) -> list[AnnotatedClause]:
        rules: list[AnnotatedClause] = []
        for number, (sentence, origin) in enumerate(self._with_plain_tests()):
            head, body = head_and_body(sentence)
            signature = signature_of(head)
            if signature == MEMBER and any(isinstance(a, Struct) for a in parts(head)[1]):
                continue  # The file's own copy of member/2.
            *goals, last = operands(body, ",")
            if last == "!" and self._is_only_tested(signature):
                # A closing cut changes how often a ground call succeeds, not whether it does.
                sentence = Struct(":-", (head, Struct(",", ("true", *goals))))
            try:
                rules += clauses_of(sentence, origin, label=f"r{number}")
            except RelearnError as error:
                self.unavailable.setdefault(signature, str(error))
        return rules

    def _with_plain_tests(self) -> list[tuple[PrologTerm, str]]:
        places: dict[Signature, list[int]] = defaultdict(list)
        for place, (sentence, _) in enumerate(self.rules):
            places[signature_of(head_and_body(sentence)[0])].append(place)
        changed: dict[int, PrologTerm | None] = {}
        for signature, own in places.items():
            if signature[1] and signature not in self.facts and self._is_only_tested(signature):
                changed.update(
                    zip(own, as_plain_test([self.rules[k][0] for k in own]), strict=True)
                )
        rules = [(changed.get(k, rule), origin) for k, (rule, origin) in enumerate(self.rules)]
        return [(rule, origin) for rule, origin in rules if rule is not None]

    def _is_only_tested(self, signature: Signature) -> bool:
        modes = [mode for mode in self.bodies if mode.signature == signature]
        markers = {a.marker for mode in modes for a in mode.args if isinstance(a, Placeholder)}
        return not signature[1] or (bool(modes) and markers <= {"+", "#"})

    def _tabulate_lists(self, rules: list[AnnotatedClause]) -> None:
        """Where `member/2` or its like is used on the lists in the data, list its facts."""
        clauses = [Clause(rule.heads[0], rule.body) for rule in [*rules, *self.program]]
        wanted = {*self.declared, *(call.signature for call in calls(clauses))}
        defined = {*self.facts, *self.unavailable, *(clause.head.signature for clause in clauses)}
        for signature in sorted(LIST_PREDICATES.keys() & wanted - defined):
            rows = list_facts(signature, list(self._names))
            self.facts[signature] = [(None, *self.values(row)) for row in rows]

    def _warn_of_other_answers(self, rules: list[AnnotatedClause]) -> None:
        """Where Prolog would not give the answers that the rules have over tables."""
        for clause in [*rules, *self.program]:
            given = [variable for head in clause.heads for variable in head.variables]
            self.warnings += filter(None, [reordering_warning(clause, given)])
        tests = (x for clause in [*rules, *self.program] for x in clause.body if x.is_builtin)
        term = next((name for name in self._names.values() if type(name) is ArithmeticTerm), None)
        if term and any(test.predicate not in ("=", "\\=") for test in tests):
            self.warnings.append(
                f"The facts hold terms such as {term}. In a table "
                "each is a name, on which arithmetic fails. Write its value if it is a number."
            )

    def _warn_of_undefined(self, defined: set[Signature]) -> None:
        known = [signature_text(signature) for signature in visible(defined)]
        missing = [s for s in self.declared if s not in defined and s[0] not in BUILTINS]
        for signature in missing[:5]:
            hint = nearest(signature_text(signature), known)
            self.warnings.append(
                f"{self.declared[signature]}: {signature_text(signature)} is declared, but has no "
                f"facts or rules.{' ' + hint if hint.startswith('Did') else ''}"
            )
        if missing[5:]:
            names = ", ".join(map(signature_text, missing[5:25]))
            self.warnings.append(f"{len(missing) - 5} more declarations match nothing: {names}.")
