"""A conjunction of plain literals as statements. A path between two ends is what they share."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from relearn.models.words.grammar import (
    a,
    listed,
    plural,
    relation_noun,
    relation_verb,
    series,
    spaced,
)
from relearn.models.words.phrases import Remark, Teller
from relearn.models.words.things import Thing, Tie


class Connection(NamedTuple):
    """`inner` are the things between the ends, and `ties` join them: one more than there are."""

    teller: Teller
    ends: tuple[Thing, Thing]
    inner: list[Thing]
    ties: list[Tie]

    @property
    def middle(self) -> Thing:
        return self.inner[(len(self.inner) - 1) // 2]

    @property
    def is_mirrored(self) -> bool:
        """Whether both ends reach the middle in the same way."""
        there = [(tie.name, tie.is_forward) for tie in self.ties]
        back = [(tie.name, not tie.is_forward) for tie in reversed(self.ties)]
        return there == back and [t.noun for t in self.inner] == [t.noun for t in self.inner[::-1]]

    @property
    def is_sharing(self) -> bool:
        """Whether the two ends meet half-way. Other paths are told from one end to the other."""
        if self.is_mirrored:
            return True
        sides = [thing for thing in self.inner if thing is not self.middle]
        is_short = len(sides) in (0, 2) and all(map(_is_only_a_row, sides))
        return is_short and all(tie.kind != "value" for tie in self.ties)

    @property
    def is_long(self) -> bool:
        """Whether a sentence that nested one step inside another would be too hard to follow."""
        return sum(thing.is_one_of_many for thing in self.inner) > 1 and not self.is_sharing

    def _steps(self) -> str:
        """`from the guest to the event through other events, then other guests (by attends)`."""
        teller, skip = self.teller, [*self.inner, *self.ends]
        stops = []
        for thing in self.inner:
            qualities = teller.qualities(thing, skip, True) if thing.is_one_of_many else ""
            if qualities or thing.is_fact or not _is_only_a_row(thing):
                stops.append(
                    spaced("other" if thing.is_other else "", plural(thing.noun), qualities)
                )
        relations = dict.fromkeys(tie.name for tie in self.ties if tie.kind == "relation")
        first, second = map(teller.words.name, self.ends)
        by = f"(by {series(list(relations))})" if relations else ""
        return spaced(f"from {first} to {second} through", ", then ".join(stops), by)

    @property
    def sharers(self) -> str:
        """`they`, or `their titles` where each end has things of its own on the way."""
        side = [t for t in self.inner[: len(self.inner) // 2] if not _is_only_a_row(t)]
        if self.is_mirrored and side:
            return f"their {plural(self.teller.kind(side[-1])[0])}"
        return "they"

    def shared(self, many: bool, article: bool = False) -> str:
        """What lies in the middle, with all that is said along the way."""
        noun, tail = self.teller.kind(self.middle) if self.is_mirrored else (self.middle.title, "")
        tail = re.sub(r"\bit\b", "each", tail)
        skip = [*self.inner, *self.ends]
        said: list[str] = []
        for anchor in dict.fromkeys(thing.anchor for thing in self.inner if not thing.is_definite):
            qualities = self.teller.qualities(anchor, skip, many)
            if anchor is self.middle.anchor:
                said.insert(0, qualities.replace(f"with {noun} ", "with ", 1))
            elif qualities:
                way = f"through {a(self.teller.kind(anchor)[0])}"
                is_plain = qualities.startswith("with the same ")
                said.append(qualities if is_plain else spaced(way, qualities))
        noun = plural(noun) if many else a(noun) if article else noun
        return spaced(noun, tail, listed(said), self._route())

    def _route(self) -> str:
        """How each end gets there, unless that is plain."""
        if self.is_mirrored:
            return ""
        if len(self.inner) == 3:
            steps = [self.inner[0].noun, self.inner[-1].noun]
        else:
            steps = [tie.name for tie in self.ties]
        if steps == [end.noun for end in self.ends]:
            return ""
        first, second = map(self.teller.words.name, self.ends)
        verbs = [relation_verb(step) for step in steps]
        if (
            len(self.inner) == 1
            and all(verbs)
            and self.ties[0].is_forward > self.ties[1].is_forward
        ):
            return f"that {first} {verbs[0]} and {second} {verbs[1]}"
        return f"({first} by {steps[0]}, {second} by {steps[1]})".replace(" fact", "")

    def sentence(self, amount: str = "", many: bool = False) -> str:
        if self.is_long:
            some = "a" if amount in ("", "at least one") else amount
            return f"there {'are' if many else 'is'} {some} {self.population(many)}"
        if self.middle.is_definite and self.is_mirrored and amount in ("", "at least one", "no"):
            return (
                f"they {'do not have' if amount == 'no' else 'have'} the same {self.shared(False)}"
            )
        if amount in ("", "at least one"):
            return f"{self.sharers} share {self.shared(False, article=True)}"
        return f"{self.sharers} share {amount} {self.shared(many)}"

    def population(self, many: bool = True) -> str:
        if self.is_long:
            return f"{'paths' if many else 'path'} {self._steps()}"
        if self.sharers == "they":
            return f"shared {self.shared(many)}"
        return f"{self.shared(many)} that {self.sharers} share"


def _is_only_a_row(thing: Thing) -> bool:
    """A row that holds two keys and leads from one to the other, as in a table of links."""
    leads_on = [child for child in thing.children if not child.is_one_of_many] or thing.links
    return thing.is_one_of_many and thing.tie.kind == "key" and bool(leads_on)


def connections(teller: Teller) -> list[Connection]:
    """Each path through the tree from one end of a link to another."""
    tree, found = teller.tree, []
    for thing in dict.fromkeys([*tree.multiple, *tree.things.values()]):
        *inner, start = thing.lineage()
        for tie, end in thing.links:
            is_end = end in tree.roots and start in tree.roots and end is not start
            if is_end and inner and not tie.negated:
                path = inner[::-1]
                found.append(Connection(teller, (start, end), path, [*(t.tie for t in path), tie]))
    return [connection for connection in found if connection.is_sharing or connection.is_long]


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
        return f"they {'do not have' if tie.negated else 'have'} the {tie.name}"
    if verb := relation_verb(tie.name, negated=tie.negated):
        return f"{names[0]} {verb} {names[1]}"
    role = relation_noun(tie.name)
    if second.noun in role.split() and first.noun != second.noun:
        return f"{names[0]} {'does not have' if tie.negated else 'has'} {names[1]}"
    if first.noun != second.noun and tie.kind == "relation":
        return f"{role} {'does not link' if tie.negated else 'links'} {names[0]} and {names[1]}"
    return f"{names[0]} {'does not have' if tie.negated else 'has'} {names[1]} as {role}"
