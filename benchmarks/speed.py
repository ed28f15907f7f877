"""Whole commands beside the fastest peer of each job, in CPU seconds and in one run.

RELEARN_PEERS names a Python that has srlearn, featuretools, LightGBM and pyarrow. `java` and
`swipl` are on the PATH. RELEARN_LIFTCOVER and RELEARN_PEER_CAP are as in `peers.py`.
"""

from __future__ import annotations

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pyarrow as pa
import pyarrow.csv

import relearn
from benchmarks import boost, peers
from benchmarks.harness import Context, Experiment, Table
from benchmarks.peers import NOT_INSTALLED, Outcome
from relearn.demo import shop
from relearn.sources.databases import Access

ROOT = Path(__file__).parent.parent
BARE_IMPORTS = "import duckdb, numpy, pyarrow, sqlglot"
SMALL_JOB = (ROOT / "fixtures/gym", "--target", "member.cancelled", "--time", "member.renews_on")
CROSS_VALIDATION = """
import json, sys, relearn
with relearn.connect(sys.argv[1]) as db:
    print(json.dumps([fold.model.to_json() for fold in db.cross_validate(workers=1).folds]))
"""
"""In Python, since the command sets BLAS's variables itself."""
BLAS_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
SHORT_RUNS = 5
"""A process of a second or two varies by a fifth, so the median of several is taken."""
TREE_SETTINGS = (
    "setParam: nodeSize=2.\nsetParam: maxTreeDepth=3.\nsetParam: numOfClauses=100.\n"
    "setParam: numOfCycles=100.\nusePrologVariables: true.\n"
)
"""What srlearn gives both jars by default."""


def run(context: Context) -> Iterator[Table]:
    compileall.compile_dir(Path(relearn.__file__).parent, quiet=1)  # As installing does.
    bare = _median([_python("-c", BARE_IMPORTS)[0] for _ in range(SHORT_RUNS)])
    runs = "Each row is one run."
    if len(context.seeds) > 1:
        runs = f"LIFTCOVER's rows are the median of {len(context.seeds)} runs, the others one run."
    table = Table(
        "Speed beside the peers",
        "CPU seconds of whole processes, from the files to the scores of one test fold, with "
        "start-up, and with each side's own defaults. The ratio is the peer's time over ours, and "
        "a lower bound where the peer was stopped. `at most` is the ratio that relearn would have "
        f"if it did nothing but `{BARE_IMPORTS}`. {runs} "
        "The jars are srlearn's, with its 10 trees of depth 3. "
        "LIFTCOVER is eb62f9e unchanged, which is slower than the mended copy "
        "[below](#beside-liftcover). featuretools is given joins written for the data, whose time "
        "counts. LightGBM has one thread, since its idle ones would count too.",
    )
    for job, peer_name, peer, ours in _contests(context):
        row = {"job": job, "peer": peer_name} | peers.compared(peer, ours)
        table.add(row | {"at most": peer.seconds and f"{peer.seconds / bare.seconds:.1f}"})
    yield table
    yield _start_up()
    yield _threads(context)


def _contests(context: Context) -> Iterator[tuple[str, str, Outcome, Outcome]]:
    uwcse = context.data / "boostsrl" / "uwcse"
    ours = _learn(uwcse, "--test", "fold1")
    for jar in ("SRLBoost", "BoostSRL")[: 1 if context.quick else None]:
        yield "UW-CSE, `boost`", jar, _boosted_trees(context, jar, uwcse, "advisedby"), ours
    pack = peers.installed("RELEARN_LIFTCOVER")
    for split in peers.LIFTCOVER_SPLITS[: 1 if context.quick else 3]:
        source = context.data / "cplint" / f"{split.data}.pl"
        folds = ("--train", ",".join(split.training), "--test", split.test)
        runs = [
            (
                peers.prolog(context, pack, source, "liftcover", split),
                _learn(source, "--learner", "liftcover", *folds),
            )
            for _ in context.seeds
        ]
        peer, ours = map(_median, zip(*runs, strict=True))
        yield f"{split.data}, `liftcover`", "LIFTCOVER", peer, ours
    rows = 100_000 if context.quick else 1_000_000
    yield f"demo, {rows:,} purchases, `boost`", "featuretools, LightGBM", *_shop(context, rows)


def _start_up() -> Table:
    table = Table(
        "Start-up",
        "The small job is `relearn learn fixtures/gym --target member.cancelled --time "
        "member.renews_on`. "
        f"Each time is the median of {SHORT_RUNS} runs.",
    )
    jobs = {
        f"`{BARE_IMPORTS}`": ("-c", BARE_IMPORTS),
        "`relearn --help`": ("-m", "relearn", "--help"),
        "`describe` of the small job, which does all but learn": (
            "-m",
            "relearn",
            "describe",
            *SMALL_JOB,
        ),
        "the small job": ("-m", "relearn", "learn", *SMALL_JOB),
    }
    # They take turns, so that a busy spell of the machine slows them all alike.
    rounds = [[_python(*arguments)[0] for arguments in jobs.values()] for _ in range(SHORT_RUNS)]
    times = [_median(outcomes) for outcomes in zip(*rounds, strict=True)]
    for name, took in zip(jobs, times, strict=True):
        ratio = f"{took.seconds / times[0].seconds:.1f}"
        table.add({"process": name, "CPU s": took.time, "times the first": ratio})
    return table


