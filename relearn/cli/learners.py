"""`relearn learners`."""

from typing import Annotated

from relearn.cli.options import Output
from relearn.cli.parameters import Positional


def learners(
    out: Output,
    name: Annotated[str | None, Positional(metavar="[NAME]", help="Show its settings.")] = None,
) -> None:
    """List the learners, or one's settings and defaults."""
    from relearn.cli.views import listings
    from relearn.learning.registry import LEARNERS, learner_facts

    every = [learner_facts(each) for each in ([name] if name else LEARNERS)]
    view = listings.settings(every[0]) if name else listings.learners(every)
    out.show({"learners": every}, lambda: view)
