"""Fills the report's template. Everything that comes from data is escaped."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from relearn.backends.snapshots import in_one_snapshot
from relearn.errors import RelearnError
from relearn.models.base import Model
from relearn.report.content import model_entry
from relearn.report.diagrams import predicate_diagram, schema_diagram
from relearn.report.plots import plots
from relearn.runtime import running
from relearn.task.time.leaks import leak_text
from relearn.textfile import write_text

if TYPE_CHECKING:
    from relearn.database import Database, Names

_OPEN_WARNINGS = 3
"""More would push the factors off the first screen, so they are folded. Leaks never are."""
_FIGURES = {
    "examples": ("Examples", ""),
    "positives": ("Positives", ""),
    "accuracy": ("Accuracy", "the share whose likeliest class is right"),
    "auc_roc": ("AUC-ROC", "how often a positive outranks a negative; 0.5 is guessing"),
    "auc_pr": ("AUC-PR", "mean precision; guessing gives the share of positives"),
    "cll": ("Log-likelihood", "per example; nearer 0 is better"),
    "precision_at_k": ("Precision at 10", "the share of each list's first 10 that are true"),
    "recall_at_k": ("Recall at 10", "the share of true items that are in the first 10"),
    "rmse": ("RMSE", "the typical error, with large ones counting more"),
    "mae": ("MAE", "the mean error"),
    "r2": ("R²", "the share of variation explained"),
}


def _figure(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1000 else f"{value:.3f}"


def report_html(
    database: Database, models: Mapping[str, Model], test: Names = (), *, test_from: Any = None
) -> str:
    """The page for these models, measured on the folds `test` or from `test_from`, else on all."""
    if not models:
        raise RelearnError("A report needs at least one model. Name one with --model.")
    with running() as run:
        entries = [
            model_entry(
                name, model, database.held_out(model, test, test_from=test_from), database.dialect
            )
            for name, model in models.items()
        ]
    said = [text for entry in entries for text in (*entry.model.warnings, *entry.task.warnings)]
    leaks = {leak_text(leak) for entry in entries for leak in entry.model.leaks}

    def is_urgent(text: str) -> bool:
        return "leak" in text or text.startswith(tuple(leaks))

    read = [sentence for entry in entries for sentence in entry.model.reading]
    warnings = sorted(dict.fromkeys([*said, *run.warnings, *read]), key=lambda t: not is_urgent(t))
    graphs: dict[str, Any] = {e.name: e.model._details().get("predicate_graph") for e in entries}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = _figure
    return environment.get_template("page.html").render(
        entries=entries,
        targets=list(dict.fromkeys(entry.model.target for entry in entries)),
        test=f"from {test_from}"
        if test_from
        else test
        if isinstance(test, str)
        else ", ".join(test),
        warnings=warnings,
        open_warnings=max(_OPEN_WARNINGS, sum(map(is_urgent, warnings))),
        figures={k: v for k, v in _FIGURES.items() if any(k in e.metrics.figures for e in entries)},
        plots=plots([entry.outcome for entry in entries]),
        schema=schema_diagram(entries[0].task.catalog, list(models.values())),
        graphs={name: predicate_diagram(graph) for name, graph in graphs.items() if graph},
    )


@in_one_snapshot
def write_report(
    path: str | Path,
    database: Database,
    models: Mapping[str, Model],
    test: Names = (),
    *,
    test_from: Any = None,
) -> None:
    """Write one HTML page about some models. It needs no other file, and works offline.

    Args:
        path: Where the page goes.
        database: The data to measure them on.
        models: The models, by the names that the page is to show.
        test: The folds to measure on. Without them or `test_from`, every labelled example.
        test_from: In place of `test`, measure on the examples from this moment on.

    Raises:
        RelearnError: `models` is empty, a fold is unknown, or `path` cannot be written.

    Examples:
        >>> relearn.write_report("churn.html", db, {"churn": model})
    """
    database.check_output(path)
    write_text(path, report_html(database, models, test, test_from=test_from))
