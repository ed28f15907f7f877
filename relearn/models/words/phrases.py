"""What a body says of each thing in its tree, as statements and as noun phrases."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from relearn.catalog.predicates import Argument
from relearn.logic.clauses import Literal
from relearn.logic.terms import Expr, Term, Var
from relearn.models.words.grammar import (
    a,
    compound,
    flagged,
    in_plural,
    listed,
    not_if,
    plural,
    predicated,
    relation_noun,
    relation_verb,
    single,
    spaced,
)
from relearn.models.words.lexicon import Lexicon
from relearn.models.words.terms import WHEN, ComparisonWords, TermWords, like_the_moment
from relearn.models.words.things import Property, Thing, ThingTree, Tie
from relearn.models.words.values import value_text


class Remark(NamedTuple):
    """One thing said of a thing. Without a `subject`, it is the thing that `verb` belongs to."""

    subject: str
    verb: str
    said: str

    @classmethod
    def of(cls, verb_phrase: str) -> Remark:
        verb, _, said = verb_phrase.partition(" ")
        return cls("", verb, said)


class Teller:
    """Tells one body. `measured` are variables that the caller tells of itself."""

    def __init__(
        self,
        head: Mapping[Var, Argument],
        body: Sequence[Literal],
        lexicon: Lexicon,
        measured: Collection[Var] = (),
        name_subject: bool = False,
        start: int = 0,
    ) -> None:
        self.lexicon = lexicon
        self.tree = tree = ThingTree(head, body, lexicon, start)
        _name_the_days(tree)
        self.words = TermWords(tree, name_subject)
        self._uses = Counter([*measured, *(v for literal in body for v in literal.variables)])
        self._mentioned = {t for v, t in tree.things.items() if v in measured}
        self._tests: dict[Thing, list[Literal]] = {}
        for literal in tree.rest:
            self._file(literal)

    def _file(self, test: Literal) -> None:
        """A test is told with the deepest thing that it is about."""
        tree = self.tree
        things = [tree.things[v] for v in test.variables if v in tree.things]
        things += [tree.values[v].owner for v in test.variables if v in tree.values]
        deepest = max(things, key=lambda thing: len(thing.anchor.lineage()), default=tree.world)
        are_things = all(term in tree.things for term in test.args)
        if are_things and (test.predicate, test.negated) in (("\\=", False), ("=", True)):
            further = max(things, key=lambda thing: len(thing.lineage()))
            if further.parent and not further.is_definite:
                further.is_other = True
                return
        self._mentioned.update(tree.things[v] for v in test.variables if v in tree.things)
        self._tests.setdefault(deepest.anchor, []).append(test)

    def remarks(self, anchor: Thing, skip: Collection[Thing] = ()) -> list[Remark]:
        """All that is said of a thing, and of those that it has just one of."""
        near = anchor if anchor.parent else None
        found: list[Remark] = []
        for thing in anchor.with_singles():
            found += self._of_properties(thing, near)
            found += (self._about(thing, said, near) for said in self._predicates(thing, skip))
        return found + self._of_tests(anchor, near)

    def _about(self, thing: Thing, verb_phrase: str, near: Thing | None) -> Remark:
        remark = Remark.of(verb_phrase)
        if thing is thing.anchor or thing.anchor.is_fact or self.is_subject(thing):
            return remark
        assert thing.parent is not None
        return remark._replace(subject=self.words.column(thing.parent, thing.title, near))

    def _of_properties(self, thing: Thing, near: Thing | None) -> Iterator[Remark]:
        for found in thing.properties:
            noun = found.noun.removeprefix("has ")
            subject, term = self.words.column(thing, noun, near), found.term
            first = self.tree.values.get(term)
            if not isinstance(term, Var):
                yield self._of_constant(found, subject, near)
            elif first is not None and first is not found:
                yield self._of_sameness(found, first, near)
            elif found.negated or (self._uses[term] == 1 and not thing.is_fact):
                yield Remark(subject, "is", "missing" if found.negated else "known")

    def _of_constant(self, found: Property, subject: str, near: Thing | None) -> Remark:
        is_flag = found.noun.startswith(("is ", "has ", "was ", "can "))
        if is_flag and found.kind == "boolean" and found.term in (True, False):
            said = predicated("", found.noun, negated=found.negated == bool(found.term))
            return self._about(found.owner, said, near)
        if found.kind == "boolean" and found.term in (True, False) and not found.negated:
            said = spaced("is", "" if found.term else "not", flagged(found.noun))
            return self._about(found.owner, said, near)
        is_fact = found.predicate is not None and found.predicate.form == "relation"
        if is_fact and (verb := relation_verb(found.noun, negated=found.negated)):
            return self._about(found.owner, f"{verb} {value_text(found.term)}", near)
        return Remark(subject, "is", not_if(found.negated) + value_text(found.term))

    def _of_sameness(self, found: Property, first: Property, near: Thing | None) -> Remark:
        noun, anchors = found.noun.removeprefix("has "), {found.owner.anchor, first.owner.anchor}
        same = "a different" if found.negated else "the same"
        if found.noun == first.noun and len(anchors) == 2:
            shared = self.words.column(found.owner, noun, found.owner.anchor)
            if all(anchor.parent is None for anchor in anchors):
                return Remark("they", "have", f"{same} {shared}")
            other = self.words.name(first.owner.anchor)
            return Remark("", "has", spaced(same, shared, "" if other == "it" else f"as {other}"))
        said = f"{not_if(found.negated)}the same as {self.words.term(found.term, near)}"
        return Remark(self.words.column(found.owner, noun, near), "is", said)

    def _of_tests(self, anchor: Thing, near: Thing | None) -> list[Remark]:
        """Tests of one subject are joined, the lower bound first."""
        merged: dict[tuple[str, str], list[str]] = {}
        tests = list(self._tests.get(anchor, ()))
        if coming := self.words.coming_period(tests, anchor):
            told, pair = coming
            merged[told.subject, told.verb] = [told.said]
            tests = [test for test in tests if test not in pair]
        for test in sorted(tests, key=lambda t: t.predicate in ("<", "=<")):
            told = self._comparison(test, near)
            merged.setdefault((told.subject, told.verb), []).append(told.said)
        return [Remark(subject, verb, listed(said)) for (subject, verb), said in merged.items()]

    def _comparison(self, test: Literal, near: Thing | None) -> ComparisonWords:
        pair = [self.tree.things[term] for term in test.args if term in self.tree.things]
        if len(pair) < 2 or test.predicate not in ("=", "\\="):
            return self.words.comparison(test, near)
        is_same = (test.predicate == "=") != test.negated
        if pair[0].title == pair[1].title and all(thing.is_definite for thing in pair):
            said = "the same" if is_same else "different"
            if pair[0].parent is None and pair[1].parent is None:
                return ComparisonWords("they", said, "are")
            if pair[0].anchor is not pair[1].anchor:
                return ComparisonWords(
                    "they", f"{said if is_same else a(said)} {pair[0].title}", "have"
                )
        one, other = (self.reference(thing, near) for thing in pair)
        return ComparisonWords(one, f"{'the same as' if is_same else 'not'} {other}")

    def reference(self, thing: Thing, near: Thing | None) -> str:
        if thing.parent is None or thing.is_one_of_many or thing.anchor.is_fact:
            return self.words.name(thing)
        return self.words.column(thing.parent, thing.title, near)

    def _predicates(self, thing: Thing, skip: Collection[Thing]) -> Iterator[str]:
        """Verb phrases: what the thing is, what it is tied to, and what it has."""
        yield from (predicated("", name, negated=negated) for name, negated in thing.traits)
        for tie, other in thing.links:
            is_told = other.parent is None and (thing.parent is None or {thing, other} <= {*skip})
            if not is_told:
                yield self.tied(tie, self.words.name(other), other)
        for child in thing.children:
            if child in skip:
                continue
            if child.is_one_of_many:
                yield self.tied(child.tie, "", child)
            elif self._is_bare(child) and not thing.is_fact:
                yield f"has {a(child.title)}"
            elif child.is_other and child.is_definite:
                yield f"has another {child.title}"

    def _is_bare(self, thing: Thing) -> bool:
        is_linked = any(thing is o for t in self.tree.things.values() for _, o in t.links)
        is_used = thing.children or thing.properties or thing.traits or thing.links or is_linked
        return not is_used and thing not in self._mentioned and not thing.is_other

    def tied(self, tie: Tie, name: str, other: Thing) -> str:
        """That something has this tie to `other`, which has a `name` or else is introduced."""
        verb = relation_verb(tie.name, negated=tie.negated) if tie.kind == "relation" else None
        if not name:
            if verb and tie.is_forward:
                article = "any" if tie.negated else ""
                return f"{verb} {self._one(other, other.noun, article=article)}"
            return f"has {self.one(other, article='no' if tie.negated else '')}"
        if verb:
            return f"{verb} {name}" if tie.is_forward else f"is one that {name} {verb}"
        if tie.name.startswith("same "):
            return f"has {not_if(tie.negated)}the {tie.name} as {name}"
        role = relation_noun(tie.name)
        if tie.kind == "relation" and other.noun in role.split() and role != other.noun:
            return f"is {not_if(tie.negated)}linked to {name}"
        if not tie.is_forward:
            return f"is {not_if(tie.negated)}{a(role)} of {name}"
        is_own_key = other.parent is self.words.unsaid is not None and tie.name == other.title
        if tie.kind == "key" and is_own_key and not other.is_one_of_many:
            same = "a different" if tie.negated else "the same"
            return f"has {same} {tie.name.removesuffix(' id')}"
        if role == other.noun and tie.kind == "key":
            if other is self.words.unsaid or other.parent:
                return f"has {'a different' if tie.negated else 'the same'} {role}"
            return f"{'does not have' if tie.negated else 'has'} {name}"
        return f"{'does not have' if tie.negated else 'has'} {name} as {role}"

    def kind(self, thing: Thing) -> tuple[str, str]:
        """A thing's noun, and what follows it if its tie to its parent is not obvious."""
        tie, parent = thing.tie, thing.parent
        if parent is None or not thing.is_one_of_many or tie.kind == "value":
            return thing.title, ""
        if tie.kind == "key":
            return thing.noun, f"as {tie.name}" if tie.is_one_of_several else ""
        if verb := relation_verb(tie.name):
            return thing.noun, f"that it {verb}" if tie.is_forward else f"that {verb} it"
        role = relation_noun(tie.name)
        if thing.type == parent.type and not tie.is_forward:
            return thing.noun, f"whose {role} it is"
        is_peer = thing.type != parent.type and any(thing.type == r.type for r in self.tree.roots)
        names_both = thing.noun in role.split() and parent.noun in role.split()
        return (thing.noun if is_peer or names_both else role), ""

    def one(self, thing: Thing, *, article: str = "", skip: Collection[Thing] = ()) -> str:
        """`a payment with amount above 5`."""
        shown = thing.children[0] if thing.is_mere_link else thing
        noun, tail = self.kind(shown)
        return self._one(thing, noun, tail, article, skip)

    def _one(
        self,
        thing: Thing,
        noun: str,
        tail: str = "",
        article: str = "",
        skip: Collection[Thing] = (),
    ) -> str:
        noun = single(noun)
        if thing.is_other:
            noun = f"{article} other {noun}" if article else f"another {noun}"
        else:
            noun = f"{article} {noun}" if article else a(noun)
        return spaced(noun, tail, self.qualities(thing, skip))

    def qualities(
        self, thing: Thing, skip: Collection[Thing] = (), many: bool = False, first: str = ""
    ) -> str:
        """What follows a noun: `with type gold and a card`. `first` leads those after `with`."""
        if thing.tie.kind == "value":
            first = first or f"the same {thing.tie.name}"
        if thing.is_mere_link:
            skip = [*skip, thing.children[0]]
        remarks = self.remarks(thing.anchor, skip)
        if thing.is_mere_link:
            noun = thing.children[0].title
            remarks = [r._replace(subject=r.subject.removeprefix(noun).strip()) for r in remarks]
        return attached([Remark("", "has", first), *remarks] if first else remarks, many)

    def is_subject(self, thing: Thing) -> bool:
        """Whether what it has can be said to be the example's, without naming it."""
        parent, unsaid = thing.parent, self.words.unsaid
        if parent is None:
            return thing is unsaid or thing is self.tree.world
        is_entity = parent is unsaid and not thing.is_one_of_many and thing.title == thing.noun
        return is_entity and self.lexicon.is_about(parent.type, thing.type)

    def rows(
        self, thing: Thing, skip: Collection[Thing] = (), many: bool = True, owned: bool = False
    ) -> str:
        """All that a thing stands for, with the way to it: `lines of orders with status lost`.

        If they are `owned`, the caller names the end of a link that they belong to.
        """
        noun, tail = self.kind(thing.children[0] if thing.is_mere_link else thing)
        is_other = any(
            t.is_other for t in ([thing, *thing.children[:1]] if thing.is_mere_link else [thing])
        )
        noun = spaced("other" if is_other else "", plural(noun) if many else single(noun))
        if many and tail.startswith("that ") and not tail.startswith("that it "):
            tail = f"that {in_plural(tail.removeprefix('that '))}"
        same, origin = self._origin(thing, many, owned)
        if tail.startswith("as ") and same.startswith(f"the same {tail[3:]}"):
            tail = ""
        if same and not origin and (owner := self._owner_in_a_role(thing)):
            role = "" if tail == f"as {owner.noun}" else tail
            return spaced(noun, f"of the {owner.title}", role, self.qualities(thing, skip, many))
        if many and thing.parent in self.tree.roots and origin:
            noun, origin = f"{origin.removeprefix('of ')}'s {noun}", ""
        return spaced(noun, tail, self.qualities(thing, skip, many, same), origin)

    def _owner_in_a_role(self, thing: Thing) -> Thing | None:
        """The example's away team, if the rows are its goals: they have no "same away team"."""
        owner, tie = thing.parent, thing.tie
        if owner is None or tie.kind != "key" or not self.is_subject(thing.lineage()[-1]):
            return None
        return owner if owner.title != owner.noun and tie.name != owner.title else None

    def _origin(self, thing: Thing, many: bool, owned: bool) -> tuple[str, str]:
        """What the rows have in common with the example, or else where they come from."""
        owner = thing.parent
        assert owner is not None
        root, anchor = thing.lineage()[-1], owner.anchor
        of_end = "" if owned or self.is_subject(root) else self.words.name(root)
        is_own = owner is root or (self.is_subject(owner) and thing.type != root.type)
        if owner.is_definite and (thing.tie.kind == "value" or not is_own):
            same = thing.tie.name if thing.tie.kind == "value" else owner.title
            return spaced(f"the same {same}", of_end and f"as {of_end}"), ""
        if owner.is_definite:
            return "", of_end and f"of {of_end}"
        above, share = self.rows(anchor, [thing], owned=owned), "share" if many else "shares"
        is_plain = above == plural(anchor.noun) and anchor.tie.kind == "key"
        is_plain &= self.lexicon.is_row_type(anchor.type)
        is_peer = thing.type == root.type != owner.type and root is self.words.unsaid
        if is_peer and anchor.parent is root:
            shared = owner.title if owner is not anchor else self.kind(anchor)[0]
            way = self.qualities(anchor, [thing])
            return "", spaced(f"that {share} {a(shared)}", way)
        if owner is anchor or anchor.is_mere_link:
            inside = "in" if thing.tie.kind == "key" and not thing.is_fact else "of"
            return "", "" if is_plain and owner is anchor else f"{inside} {above}"
        whose = "" if of_end or root is self.tree.world or " the same " in above else "its"
        return "", spaced(f"that {share} {a(owner.title)} with", whose, above)

    def peers(self, thing: Thing) -> tuple[Thing, str] | None:
        """The other example that these rows lead to, and `other genes that share an enzyme`."""
        root = self.words.unsaid
        found = [t for t in thing.with_singles() if root and t.type == root.type and t.is_other]
        if not found or found[0] is thing:
            return None
        peer, *between, _ = found[0].lineage()
        by_value = [t.tie.name for t in between if t.tie.kind == "value"]
        if not by_value and len(between) % 2 == 0:
            return None
        middle = between[len(between) // 2]
        if middle.type == peer.type:
            return None
        has_role = len(between) == 1 and middle.tie.is_one_of_several
        role = f"as {middle.tie.name}" if has_role else ""
        shared = a(by_value[0] if by_value else middle.noun)
        anchors = dict.fromkeys(t.anchor for t in between if not t.is_definite)
        said = [attached(self.remarks(anchor, [*between, peer])) for anchor in anchors]
        return peer, spaced(f"other {plural(peer.noun)} that share {shared}", role, *said)

    def measured(self, term: Term, counted: Thing) -> str:
        """The value that is summed or averaged over the counted thing."""
        thing = self.tree.things.get(term)
        if thing is not None:
            return self.kind(thing)[0]
        found = self.tree.values.get(term)
        if found and counted.is_mere_link and found.owner is counted.children[0]:
            return found.noun
        if found and found.owner.anchor is not counted and not found.owner.is_definite:
            return compound(found.owner.title, found.noun)
        words = self.words.term(term, counted)
        is_arithmetic = isinstance(term, Expr) and term.op in ("+", "-", "*", "/")
        return f"({words})" if is_arithmetic else words


def _name_the_days(tree: ThingTree) -> None:
    """A calendar's row is no thing of its own: it is `the day`, or `the day after`."""
    for test in [x for x in tree.rest if x.predicate == "=" and not x.negated]:
        left, right = test.args
        if not isinstance(left, Expr) or not (said := like_the_moment(left, right)):
            continue
        found = tree.values.get(left.args[-1])
        day = found.owner if found else tree.things.get(left.args[-1])
        is_calendar = day and day.parent is tree.world and day.noun in ("calendar", "date", "day")
        if day and is_calendar and said.startswith(("on that day", "on the day")):
            day.noun = said.removeprefix("on ").replace("that", "the")
            day.tie, day.is_one_of_many = Tie("key", day.noun), False
            day.properties = [each for each in day.properties if each is not found]
            tree.multiple.remove(day)
            tree.rest.remove(test)


def attached(remarks: Sequence[Remark], many: bool = False) -> str:
    """Remarks as what follows a noun: `with age below 30 that smokes in the last year`."""
    haves: list[str] = []
    clauses, times = [], []
    for subject, verb, said in remarks:
        if not subject and said.startswith(WHEN):
            times.append(said)
        elif not subject and verb == "has":
            haves.append(said if haves or " and " not in said or len(remarks) == 1 else f"({said})")
        elif subject and verb in ("is", "was"):
            haves.append(f"{subject} {_other_than(said)}")
        elif subject:
            haves.append(
                f"{a(subject)} that {verb} {said}"
                if verb == "has"
                else f"{subject} that {verb} {said}"
            )
        else:
            clause = spaced(verb, said)
            clauses.append(in_plural(clause) if many else clause)
    having = f"with {listed(haves)}" if haves else ""
    # After "with a card", a bare "that" would seem to be about the card.
    that = "and that" if haves and haves[-1].startswith(("a ", "an ", "no ")) else "that"
    return spaced(having, f"{that} {listed(clauses)}" if clauses else "", *times)


def _other_than(said: str) -> str:
    """`no payments with method other than card` has one negative, where `not card` has two."""
    is_value = said.startswith("not ") and not said.startswith(
        ("not at ", "not ab", "not be", "not the ")
    )
    return f"other than {said.removeprefix('not ')}" if is_value else said
