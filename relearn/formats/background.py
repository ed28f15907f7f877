"""Sorts a file's background rules into tables to be, tests to unfold, and what cannot run."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from relearn.catalog.fact_predicates import Typing, signature_text, without_role
from relearn.catalog.predicates import domain_name
from relearn.formats.prolog.clauses import certain, head_and_body
from relearn.formats.prolog.goals import MAX_ALTERNATIVES
from relearn.formats.prolog.terms import PrologTerm, Struct, is_ground, operands, parts
from relearn.logic.clauses import COMPARISONS, AnnotatedClause, Clause, Literal, Signature
from relearn.logic.definitions import by_head, calls, strata, unbound_variables, unfolded
from relearn.logic.modes import Bias, Lookahead, Mode
from relearn.logic.terms import Var
from relearn.logic.values import NUMBER_TEST_BOUND

_TYPE_TESTS = ("number", "float", "integer", "nonvar", "ground", "true")


class _CannotRun(Exception):
    pass


@dataclass
class Background:
    """What `sort_rules` made of the rules."""

    rules: list[AnnotatedClause] = field(default_factory=list)
    """For the engine to materialise."""
    uncertain: list[AnnotatedClause] = field(default_factory=list)
    """Certain clauses that call probabilistic ones, and so belong with those."""
    tests: dict[Signature, list[Clause]] = field(default_factory=dict)
    """Predicates such as `geq(X,Y) :- X >= Y`, whose callers must bind their arguments."""
    unavailable: dict[Signature, str] = field(default_factory=dict)

    def comparison(self, signature: Signature) -> Clause | None:
        """The test's clause, if all that it does is compare two of its arguments."""
        clauses = self.tests.get(signature, [])
        for clause in clauses:
            head, body = clause.head, clause.literals
            if len(body) == 1 and body[0].predicate in COMPARISONS and not body[0].negated:
                is_plain = len(head.variables) == 2 == len(head.args)
                allows_equal = body[0].predicate in ("=", "=<", ">=")
                others = [other for other in clauses if other is not clause]
                if (is_plain and set(body[0].args) == set(head.args)) and (
                    not others or (allows_equal and all(map(_is_identity, others)))
                ):
                    return clause
        if clauses and all(map(_is_identity, clauses)):
            pair = (Var("X"), Var("Y"))
            return Clause(Literal(signature[0], pair), (Literal("=", pair),))
        return None

    def single_clause_tests(self) -> dict[Signature, list[Clause]]:
        """The tests that unfold without splitting a probabilistic clause in two."""
        tests = {s: [c] if (c := self.comparison(s)) else group for s, group in self.tests.items()}
        return {signature: clauses for signature, clauses in tests.items() if len(clauses) == 1}

    def rewritten_bias(self, bias: Bias) -> Bias:
        """The bias with built-in comparisons in place of the tests that only wrap one."""
        wrappers = {s: [clause] for s in self.tests if (clause := self.comparison(s))}

        def mode(old: Mode) -> Mode:
            for clause in wrappers.get(old.signature, ()):
                by_variable = dict(zip(clause.head.args, old.args, strict=True))
                test = clause.literals[0]
                arguments = tuple(by_variable[argument] for argument in test.args)
                return old._replace(predicate=test.predicate, args=arguments)
            return old

        def signature(old: Signature) -> Signature:
            return wrappers[old][0].literals[0].signature if old in wrappers else old

        def lookahead(old: Lookahead) -> Lookahead:
            body = next(unfolded(Clause(old.trigger, (old.trigger, *old.followers)), wrappers))
            return Lookahead(body.literals[0], body.literals[1:])

        return replace(
            bias,
            bodies=tuple(dict.fromkeys(map(mode, bias.bodies))),
            determinations=tuple(dict.fromkeys((h, signature(b)) for h, b in bias.determinations)),
            lookaheads=tuple(map(lookahead, bias.lookaheads)),
        )


def _is_identity(clause: Clause) -> bool:
    """Whether it is `p(X,X)`, perhaps for numbers only: Aleph's way to propose a constant."""
    head = clause.head
    is_repeat = len(head.args) == 2 and len(head.variables) == 1 and head.args[0] == head.args[1]
    return is_repeat and all(lit.args[1:] == (NUMBER_TEST_BOUND,) for lit in clause.literals)


def sort_rules(
    rules: Sequence[AnnotatedClause],
    *,
    tabled: Collection[Signature],
    probabilistic: Collection[Signature],
    unavailable: Mapping[Signature, str],
    bias: Bias,
) -> Background:
    """`tabled` predicates have facts, and `probabilistic` ones have probabilistic clauses."""
    written: dict[Signature, list[AnnotatedClause]] = {}
    for rule in rules:
        written.setdefault(rule.heads[0].signature, []).append(rule)
    background = Background(unavailable=dict(unavailable))
    sorter = _Sorter(background, {*tabled, *written}, set(tabled), set(probabilistic), Typing(bias))
    for stratum in strata(by_head(rules)):
        try:
            sorter.add(stratum, [rule for signature in stratum for rule in written[signature]])
        except _CannotRun as error:
            for signature in stratum:
                background.unavailable.setdefault(signature, str(error))
    return background


