"""A conjunction of plain literals as English statements."""

from __future__ import annotations

from collections.abc import Collection

from relearn.models.words.connections import connections
from relearn.models.words.grammar import relation_noun, relation_verb, spaced
from relearn.models.words.phrases import Remark, Teller
from relearn.models.words.things import Thing, Tie


def statements(teller: Teller, told: Collection[Thing] = ()) -> list[str]:
    """One statement for each thing that the body says, less what the caller has `told` of."""
    tree = teller.tree
    paths = connections(teller)
    said = [path.sentence() for path in paths if not set(path.inner) & set(told)]
    skip = [*told, *(thing for path in paths for thing in path.inner), *tree.roots]
    for root in tree.roots:
        subject = "" if root is teller.words.unsaid else teller.words.name(root)
        said += [_between(teller, root, tie, end) for tie, end in root.links if end in tree.roots]
        said += [_sentence(subject, remark) for remark in teller.remarks(root, skip)]
    said += [f"{name} {'does not hold' if no else 'holds'}" for name, no in tree.propositions]
    for remark in teller.remarks(tree.world, skip):
        exists = not remark.subject and remark.verb == "has"
        said.append(f"there is {remark.said}" if exists else _sentence("", remark))
    return said


def _sentence(subject: str, remark: Remark) -> str:
    return spaced(remark.subject or subject, remark.verb, remark.said)


def _between(teller: Teller, one: Thing, tie: Tie, other: Thing) -> str:
    """A predicate or a key that ties two ends of a link directly."""
    first, second = (one, other) if tie.is_forward else (other, one)
    names = teller.words.name(first), teller.words.name(second)
    if tie.name.startswith("same "):
        return f"they {'do not ' * tie.negated}have the {tie.name}"
    if verb := relation_verb(tie.name, negated=tie.negated):
        return f"{names[0]} {verb} {names[1]}"
    role = relation_noun(tie.name)
    if second.noun in role.split() and first.noun != second.noun:
        return f"{names[0]} {'does not have' if tie.negated else 'has'} {names[1]}"
    if first.noun != second.noun and tie.kind == "relation":
        return f"{role} {'does not link' if tie.negated else 'links'} {names[0]} and {names[1]}"
    return f"{names[0]} {'does not have' if tie.negated else 'has'} {names[1]} as {role}"
