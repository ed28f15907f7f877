"""Mode declarations that a person wrote for a source of tables, kept in a task's options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.errors import RelearnError
from relearn.logic.clauses import BUILTINS
from relearn.logic.modes import Bias, Mode, Placeholder, mode_from_json


def written_bias(
    head: Mode,
    written: Sequence[Mapping[str, Any]],
    vocabulary: Vocabulary,
    forbidden: Sequence[Predicate],
) -> tuple[Bias, list[Predicate]]:
    """The bias, and the predicates that it names: never the label, nor what is excluded."""
    modes = [mode_from_json(data) for data in written]
    signatures = dict.fromkeys(mode.signature for mode in modes if mode.predicate not in BUILTINS)
    named = [vocabulary[signature] for signature in signatures]
    for predicate in named:
        if predicate in forbidden:
            raise RelearnError(
                f"The task file has a mode for {predicate.name}, which is the label or is "
                "excluded. Remove that mode."
            )
    types = {arg.type for mode in modes for arg in mode.args if isinstance(arg, Placeholder)}
    wanted = [arg.type for arg in head.args if isinstance(arg, Placeholder)]
    if types.isdisjoint(wanted):
        raise RelearnError(
            f"None of the task file's modes can follow the head: give one the argument "
            f"+{wanted[0]}. relearn describe --target shows the derived modes to start from."
        )
    return Bias((head,), tuple(modes)), named
