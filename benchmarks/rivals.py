"""The papers' comparisons with their rival systems, each rerun by `compare`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from benchmarks.harness import Context, Table, isolated

_SECONDS_PER_FOLD = 180


class Case(NamedTuple):
    """`reported` has each learner's AUC-PR in the paper, if any. The first `folds` are run."""

    source: str
    target: str | None
    folds: int
    reported: Mapping[str, float | None]


def _rules(source: str, target: str | None, folds: int, *figures: float | None) -> Case:
    names = ("aleph-l1", "rrr", "rrr:minacc=0.9", "sls", "busl", "lsm")
    reported = dict(zip(names, figures, strict=False))
    return Case(source, target, folds, {"aleph": None, **reported})


def _networks(data: str, folds: int, busl: float, ils: float, lsm: float, *more: str) -> Case:
    reported = {"busl": busl, "ils": ils, "lsm": lsm, **dict.fromkeys(more)}
    return Case(f"alchemy/{data}", None, folds, reported)


def _targets(data: str, target: str, folds: int, *figures: float) -> Case:
    names = ("ils-dsl", "ils", "busl")
    return Case(f"alchemy/{data}", target, folds, dict(zip(names, figures, strict=True)))


LEMUR_PAPER = (
    _rules("cplint/muta.pl", None, 10, 0.949, 0.891, 0.862, 0.665),
    _rules("cplint/carc.pl", None, 1, 0.738, 0.606, 0.594, 0.709),
    _rules("cplint/mondial.pl", None, 1, 0.867, 0.831, 0.833, 0.624),
    _rules("cplint/uwcselearn.pl", None, 1, 0.047, 0.135, 0.135, 0.007, 0.015, 0.071),
    _rules("cplint/imdb.pl", None, 1, 1, 1, 1, 0.025, 0.030, 1),
    _rules("cplint/hiv.pl", None, 1, None, 0.605, 0.606, 0.272, 0.381, 0.369),
    _rules("tables/hepatitis", "dispat.Type=1", 1, None, 0.5, 0.5, 0.586, 0.513, 0.531),
)
GENERATIVE = (
    _networks("imdb", 1, 0.470, 0.400, 0.714, "msl", "lhl", "mbn"),
    _networks("uwcse", 1, 0.291, 0.257, 0.426, "msl", "lhl", "mbn"),
    _networks("cora", 1, 0.435, 0.501, 0.803),
)
DISCRIMINATIVE = (
    _targets("imdb", "workedUnder", 1, 0.311, 0.312, 0.129),
    _targets("uwcse", "advisedBy", 5, 0.194, 0.187, 0.204),
    _targets("cora", "SameBib", 1, 0.461, 0.346, 0.229),
    _targets("cora", "SameTitle", 1, 0.427, 0.415, 0.418),
    _targets("cora", "SameAuthor", 1, 0.560, 0.369, 0.347),
    _targets("cora", "SameVenue", 1, 0.297, 0.427, 0.276),
    Case(
        "tables/mutagenesis",
        "molecule.mutagenic",
        1,
        dict.fromkeys(("msl", "ils", "ils-dsl", "busl", "lhl", "lsm", "mbn")),
    ),
)
_METHOD = (
    "Default settings and one seed, by `compare`. Where folds is 1, it is the first fold alone, "
    "and a gap of a few hundredths means little. p is against the best learner on that data. "
    f"† marks a search that the limit of {_SECONDS_PER_FOLD} s a fold, on the clock, cut short."
)
TABLES = {
    "The rivals of LEMUR": ("The paper is Di Mauro, Bellodi and Riguzzi's.", LEMUR_PAPER),
    "The rivals of GSLP": ("The paper is Dinh's thesis. Means over all predicates.", GENERATIVE),
    "The rivals of DSLP": ("The paper is Dinh's thesis. One target.", DISCRIMINATIVE),
}


def run(context: Context) -> Iterator[Table]:
    for title, (about, cases) in TABLES.items():
        table = Table(title, f"{about} {_METHOD}")
        for case in [cases[0]._replace(folds=1)] if context.quick else cases:
            for row in rows(context, case):
                table.add(row)
        yield table


def rows(context: Context, case: Case) -> list[dict[str, Any]]:
    name = " ".join(filter(None, [case.source.partition("/")[2].removesuffix(".pl"), case.target]))
    measured = isolated(_compared, context, case, timeout=3600)
    found = measured.value or [{"learner": measured.failure}]
    return [{"data": name, "folds": case.folds} | row for row in found]


def _compared(context: Context, case: Case) -> list[dict[str, Any]]:
    import relearn
    from relearn.evaluation.comparison import compare
    from relearn.evaluation.folds import chosen_splits
    from relearn.learning.lineup import labelled_learners, task_setter

    with relearn.connect(context.data / case.source, threads=1) as db:
        learners = labelled_learners(list(case.reported), db.learner)
        task, splits = chosen_splits(db.task(case.target, learner=task_setter(learners)), None)
        limit = _SECONDS_PER_FOLD * case.folds
        result = compare(task, learners, splits[: case.folds], time_limit=limit)
    return [
        {
            "learner": label + " †" * any(f"{label}: The time" in w for w in result.warnings),
            "paper AUC-PR": reported and f"{reported:.3f}",
            "AUC-PR": result[label].error or f"{result[label].figure('auc_pr'):.3f}",
            "AUC-ROC": result[label].error or f"{result[label].figure('auc_roc'):.3f}",
            "p": None if (p := result[label].p_value) is None else f"{p:.2f}",
            "rules": result[label].costs["rules"],
            "CPU s per fold": result[label].cpu_seconds / case.folds,
        }
        for label, reported in case.reported.items()
    ]
