"""A body seen as a tree of rows hanging from the example, which is how a sentence tells it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.logic.clauses import Literal
from relearn.logic.terms import Term, Var
from relearn.models.naming import column_noun, row_types, type_noun


@dataclass(eq=False)
class Entity:
    """A row. `role` names the key that leads to it from its parent, or from it to its parent."""

    variable: Var
    noun: str
    parent: Entity | None = None
    is_one_of_many: bool = False
    role: str = ""
    children: list[Entity] = field(default_factory=list)
    attributes: list[tuple[str, Term, bool]] = field(default_factory=list)
    """Each column's noun, its term, and whether the literal is negated."""
    unjoined_key: set[str] | None = None
    """The columns of the row's key that no join of the body uses; None if it has no key."""

    @property
    def title(self) -> str:
        """What to call the row on its own: `manager` rather than `employee`, where it is one."""
        return self.noun if self.is_one_of_many or self.parent is None else self.role

    def lineage(self) -> list[Entity]:
        return [self, *(self.parent.lineage() if self.parent else ())]

    @property
    def is_definite(self) -> bool:
        """Whether the example has just one."""
        return self.parent is None or (not self.is_one_of_many and self.parent.is_definite)

    @property
    def is_mere_link(self) -> bool:
        """A row of a link table, of which nothing is said but where it leads.

        Its two ends must be its key: otherwise counting it is not counting what it leads to.
        """
        leads_on = len(self.children) == 1 and not self.children[0].is_one_of_many
        is_pair = self.unjoined_key == set()
        return self.is_one_of_many and leads_on and is_pair and not self.attributes

    def belongs_to(self, other: Entity | None) -> bool:
        """Whether this is `other`, or a row that `other` has just one of."""
        if self is other or self.is_one_of_many or self.parent is None:
            return self is other
        return self.parent.belongs_to(other)


class EntityTree:
    """`rest` holds the literals that do not fit the tree: tests, cycles and wide relations."""

    def __init__(
        self, roots: Mapping[Var, str], body: Sequence[Literal], vocabulary: Vocabulary
    ) -> None:
        self.entities = {variable: Entity(variable, noun) for variable, noun in roots.items()}
        self.roots = list(self.entities.values())
        self.columns: dict[Var, tuple[Entity, str]] = {}
        """The row and column that give each value variable its value."""
        self.shared: set[Var] = set()
        """The values by which one row leads to another."""
        self._vocabulary = vocabulary
        self._row_types = row_types(vocabulary)
        self.rest = list(body)
        while placed := next(filter(self._place, self.rest), None) or next(
            filter(self._hang_by_value, self.rest), None
        ):
            self.rest.remove(placed)

    def _hang_by_value(self, literal: Literal) -> bool:
        """A row that nothing leads to but a value that it shares with another row."""
        predicate = None if literal.is_builtin else self._vocabulary.get(literal.signature)
        if predicate is None or predicate.form != "column" or literal.negated:
            return False
        row, value = literal.args
        if not isinstance(row, Var) or row in self.entities:
            return False
        if not isinstance(value, Var) or value not in self.columns:
            return False
        parent, noun = (
            self.columns[value][0],
            type_noun(predicate.arguments[0].type, self._vocabulary),
        )
        self.entities[row] = Entity(
            row, noun, parent, True, f"of the same {column_noun(predicate)}"
        )
        parent.children.append(self.entities[row])
        self.shared.add(value)
        return True

    def _place(self, literal: Literal) -> bool:
        if literal.is_builtin or literal.signature not in self._vocabulary:
            return False
        predicate = self._vocabulary[literal.signature]
        if predicate.form == "row":
            return not literal.negated and literal.args[0] in self.entities
        if len(literal.args) != 2:
            return False
        is_link = all(argument.type in self._row_types for argument in predicate.arguments)
        if predicate.form == "relation":
            return is_link and self._hang(literal, predicate)
        leads_on = is_link or predicate.arguments[1].kind == "identifier"
        if leads_on and not literal.negated and isinstance(literal.args[1], Var):
            return self._hang(literal, predicate)
        row, value = literal.args
        if not isinstance(row, Var) or row not in self.entities:
            return False
        if isinstance(value, Var) and (value in self.columns or value in self.entities):
            return False
        self.entities[row].attributes.append((column_noun(predicate), value, literal.negated))
        if isinstance(value, Var) and not literal.negated:
            self.columns[value] = self.entities[row], column_noun(predicate)
        return True

    def _hang(self, literal: Literal, predicate: Predicate) -> bool:
        known = [term in self.entities for term in literal.args]
        if literal.negated or known[0] == known[1]:
            return False
        new = known.index(False)
        variable, above = literal.args[new], literal.args[1 - new]
        if not isinstance(variable, Var) or not isinstance(above, Var):
            return False
        is_column = predicate.form == "column"
        role = column_noun(predicate) if is_column else f"through {predicate.name}"
        referred = predicate.arguments[1].type
        bare = role.replace(" ", "_")
        if is_column and referred in (bare, bare.removesuffix("_id"), bare.removesuffix("id")):
            role = type_noun(referred, self._vocabulary)
        noun = type_noun(predicate.arguments[new].type, self._vocabulary)
        parent = self.entities[above]
        self.entities[variable] = Entity(variable, noun, parent, not (is_column and new), role)
        parent.children.append(self.entities[variable])
        if is_column:
            holder = parent if new else self.entities[variable]
            key, joined = (set(argument.columns) for argument in predicate.arguments)
            if key and not new:
                holder.unjoined_key = key
            if holder.unjoined_key is not None:
                holder.unjoined_key -= joined
        return True
