"""The modes of a task on facts: the source's own, or else those that its types imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from relearn.catalog.predicates import Predicate
from relearn.logic.clauses import BUILTINS, Signature
from relearn.logic.modes import Bias, Mode, Placeholder
from relearn.task.fact_examples import Restriction


def head_constants(bias: Bias, target: Signature) -> Restriction:
    """Where every head mode has a constant, no clause could cover any other."""
    modes = [mode.args for mode in bias.heads if mode.signature == target]
    columns = enumerate(zip(*modes, strict=True))
    return {
        position: list(dict.fromkeys(column))
        for position, column in columns
        if not any(isinstance(argument, Placeholder) for argument in column)
    }


def bias_for(
    declared: Bias, target: Predicate, constants: Restriction, evidence: Sequence[Predicate]
) -> Bias:
    """The source's modes over the evidence, or modes from the types if it has none."""
    heads = declared.heads
    if constants or all(mode.signature != target.signature for mode in heads):
        arguments = tuple(
            constants[k][0] if k in constants else Placeholder("+", argument.type)
            for k, argument in enumerate(target.arguments)
        )
        others = (mode for mode in heads if mode.signature != target.signature)
        heads = (Mode(target.name, arguments), *others)
    if not declared.bodies:
        bodies = tuple(mode for p in evidence for mode in _implied_modes(p, bool(target.arguments)))
        return replace(declared, heads=heads, bodies=bodies, derived=True)
    usable = {predicate.signature for predicate in evidence}
    bodies = tuple(m for m in declared.bodies if m.signature in usable or m.predicate in BUILTINS)
    return replace(declared, heads=heads, bodies=bodies)


def _implied_modes(predicate: Predicate, head_has_arguments: bool) -> list[Mode]:
    """Enter by any one entity; a category is a constant or a variable, and a number is compared."""
    arguments = predicate.arguments
    entries: list[int | None] = [k for k, a in enumerate(arguments) if a.kind == "identifier"]
    if not entries:
        entries += range(len(arguments))
    if not head_has_arguments or not arguments:
        entries.append(None)
    modes = [
        Mode(
            predicate.name,
            tuple(
                Placeholder("+" if k == entry else marker if a.kind == "category" else "-", a.type)
                for k, a in enumerate(arguments)
            ),
        )
        for entry in entries
        for marker in ("#", "-")
    ]
    for argument in arguments:
        if argument.kind == "number":
            pair = (Placeholder("+", argument.type), Placeholder("#", argument.type))
            modes += [Mode(comparison, pair) for comparison in (">=", "=<")]
    return list(dict.fromkeys(modes))
