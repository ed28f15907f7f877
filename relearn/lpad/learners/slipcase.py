"""SLIPCASE, after Bellodi and Riguzzi: beam search over whole theories, by revising them."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

from relearn.learning.beam import Scored, beam_search
from relearn.learning.settings import setting
from relearn.lpad.learners.theory_base import TheoryLearner
from relearn.lpad.search.revisions import Reviser, Revision
from relearn.lpad.search.theories import Theories, Theory
from relearn.runtime import progress, should_stop
from relearn.task.task import AnyTask


class SlipCase(TheoryLearner):
    """Learn an LPAD by adding and removing literals, head atoms and whole clauses."""

    name = "slipcase"
    paper_settings = MappingProxyType({**TheoryLearner.paper_settings, "shortlist": None})

    refinement: Literal["bottom", "mode", "conditions"] = setting(
        "mode", "Where literals come from. Without written modes the default is conditions."
    )
    max_rules: int = setting(10, "Most rules for each target (NR).", minimum=1)
    beam_size: int = setting(3, "Theories revised at each level (NB).", minimum=1)
    iterations: int = setting(30, "Most levels of revision (NIT).", minimum=0)
    patience: int | None = setting(3, "Levels without progress that end the search.", minimum=1)
    shortlist: int | None = setting(
        8, "Revisions of each theory that are fitted, by their estimates; none is all.", minimum=1
    )

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        """A file's beam is one of clauses, and says nothing about a beam of theories."""
        asked = super()._source_settings(task).items()
        return {name: value for name, value in asked if name not in ("beam_size", "iterations")}

    def _search(self, theories: Theories, start: Theory, rng: random.Random) -> Theory:
        reviser = Reviser(theories, self.max_rules)
        fitted: dict[frozenset, Theory] = {start.key: start}

        def revise(beam: Sequence[Revision]) -> Iterator[Revision]:
            for parent in beam:
                revisions = reviser.revisions(fitted[parent.key], generalize=True)
                new = (revision for revision in revisions if revision.key not in fitted)
                yield from itertools.islice(new, self.shortlist)

        def score(revisions: Sequence[Revision]) -> Iterator[Scored[Revision]]:
            for revision in revisions:
                theory = fitted[revision.key] = theories.scored(revision.rules, revision.parent)
                yield Scored(theory.score, revision, round(theory.score, 4))
                if should_stop():
                    return

        best = start
        for scored in beam_search(
            [Revision(start.rules, start)],
            revise,
            score,
            lambda revision: revision.key,
            width=self.beam_size,
            iterations=self.iterations,
            patience=self.patience,
            tolerance=1e-3,
        ):
            if scored.score > best.score:
                best = fitted[scored.item.key]
                progress("Revising theories", best=best.objective)
        return theories.pruned(best)
