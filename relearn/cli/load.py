"""`relearn load`."""

from typing import Annotated

from relearn.cli.options import Output, Session, text_option
from relearn.cli.parameters import Option, Positional


def load(
    sources: Annotated[
        list[str], Positional(metavar="SOURCE...", help="Table files or fact files.")
    ],
    into: Annotated[str, text_option("--into", "DB", "The database. It is made if need be.")],
    session: Session,
    out: Output,
    replace: Annotated[bool, Option("--replace", help="Replace tables of the same name.")] = False,
) -> None:
    """Copy files into tables of a DuckDB database."""
    from relearn.cli.views import listings
    from relearn.sources.databases import Access, shown
    from relearn.store.loading import load_sources

    session.refuse_other_settings()
    access = Access(session.threads, session.memory)
    rows = load_sources(sources, into, access, session.source_settings, replace=replace)
    tables = [{"name": name, "rows": count} for name, count in rows.items()]
    out.show({"tables": tables}, lambda: listings.loaded(rows, shown(into)))
