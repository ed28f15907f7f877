"""Mode declarations: which literals a search may put in a clause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Value


class Placeholder(NamedTuple):
    """`+type` is bound, `-type` may be new, `#type` is a constant, and `-#type` is a constant
    that saturation also follows."""

    marker: str
    type: str


class Mode(NamedTuple):
    """A literal's template. `recall` bounds the answers that saturation takes; None is all."""

    predicate: str
    args: tuple[Placeholder | Value, ...] = ()
    recall: int | None = None
    negated: bool = False

    @property
    def signature(self) -> Signature:
        return self.predicate, len(self.args)


class Lookahead(NamedTuple):
    """Adding a literal that matches `trigger` adds `followers` in the same step."""

    trigger: Literal
    followers: tuple[Literal, ...]


class DisjunctiveHead(NamedTuple):
    """SLIPCOVER's `modeh/4`: head atoms that share variables, and the body's predicates."""

    modes: tuple[Mode, ...]
    atoms: tuple[Literal, ...]
    body_predicates: tuple[Signature, ...]


@dataclass(frozen=True)
class Bias:
    heads: tuple[Mode, ...] = ()
    bodies: tuple[Mode, ...] = ()
    determinations: tuple[tuple[Signature, Signature], ...] = ()
    lookaheads: tuple[Lookahead, ...] = ()
    disjunctive_heads: tuple[DisjunctiveHead, ...] = ()
    derived: bool = False
    """True when the modes come from a database's keys rather than from a person."""

    def bodies_for(self, head: Signature) -> tuple[Mode, ...]:
        """The body modes allowed under a head: all of them, unless determinations name it."""
        allowed = {body for determined, body in self.determinations if determined == head}
        return tuple(mode for mode in self.bodies if not allowed or mode.signature in allowed)


def mode_to_json(mode: Mode) -> dict[str, Any]:
    args = [list(arg) if isinstance(arg, Placeholder) else arg for arg in mode.args]
    return {**mode._asdict(), "args": args}


def mode_from_json(data: Mapping[str, Any]) -> Mode:
    args = tuple(Placeholder(*arg) if isinstance(arg, list) else arg for arg in data["args"])
    return Mode(data["predicate"], args, data["recall"], data["negated"])
