"""`relearn run`."""

from typing import Annotated

from relearn.cli.options import Output, text_option
from relearn.cli.parameters import Option, Positional


def run(
    job: Annotated[str, Positional(metavar="JOB.toml", help="The job file.")],
    out: Output,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would run.")] = False,
    force: Annotated[bool, Option("--force", help="Run finished steps again.")] = False,
    log: Annotated[
        str | None, text_option("--log", "FILE", "Add the JSON-lines log here, not to stderr.")
    ] = None,
    store: Annotated[str | None, text_option("--store", "DB", "In place of the file's.")] = None,
    threads: Annotated[
        int | None, Option("--threads", metavar="N", min=1, help="In place of the file's.")
    ] = None,
    memory: Annotated[
        str | None, text_option("--memory", "SIZE", "In place of the file's.")
    ] = None,
) -> None:
    """Run a batch of models, resuming where it stopped."""
    from relearn.cli.joblog import job_log, stopping_on_terminate
    from relearn.cli.views import listings
    from relearn.jobs.file import read_job
    from relearn.jobs.runner import Runner

    plan = read_job(job, store=store, threads=threads, memory=memory)
    with job_log(log, out.quiet) as sink, stopping_on_terminate():
        outcome = Runner(plan, sink, dry_run=dry_run, force=force).run()
    out.show(outcome.as_dict(), lambda: listings.job(outcome))
    if not outcome.succeeded:
        raise SystemExit(1)
