"""The facts and rules outside any `begin(model(..))`, and the worlds that they belong to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from relearn.catalog.fact_predicates import FALSE, with_role
from relearn.formats.cplint.keys import Keys
from relearn.formats.fact_tables import Row
from relearn.formats.knowledge import Knowledge
from relearn.formats.prolog.bodies import goals_in, signature_of, with_goals
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.goals import Unsupported, is_built_in
from relearn.formats.prolog.terms import LIST, PrologTerm, Struct, is_ground, parts
from relearn.logic.clauses import Signature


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
