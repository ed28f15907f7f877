"""A program as read: its clauses, its questions, and the clauses that could not be read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from relearn.logic.clauses import AnnotatedClause, Literal, Signature


class ProgramQuestion(NamedTuple):
    """A query, or a literal of evidence. With a `condition`, it is one for each answer to that."""

    literal: Literal
    origin: str
    condition: Literal | None = None


class Fault(NamedTuple):
    """A clause that we cannot run. It is an error only for a question that may call one of its
    `heads`, in which a variable stands for any argument that is no constant."""

    heads: tuple[Literal, ...]
    message: str
    is_probabilistic: bool = False


@dataclass
class Program:
    clauses: list[AnnotatedClause] = field(default_factory=list)
    queries: list[ProgramQuestion] = field(default_factory=list)
    evidence: list[ProgramQuestion] = field(default_factory=list)
    """What is observed. An action, `do(a)`, is an atom of `ACTION`'s prefix."""
    faults: list[Fault] = field(default_factory=list)
    declared: list[Signature] = field(default_factory=list)
    """Predicates declared `dynamic` or by a clause that fails, which need have no clauses."""
    unknown_fails: bool = False
    """Whether a directive says that no predicate needs any."""
    has_actions: bool = True
    """Whether `do(a)` in evidence is an action: it is, unless the program defines `do/1`."""
    depth: int | None = None
    """The most clauses that a proof may nest, if the file bounds that."""
    caveats: dict[Signature, list[str]] = field(default_factory=dict)
    """Warnings that matter only when a predicate's clauses are used."""
    unset: dict[Signature, str] = field(default_factory=dict)
    """Where a predicate first has the probability `t(_)`, which is left for learning to find."""


ACTION = "$do:"
"""Before a predicate's name in evidence: the atom is made true or false, not observed to be."""
