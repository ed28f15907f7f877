"""The facts and rules outside any `begin(model(..))`, and the worlds that they belong to.

There an atom's first argument may name its world, which cplint calls the key encoding.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from relearn.catalog.fact_predicates import FALSE, with_role, without_role
from relearn.formats.fact_tables import Row
from relearn.formats.knowledge import Knowledge, in_world
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.goals import (
    Unsupported,
    goals_in,
    is_built_in,
    signature_of,
    with_goals,
)
from relearn.formats.prolog.terms import LIST, PrologTerm, Struct, is_ground, parts, variables_in
from relearn.logic.clauses import Signature
from relearn.logic.terms import Var


@dataclass
class Loose:
    """Only the whole file tells whether a predicate's first argument names a world."""

    knowledge: Knowledge
    facts: dict[Signature, list[Row]] = field(default_factory=lambda: defaultdict(list))
    """Each fact's arguments, which may begin with a key."""
    clauses: list[tuple[PrologTerm, str]] = field(default_factory=list)
    background: set[Signature] = field(default_factory=set)
    """The predicates of the `bg` section, which never have a key."""
    worlds_without_facts: list[str] = field(default_factory=list)

    def _rules(self) -> list[tuple[PrologTerm, str]]:
        """Move the ground loose clauses to the facts, and return the others.

        Facts such as `lost(game(1,2))` that a rule takes apart get a predicate per inner name.
        """
        goals = [g for term, _ in self.clauses for g in goals_in(head_and_body(term)[1])]
        wrappers = {_wrapper(goal) for goal in goals if not is_ground(goal)} - {None}

        def unwrapped(goal: PrologTerm) -> PrologTerm:
            if (name := _wrapper(goal)) in wrappers:
                return Struct(str(name), parts(parts(goal)[1][0])[1])
            return goal

        rules: list[tuple[PrologTerm, str]] = []
        for term, origin in self.clauses:
            head, body = head_and_body(term)
            head = unwrapped(head)
            if body == "true" and is_ground(head):
                self.facts[signature_of(head)].append(self.knowledge.values(parts(head)[1]))
            else:
                rules.append((Struct(":-", (head, with_goals(body, unwrapped))), origin))
        return rules

    def place_in_worlds(
        self,
        models: dict[str, None],
        targets: Iterable[Signature],
        folds: Mapping[str, Sequence[str]],
    ) -> tuple[str, ...]:
        """Hand the loose facts and rules to the knowledge without their keys; list the worlds."""
        known, rules = self.knowledge, self._rules()
        loose = {*self.facts, *(signature_of(head_and_body(rule)[0]) for rule, _ in rules)}
        examples = [
            with_role(role, (name, arity + 1)) for name, arity in targets for role in ("", FALSE)
        ]
        has_keys = bool(models or loose.intersection(examples) or (folds and not examples))
        in_program = [lit.signature for c in known.program for lit in (*c.heads, *c.body)]
        declared = {*known.declared, *known.facts, *in_program} - self.background
        keys = Keys(declared if has_keys else (), self.background, [rule for rule, _ in rules])

        in_folds = dict.fromkeys(world for members in folds.values() for world in members)
        keyed = {s: rows for s, rows in self.facts.items() if s in keys}
        seen = models | _keys_of(keyed.values())
        for signature, rows in self.facts.items():
            is_unknown = not (
                signature in keyed or signature in keys.in_rules or signature in declared
            )
            if has_keys and is_unknown and _mostly_start_with(rows, {*seen, *in_folds}):
                keyed[signature] = rows
                seen |= _keys_of([rows])
        self._hand_over_facts(keyed)
        self._hand_over_rules(rules, keys)
        self.worlds_without_facts = [world for world in in_folds if world not in seen]
        if not has_keys:
            return ()
        labelled = _keys_of(keyed.get(signature, []) for signature in examples)
        return tuple(models | in_folds | labelled | ({} if folds else seen))

    def _hand_over_facts(self, keyed: Container[Signature]) -> None:
        facts = self.knowledge.facts
        for (name, arity), rows in self.facts.items():
            if (name, arity) not in keyed:
                facts[name, arity] += [(None, *row) for row in rows]
            elif set(map(type, map(itemgetter(0), rows))) <= {str}:
                facts[name, arity - 1] += rows
            else:
                facts[name, arity - 1] += [(str(row[0]), *row[1:]) for row in rows]

    def _hand_over_rules(self, rules: list[tuple[PrologTerm, str]], keys: Keys) -> None:
        known = self.knowledge
        for rule, origin in rules:
            try:
                known.rules.append((keys.rule_without_key(rule), origin))
            except Unsupported as error:
                signature = signature_of(keys.without_key(head_and_body(rule)[0]))
                known.unavailable.setdefault(signature, str(Unsupported(error.construct, origin)))


