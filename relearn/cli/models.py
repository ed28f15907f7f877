"""`relearn models`."""

from typing import Annotated

from relearn.cli.options import OptionalSource, Output, Session, text_option
from relearn.errors import RelearnError


def models(
    session: Session,
    out: Output,
    source: OptionalSource = None,
    drop: Annotated[str | None, text_option("--drop", "NAME", "Remove this model.")] = None,
) -> None:
    """List the stored models, or drop one."""
    from relearn.cli.views import listings, parts
    from relearn.store.locating import existing_store

    session.refuse_other_settings()
    if source is None and session.store is None:
        raise RelearnError("Name the database that holds the models.")
    store = existing_store(session.store or source)
    if drop is not None:
        store.drop(drop)
    listing = store.listing()
    notes = [] if drop is None else [parts.text(f"Dropped {drop}.")]
    out.show({"models": listing}, lambda: [*notes, *listings.models(listing, store.place)])
