"""What the rule learners share: their language, their sample, and the settings of a `.b` file."""

from __future__ import annotations

import random
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Literal

from relearn.errors import RelearnError
from relearn.ilp.coverage import Coverage
from relearn.ilp.model import TheoryModel
from relearn.learning.base import PaperLearner
from relearn.learning.conditions import merged
from relearn.learning.refinement import ModeLanguage
from relearn.learning.sampling import balanced_sample
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.models.base import Model
from relearn.runtime import should_stop, warn, without_collection
from relearn.task.task import AnyTask, Task

_DISPLAY_SETTINGS = ("verbosity", "verbose", "print", "record", "portray", "cach", "lazy")
"""How the names of Aleph's settings begin that change what it prints or how fast, not a theory."""


class RuleLearner(PaperLearner):
    """Searches a sample of the examples for clauses, then makes a model of them."""

    takes_program = False
    paper_settings: ClassVar[Mapping[str, Any]] = MappingProxyType({"sample_size": None})
    derived_defaults: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    """Defaults that replace the declared ones where no person wrote the modes."""
    advice: ClassVar[str]
    """What to try when no rule is found."""

    refinement: Literal["literals", "conditions"] = setting(
        "literals", "What a search adds to a clause. Without written modes it is conditions."
    )
    max_literals: int = setting(3, "Most literals, or conditions, in a body.", minimum=0)
    max_depth: int = setting(2, "Most literals between the head and a variable (i).", minimum=1)
    sample_size: int | None = setting(20_000, "Most examples that the search sees.", minimum=10)

    @abstractmethod
    def _clauses(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> list[Clause]:
        """The search itself."""

    def _model(self, task: Task, clauses: Sequence[Clause]) -> Model:
        return TheoryModel.learned(task, clauses)

    def _fit(self, task: Task) -> Model:
        if ignored := self._file_settings(task)[1]:
            warn(f"{self.name} ignores these settings of the file: {', '.join(ignored)}.")
        sample = balanced_sample(task, self.sample_size or len(task), self.seed)
        if len(sample) < len(task):
            warn(
                f"The search saw {len(sample):,} of the {len(task):,} examples. For more, raise "
                "sample_size."
            )
        language = _in_order_of_determinations(ModeLanguage.of(sample))
        with without_collection():
            clauses = self._clauses(language, Coverage(sample), random.Random(self.seed))
        if not clauses:
            cause = "the search was stopped before it found one" if should_stop() else self.advice
            if not language.bodies:
                cause = "no column or body mode is usable. See relearn describe --target"
            warn(f"No rule was learned for {task.target.text}: {cause}.")
        return self._model(task, [merged(clause, task.vocabulary) for clause in clauses])

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        defaults: dict[str, Any] = {}
        if task.parts[0].bias.derived and not self.published:
            defaults = {"refinement": "conditions", **self.derived_defaults}
        return defaults | self._file_settings(task)[0]

    def _file_settings(self, task: AnyTask) -> tuple[dict[str, Any], list[str]]:
        """An Aleph file's `set/2` directives: those that apply here, and the others as text."""
        declarations = task.catalog.declarations
        written = declarations.extras.get("aleph_settings", {}) if declarations else {}
        usable, ignored = {}, []
        for name, value in written.items():
            try:
                ours, converted = self._translated(name, value)
                usable[ours] = self.settings()[ours].checked(converted)
            except (KeyError, TypeError, RelearnError):
                if not name.startswith(_DISPLAY_SETTINGS):
                    ignored.append(f"set({name},{value})")
        return usable, ignored

    def _translated(self, name: str, value: Any) -> tuple[str, Any]:
        """One of Aleph's settings under our name."""
        if name == "clauselength":
            return "max_literals", value - 1  # Aleph counts the head.
        return "max_depth" if name == "i" else name, None if value == "inf" else value


def _in_order_of_determinations(language: ModeLanguage) -> ModeLanguage:
    """Aleph lists a bottom clause's literals in that order, and the earlier clause wins a tie."""
    named = [body for _, body in language.task.bias.determinations]
    place = {signature: named.index(signature) for signature in named}
    bodies = sorted(language.bodies, key=lambda mode: place.get(mode.signature, len(named)))
    return replace(language, bodies=tuple(bodies))