def _keys_of(groups: Iterable[list[Row]]) -> dict[str, None]:
    """The first arguments of these facts, as names of worlds."""
    return {str(key): None for rows in groups for key in dict.fromkeys(map(itemgetter(0), rows))}


def _mostly_start_with(rows: list[Row], worlds: set[str]) -> bool:
    """An undeclared predicate is taken to have a key if most of its facts begin with a world."""
    return 2 * sum(str(row[0]) in worlds for row in rows if row) > len(rows)


def _wrapper(goal: PrologTerm) -> str | None:
    match goal:
        case Struct(outer, (Struct(inner, _),)) if inner != LIST and not is_built_in(goal):
            return f"${outer}:{inner}"
    return None


def _atoms(rule: PrologTerm) -> list[Struct]:
    head, body = head_and_body(rule)
    goals = [head, *goals_in(body)]
    return [goal for goal in goals if isinstance(goal, Struct) and not is_built_in(goal)]


class Keys:
    """Which predicates, by their arity in the file, carry the world as their first argument."""

    def __init__(
        self,
        declared: Collection[Signature],
        unkeyed: Collection[Signature],
        rules: Iterable[PrologTerm],
    ) -> None:
        """`declared` leave the key out, and `unkeyed` never have one.

        A helper that no declaration names has a key if rules pass it one.
        """
        self._keyed = {(name, arity + 1) for name, arity in declared} - set(unkeyed)
        atoms_by_rule = [_atoms(rule) for rule in rules]
        self.in_rules = {signature_of(atom) for atoms in atoms_by_rule for atom in atoms}
        size = 0
        while size < len(self._keyed):
            size = len(self._keyed)
            for atoms in atoms_by_rule:
                keys = {atom.args[0] for atom in atoms if signature_of(atom) in self}
                passed = [a for a in atoms if isinstance(a.args[0], Var) and a.args[0] in keys]
                self._keyed |= {without_role(signature_of(a)) for a in passed} - set(unkeyed)

    def __contains__(self, signature: Signature) -> bool:
        return without_role(signature) in self._keyed

    def without_key(self, term: PrologTerm) -> PrologTerm:
        if not isinstance(term, Struct) or is_built_in(term) or signature_of(term) not in self:
            return term
        return Struct(term.name, term.args[1:]) if term.args[1:] else term.name

    def rule_without_key(self, rule: PrologTerm) -> PrologTerm:
        """The rule as it reads inside one world."""
        head, body = head_and_body(rule)
        keys = [atom.args[0] for atom in _atoms(rule) if signature_of(atom) in self]
        if not keys:
            return rule
        if len(set(keys)) > 1 or signature_of(head) not in self:
            raise Unsupported("a rule that reads across worlds")
        key = parts(head)[1][0]
        body = with_goals(body, self.without_key)
        if not isinstance(key, Var) or Counter(variables_in(rule))[key] > len(keys):
            body = in_world(key if isinstance(key, Var | Struct) else str(key), body)
        return Struct(":-", (self.without_key(head), body))
