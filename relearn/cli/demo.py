"""`relearn demo`."""

from pathlib import Path
from typing import Annotated

from relearn.cli.options import LearnerOptions, Output, Session, TimeLimit
from relearn.cli.parameters import Option, Positional
from relearn.errors import RelearnError


def demo(
    method: LearnerOptions,
    session: Session,
    out: Output,
    db: Annotated[str, Positional(metavar="[DB]", help="The DuckDB file to make.")] = "demo.duckdb",
    rows: Annotated[
        int | None, Option("--rows", metavar="N", min=1, help="How many purchases; else 40,000.")
    ] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Make a small shop, ask who will churn, and show the scorecard."""
    from relearn.backends.addresses import is_address
    from relearn.cli.views import tour
    from relearn.demo import shop
    from relearn.learning.registry import DEFAULT_LEARNER, learner_class
    from relearn.sources.databases import Access

    if is_address(db):
        raise RelearnError("The demo makes a DuckDB file. Name one, such as demo.duckdb.")
    learner_class(method.learner or DEFAULT_LEARNER)(**session.settings)  # Refuse before writing.
    purchases = shop.ensure_shop(Path(db), rows, Access(session.threads, session.memory))
    with session.connect(db) as database:
        learner = method.make(database, session, time_limit=time_limit)
        task = database.task(shop.TARGET, time=shop.MOMENT)
        training = database.train(task, learner, name="demo")
        place = database.store.place
    planted = [{"rule": p.words, "found_as": p.found_in(training.model)} for p in shop.PLANTED]
    result = training.as_dict() | {"database": db, "rows": purchases, "planted": planted}
    out.show(result, lambda: tour.demo(training, db, purchases, place))
