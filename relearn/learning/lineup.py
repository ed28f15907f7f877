"""The learners of a comparison, from names such as `rrr:minacc=0.9,tries=5`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from relearn.errors import RelearnError, nearest
from relearn.learning.base import Learner

Lineup: TypeAlias = Iterable[Learner | str] | Mapping[str, Learner | str]


def labelled_learners(
    lineup: Lineup, make: Callable[..., Learner], shared: Mapping[str, Any] | None = None
) -> dict[str, Learner]:
    """Each learner under the label of its row. `make` builds one from a name and settings.

    A `shared` setting goes to each named learner that has it, unless its name sets it too.
    """
    shared = shared or {}
    lineup = [lineup] if isinstance(lineup, str | Learner) else lineup
    pairs = lineup.items() if isinstance(lineup, Mapping) else ((None, each) for each in lineup)
    learners: dict[str, Learner] = {}
    for label, each in pairs:
        if not isinstance(each, Learner | str):
            raise RelearnError(f"Expected a learner's name or an instance, not {each!r}.")
        label = label or (each if isinstance(each, str) else _label(each))
        if label in learners:
            raise RelearnError(
                f"{label} is named twice. To compare two settings of one learner, write them "
                "after its name, as in rrr:minacc=0.9."
            )
        learners[label] = _named(each, make, shared) if isinstance(each, str) else each
    if not learners:
        raise RelearnError("Name the learners to compare, as in --learner boost --learner aleph.")
    known = {name for learner in learners.values() for name in learner.get_params()}
    for name in sorted(shared.keys() - known):
        raise RelearnError(f"None of these learners has a setting {name!r}. {nearest(name, known)}")
    return learners


def _named(text: str, make: Callable[..., Learner], shared: Mapping[str, Any]) -> Learner:
    name, _, listed = (part.strip() for part in text.partition(":"))
    usual = make(name)
    taken = set(usual.settings())
    if usual.takes_program:
        taken.add("program")
    settings = {key: value for key, value in shared.items() if key in taken}
    for pair in filter(None, listed.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise RelearnError(f"Write {name}'s settings as {name}:KEY=VALUE,..., not {text!r}.")
        settings[key.replace("-", "_")] = value
    return make(name, **settings)


def _label(learner: Learner) -> str:
    """The name, with the settings that differ from the defaults."""
    usual = {name: declared.default for name, declared in learner.settings().items()}
    changed = [f"{k}={v}" for k, v in learner.get_params().items() if v != usual.get(k)]
    return f"{learner.name}:{','.join(changed)}".rstrip(":")


def task_setter(learners: Mapping[str, Learner]) -> Learner:
    """The learner to build the task for: it has every predicate only if all are generative."""
    return min(learners.values(), key=lambda learner: learner.generative)