def _threads(context: Context) -> Table:
    table = Table(
        "Threads",
        "`boost` is cross-validated on UW-CSE from Python, with and without "
        "`OPENBLAS_NUM_THREADS=1` and its like in the environment.",
    )
    unpinned = {name: value for name, value in os.environ.items() if name not in BLAS_VARIABLES}
    pinned = unpinned | dict.fromkeys(BLAS_VARIABLES, "1")
    arguments = ("-c", CROSS_VALIDATION, context.data / "boostsrl" / "uwcse")
    runs = {"one thread": _python(*arguments, environment=pinned)}
    runs["left alone"] = _python(*arguments, environment=unpinned)
    for name, (took, models) in runs.items():
        is_same = bool(models) and models == runs["one thread"][1]
        table.add({"BLAS": name, "CPU s": took.time, "same models": "yes" if is_same else "no"})
    return table


def _median(outcomes: Sequence[Outcome]) -> Outcome:
    if failed := [outcome for outcome in outcomes if outcome.seconds is None]:
        return failed[0]
    return replace(outcomes[0], seconds=statistics.median(each.seconds for each in outcomes))


def _python(
    *arguments: Any, python: str = sys.executable, environment: dict[str, str] | None = None
) -> tuple[Outcome, str]:
    """A process's CPU time, and what it printed."""
    before = peers.children_seconds()
    done = subprocess.run(
        [python, *map(str, arguments)], capture_output=True, text=True, cwd=ROOT, env=environment
    )
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        return Outcome(failure="failed"), ""
    return Outcome(peers.children_seconds() - before), done.stdout


def _learn(*arguments: Any) -> Outcome:
    outcome, printed = _python("-m", "relearn", "learn", *arguments, "--json")
    if outcome.failure:
        return outcome
    return replace(outcome, metrics=SimpleNamespace(**json.loads(printed)["test"]))


def _boosted_trees(context: Context, name: str, data: Path, target: str) -> Outcome:
    """One of srlearn's jars on the first fold, called as srlearn calls it but without Python."""
    if "RELEARN_PEERS" not in os.environ:
        return NOT_INSTALLED
    find = "import importlib.util; print(importlib.util.find_spec('srlearn').origin)"
    jars = Path(_python("-c", find, python=os.environ["RELEARN_PEERS"])[1].strip()).parent
    modes = "".join(f"mode: {mode}\n" for mode in (data / "background.txt").read_text().split())
    train, test = (context.scratch / name / part for part in ("train", "test"))
    for folder in (train, test):
        shutil.copytree(data / "fold1" / folder.name, folder, copy_function=shutil.copyfile)
        folder.chmod(0o755)
        (folder / f"{folder.name}_bk.txt").write_text(TREE_SETTINGS + modes)
    java = ("java", "-Xmx2g", "-jar", jars / f"{name}.jar", "-target", target, "-trees", "10")
    model, results = train / "models", test / f"results_{target}.db"
    learning = (*java, "-l", "-train", train, "-negPosRatio", "2")
    learned = peers.run_peer(context, learning, model / "bRDNs" / f"{target}.model")
    if learned.failure or learned.stopped:
        return learned
    scoring = (*java, "-i", "-test", test, "-model", model, "-aucJarPath", jars)
    scored = peers.run_peer(context, scoring, results)
    if scored.failure or scored.stopped:
        return scored
    lines = [line for line in results.read_text().splitlines() if line.strip()]
    labels = [not line.startswith("!") for line in lines]
    said = [float(line.split()[-1]) for line in lines]  # Of a negative, that it is false.
    scores = [p if is_true else 1 - p for is_true, p in zip(labels, said, strict=True)]
    return Outcome(learned.seconds + scored.seconds, metrics=peers.measured(labels, scores))


def _shop(context: Context, rows: int) -> tuple[Outcome, Outcome]:
    path, folder = context.scratch / "shop.duckdb", context.scratch / "prepared"
    shop.ensure_shop(path, rows, Access())
    experiment = Experiment(path, "boost", target=shop.TARGET, time=shop.MOMENT)
    labels, folds = boost.labels_and_folds(experiment), context.scratch / "folds.csv"
    pyarrow.csv.write_csv(labels.select([0, 2]).rename_columns(["customer_id", "fold"]), folds)
    task = ("--target", shop.TARGET, "--time", shop.MOMENT)
    ours = _learn(path, *task, "--folds", folds, "--test", "1")
    if "RELEARN_PEERS" not in os.environ:
        return NOT_INSTALLED, ours
    first = pa.array([fold if fold == "1" else "" for fold in labels["fold"].to_pylist()])
    started = time.process_time()
    boost.prepare(experiment, boost.PREPARED["demo"], labels.set_column(2, "fold", first), folder)
    joining = time.process_time() - started
    script = Path(__file__).with_name("boost_peers.py")
    peer, printed = _python(script, folder, "lightgbm", python=os.environ["RELEARN_PEERS"])
    if peer.failure:
        return peer, ours
    (fold,) = json.loads(printed.splitlines()[-1])
    metrics = peers.measured(fold["labels"], fold["scores"])
    return Outcome(peer.seconds + joining, metrics=metrics), ours