@dataclass
class _Sorter:
    background: Background
    defined: set[Signature]
    tabled: set[Signature]
    probabilistic: set[Signature]
    typing: Typing

    def add(self, stratum: Sequence[Signature], rules: Sequence[AnnotatedClause]) -> None:
        background = self.background
        clauses = [(clause, rule.origin) for rule in rules for clause in self._unfolded(rule)]
        for signature in stratum:
            if signature in background.unavailable:
                raise _CannotRun(background.unavailable[signature])
        for clause, origin in clauses:
            for call in calls([clause]):
                self._check(call, stratum, origin)
        called = {call.signature for call in calls(clause for clause, _ in clauses)}
        if not self.probabilistic.isdisjoint([*called, *stratum]):
            self.probabilistic.update(stratum)
            background.uncertain += [certain(clause, origin) for clause, origin in clauses]
            return
        is_open = any(unbound_variables(clause) for clause, _ in clauses)
        if is_open and called.isdisjoint(stratum) and stratum[0] not in self.tabled:
            background.tests[stratum[0]] = [clause for clause, _ in clauses]
            if background.comparison(stratum[0]):
                raise _CannotRun(self._unbound_message(*clauses[0]))
        background.rules += [certain(self._bounded(*pair), pair[1]) for pair in clauses]
        self.tabled.update(stratum)

    def _unfolded(self, rule: AnnotatedClause) -> list[Clause]:
        clauses = unfolded(Clause(rule.heads[0], rule.body), self.background.tests)
        found = list(itertools.islice(clauses, MAX_ALTERNATIVES + 1))
        if len(found) > MAX_ALTERNATIVES or any(len(c.body) > MAX_ALTERNATIVES for c in found[:1]):
            raise _CannotRun(
                f"{rule.origin}: the tests that this rule calls are too many to unfold."
            )
        return found

    def _check(self, call: Literal, stratum: Sequence[Signature], origin: str) -> None:
        name = signature_text(without_role(call.signature))
        if call.signature in self.background.unavailable:
            raise _CannotRun(self.background.unavailable[call.signature])
        if call.signature not in self.defined and call.signature not in self.probabilistic:
            raise _CannotRun(
                f"{origin}: this rule calls {name}, which the file does not define and relearn "
                "does not have built in. Define it, or list the rule's answers as facts."
            )
        if call.negated and call.signature in stratum:
            raise _CannotRun(f"{origin}: this rule depends on its own negation. Remove that cycle.")

    def _bounded(self, clause: Clause, origin: str) -> Clause:
        """The clause, with its head's unbound variables ranging over their types' constants."""
        for position, argument in enumerate(clause.head.args):
            type_name = self.typing.type_of(clause.head.signature, position)
            if type_name and argument in unbound_variables(clause):
                domain = Literal(domain_name(type_name), (argument,))
                if any(self._has_type(signature, type_name) for signature in self.tabled):
                    clause = Clause(clause.head, (domain, *clause.body))
        if unbound_variables(clause):
            raise _CannotRun(self._unbound_message(clause, origin))
        return clause

    def _has_type(self, signature: Signature, type_name: str) -> bool:
        return any(self.typing.type_of(signature, k) == type_name for k in range(signature[1]))

    @staticmethod
    def _unbound_message(clause: Clause, origin: str) -> str:
        names = [v.name for v in unbound_variables(clause) if not v.name.startswith("__")]
        return (
            f"{origin}: nothing gives {names[0] if names else '_'} a value, so "
            f"{signature_text(without_role(clause.head.signature))} cannot be a table. Add a "
            "literal that lists its values."
        )


def as_plain_test(clauses: Sequence[PrologTerm]) -> list[PrologTerm | None]:
    """Aleph's `gteq/2` and its like, without the clauses that only propose a threshold.

    It is only called on values, so a clause that no such call uses becomes None.
    A cut after mere type tests goes when all that it guards is `p(X,X)`.
    """
    found: list[PrologTerm | None] = [None if _proposes(clause) else clause for clause in clauses]
    for place, clause in enumerate(found):
        if clause is None:
            continue
        head, body = head_and_body(clause)
        goals = operands(body, ",")
        if "!" not in goals or len(_variables(head)) < len(parts(head)[1]):
            continue
        is_typed = all(parts(goal)[0] in _TYPE_TESTS for goal in goals[: goals.index("!")])
        if is_typed and all(
            later is None or _repeats_argument(later) for later in found[place + 1 :]
        ):
            rest = Struct(",", ("true", *(goal for goal in goals if goal != "!")))
            return [*found[:place], Struct(":-", (head, rest)), *[None] * len(found[place + 1 :])]
    return found


def _variables(head: PrologTerm) -> set[PrologTerm]:
    return {argument for argument in parts(head)[1] if isinstance(argument, Var)}


def _proposes(clause: PrologTerm) -> bool:
    """Whether it needs an argument without a value, or lazy evaluation's `[Pos,Neg]`."""
    head, body = head_and_body(clause)
    goals = operands(body, ",")
    guard = goals[: goals.index("!")] if "!" in goals else goals
    if any(Struct("var", (variable,)) in guard for variable in _variables(head)):
        return True
    first = parts(head)[1][:1]
    is_pair = bool(first) and parts(first[0])[0] == "[]" and len(parts(first[0])[1]) == 2
    return is_pair and not is_ground(first[0]) and goals[0] == "!"


def _repeats_argument(clause: PrologTerm) -> bool:
    """As `_is_identity`, for a clause that is still a term."""
    head, body = head_and_body(clause)
    is_repeat = len(parts(head)[1]) == 2 and len(set(parts(head)[1])) == len(_variables(head)) == 1
    return is_repeat and all(parts(goal)[0] in _TYPE_TESTS for goal in operands(body, ","))
