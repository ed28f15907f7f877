"""Lists of learners, settings, stored models and loaded tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from relearn.cli.views.parts import View, counted, heading, lines, number, table, text

if TYPE_CHECKING:
    from relearn.jobs.runner import JobOutcome

Facts = Mapping[str, Any]

_STATUS_STYLES = {"done": "green", "kept": "yellow", "failed": "bold red", "would run": "cyan"}


def learners(every: Sequence[Facts]) -> View:
    width = max(len(each["name"]) for each in every)
    for family in dict.fromkeys(each["family"] for each in every):
        rows = (
            [
                text(each["name"].ljust(width), "bold"),
                each["summary"] + (" The default." if each["default"] else ""),
            ]
            for each in every
            if each["family"] == family
        )
        yield table(["", family], rows)
    yield text("relearn learners NAME shows a learner's settings.", "dim")


def settings(learner: Facts) -> View:
    yield lines(heading(learner["name"], f"relearn.{learner['class']}"), text(learner["summary"]))
    yield table(
        ["setting", "default", ""],
        (
            [
                text(each["name"], "bold"),
                str(each["default"]).lower(),
                lines(text(each["help"]), text(each["takes"], "dim")),
            ]
            for each in learner["settings"]
        ),
    )
    yield text("Change one with --set KEY=VALUE.", "dim")


def models(listing: Sequence[Facts], place: str) -> View:
    if not listing:
        yield text(f"{place} holds no models. Store one with learn --name.")
        return
    yield table(
        ["model", "learner", "target", "rules", "score", "stored (UTC)"],
        (
            [
                text(each["model"], "bold"),
                *(each[key] for key in ("learner", "target", "rule_count")),
                _main_figure(each["metrics"]),
                each["created_at"],
            ]
            for each in listing
        ),
        right=[3],
    )


def _main_figure(metrics: Mapping[str, Facts]) -> str:
    for split in ("cv", "test", "train"):
        for figure, label in (("auc_roc", "AUC-ROC"), ("r2", "R²")):
            if (value := metrics.get(split, {}).get(figure)) is not None:
                return f"{label} {number(value)} ({split})"
    return "-"


def loaded(rows: Mapping[str, int], place: str) -> View:
    yield heading(f"Loaded {counted(len(rows), 'table')} into {place}")
    yield table(["table", "rows"], ([name, number(n)] for name, n in rows.items()), right=[1])


def job(outcome: JobOutcome) -> View:
    yield heading(outcome.job, f"run {outcome.run_id}")
    rows = (
        [
            step.step,
            text(step.status, _STATUS_STYLES.get(step.status, "dim")),
            f"{step.seconds:.1f} s",
            step.error or _summary(step.result or {}),
        ]
        for step in outcome.steps
    )
    yield table(["", "", "", ""], rows, right=[2])


def _summary(result: Facts) -> str:
    for key in ("rules", "rows", "examples"):
        if key in result:
            return counted(result[key], key.removesuffix("s"))
    return _main_figure(result) if "cv" in result else result.get("kept", "")
