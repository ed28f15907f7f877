"""`relearn describe`."""

from relearn.cli.options import Output, Session, Source, TaskOptions


def describe(source: Source, task: TaskOptions, session: Session, out: Output) -> None:
    """Show tables, keys and column kinds.

    It ends with questions to ask. With a target, it shows the examples, the modes and any leak
    warnings instead.
    """
    from relearn.cli.views import schema
    from relearn.runtime import warn
    from relearn.sources.databases import shown

    session.refuse_other_settings()
    with session.connect(source) as database:
        asked = task.as_keywords()
        is_asked = any(asked.values()) or database.has_task
        built = database.task(**asked, seed=session.seed or 0) if is_asked else None
        found = database.describe(built)
        for message in found["warnings"]:
            warn(message)
    for question in found["questions"]:  # The source must be read again as it was here.
        question["arguments"] += [word for pair in session.pairs or () for word in ("--set", pair)]
    out.show(found, lambda: schema.description(found, shown(source)))
