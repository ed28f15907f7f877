"""The key encoding: outside `begin(model(..))`, an atom's first argument names its world."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

from relearn.catalog.fact_predicates import without_role
from relearn.formats.knowledge import in_world
from relearn.formats.prolog.bodies import goals_in, signature_of, with_goals
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.goals import Unsupported, is_built_in
from relearn.formats.prolog.terms import PrologTerm, Struct, parts, variables_in
from relearn.logic.clauses import Signature
from relearn.logic.terms import Var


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
