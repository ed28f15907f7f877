"""LIFTCOVER, cplint and Alchemy beside relearn, on the same files and folds.

RELEARN_LIFTCOVER and RELEARN_CPLINT name the folder of that SWI-Prolog pack. The packs it needs
are beside it or installed, and `swipl` is on the PATH. RELEARN_ALCHEMY names the folder that holds
`learnwts`, `infer` and `learnstruct`, or its parent. RELEARN_PEER_CAP changes the time cap.
"""

from __future__ import annotations

import os
import re
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import Context, Table, cell, isolated

CAP, QUICK_CAP = 40, 5
MEMORY_CAP = 8 * 2**30


class Split(NamedTuple):
    data: str
    training: tuple[str, ...]
    test: str


LIFTCOVER_SPLITS = (
    Split("muta", tuple("123456789"), "10"),
    Split("mondial", ("f1", "f2", "f3", "f4"), "f5"),
    Split("carc", ("train",), "test"),
    Split("uwcselearn", ("ai", "graphics", "language", "systems"), "theory"),
)
CPLINT_SPLITS = (Split("imdb", tuple("1234"), "5"), Split("hiv", tuple("1234"), "5"))
PREDICATES = {
    "liftcover": ("set_lift", "induce_lift", "test_prob_lift"),
    "slipcover": ("set_sc", "induce", "test_prob"),
    "lemur": ("set_lm", "induce_lm", "test_prob"),
}
"""How each Prolog system changes a setting, learns and scores."""
PLAYOUTS = 20
SAMPLES = 1000


@dataclass(frozen=True)
class Outcome:
    """One side's run. `seconds` is a lower bound if it was `stopped`, and None on a `failure`."""

    seconds: float | None = None
    stopped: bool = False
    failure: str = ""
    metrics: Any = None

    @property
    def time(self) -> str:
        return self.failure or (f"over {self.seconds:g} s" if self.stopped else cell(self.seconds))

    @property
    def areas(self) -> str:
        if self.metrics is None or self.metrics.auc_roc is None:
            return ""
        return f"{self.metrics.auc_roc:.3f} / {self.metrics.auc_pr:.3f}"


NOT_INSTALLED = Outcome(failure="not installed")


def run(context: Context) -> Iterator[Table]:
    yield _liftcover(context)
    yield _cplint(context)
    yield _alchemy(context)


def compared(peer: Outcome, ours: Outcome) -> dict[str, str]:
    ratio = ""
    if peer.seconds and ours.seconds:
        ratio = f"{'over ' if peer.stopped else ''}{peer.seconds / ours.seconds:.1f}"
    peer_areas = peer.areas
    if peer.metrics and ours.metrics:
        tested = {(side.metrics.examples, side.metrics.positives) for side in (peer, ours)}
        peer_areas += " (on other examples)" if len(tested) > 1 else ""
    return {
        "peer, CPU s": peer.time,
        "relearn, CPU s": ours.time,
        "ratio": ratio,
        "peer, ROC / PR": peer_areas,
        "relearn, ROC / PR": ours.areas,
    }


# Running each side


def _cap(context: Context) -> int:
    return int(os.environ.get("RELEARN_PEER_CAP") or (QUICK_CAP if context.quick else CAP))


def installed(variable: str) -> Path | None:
    folder = os.environ.get(variable)
    return Path(folder).expanduser().resolve() if folder else None


def _limit(seconds: int) -> None:
    """The cap is on CPU time, so that a lower bound holds on a busy machine too."""
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    if sys.platform == "linux":  # A peer that leaks must not take the machine with it.
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_peer(
    context: Context, command: Sequence[str | Path], result: Path, cap: int | None = None
) -> Outcome:
    """Run a peer under the cap. It has finished only if it wrote `result`."""
    cap, before = cap or _cap(context), children_seconds()
    result.unlink(missing_ok=True)
    try:
        process = subprocess.run(
            command,
            cwd=context.scratch,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            preexec_fn=partial(_limit, cap),
            check=False,
        )
    except OSError as error:
        print(f"Cannot run {command[0]}: {error.strerror}", file=sys.stderr)
        return NOT_INSTALLED
    seconds = children_seconds() - before
    if process.returncode in (-signal.SIGKILL, -signal.SIGXCPU):
        # The kernel enforces the cap by a coarser clock than it reports: claim only what was seen.
        return Outcome(min(cap, round(seconds, 1)), stopped=True)
    if process.returncode or not result.exists() or not result.stat().st_size:
        print(process.stdout[-2000:].decode(errors="replace"), file=sys.stderr)
        return Outcome(failure="failed")
    return Outcome(seconds)


def _since_process_start(work: Callable[..., Any], *args: Any) -> Outcome:
    metrics = work(*args)
    return Outcome(time.process_time(), metrics=metrics)


def _ours(work: Callable[..., Any], *args: Any) -> Outcome:
    run = isolated(_since_process_start, work, *args)
    outcome: Outcome = run.value or Outcome(failure=run.failure)
    return outcome


def measured(labels: Sequence[float], scores: Sequence[float]) -> Any:
    import numpy as np

    from relearn.metrics import measure

    return measure("binary", np.array(labels, float), np.array(scores, float))


def _learn(source: Path, learner_name: str, training: Sequence[str], test: str | None) -> Any:
    import relearn

    with relearn.connect(source, threads=1) as db:
        learner = db.learner(learner_name)
        task = db.task(learner=learner)
        model = learner.fit(task.in_folds(training))
        return model.evaluate(task.in_folds([test])) if test else None


# LIFTCOVER and cplint


def quoted(path: Path) -> str:
    return "'" + str(path).replace("\\", "\\\\").replace("'", "\\'") + "'"


def prolog(context: Context, pack: Path | None, source: Path, system: str, split: Split) -> Outcome:
    if pack is None or not (pack / "prolog" / f"{system}.pl").is_file():
        return NOT_INSTALLED
    change, induce, test = PREDICATES[system]
    result = context.scratch / "scores.txt"
    goals = (
        f"pack_attach({quoted(pack)}, [duplicate(replace), search(first)])",
        f"attach_packs({quoted(pack.parent)}, [duplicate(keep)])",
        f"load_files({quoted(source)}, [encoding(utf8)])",
        f"{change}(verbosity, 0), {induce}([{','.join(split.training)}], Program), "
        f"{test}(Program, [{split.test}], _, _, _, Scored), tell({quoted(result)}), "
        r"forall(member(P-Example, Scored), ((Example = (\+ _) -> Label = 0 ; Label = 1), "
        "format('~d ~15e~n', [Label, P]))), told",
        "halt(0)",
    )
    command = ["swipl", "-f", "none", "--stack-limit=4g"]
    outcome = run_peer(context, command + [part for goal in goals for part in ("-g", goal)], result)
    if outcome.failure or outcome.stopped:
        return outcome
    figures = [float(figure) for figure in result.read_text().split()]
    return replace(outcome, metrics=measured(figures[::2], figures[1::2]))


def _for_lemur(source: Path, folder: Path) -> Path:
    """A copy of a SLIPCOVER file under LEMUR's directives."""
    text = source.read_text(encoding="utf-8")
    text = text.replace("library(slipcover)", "library(lemur)").replace("set_sc(", "set_lm(")
    text = re.sub(r"(?m)^:- *sc\.", f":- lemur.\n:- set_lm(mcts_iter, {PLAYOUTS}).", text)
    copy = folder / source.name
    copy.write_text(text, encoding="utf-8")
    return copy


def _prolog_row(context: Context, variable: str, system: str, split: Split) -> dict[str, str]:
    source = context.data / "cplint" / f"{split.data}.pl"
    if system == "lemur":
        source = _for_lemur(source, context.scratch)
    peer = prolog(context, installed(variable), source, system, split)
    ours = _ours(_learn, source, system, split.training, split.test)
    return {"data": split.data, "test fold": split.test} | compared(peer, ours)


def _liftcover(context: Context) -> Table:
    table = Table(
        "Beside LIFTCOVER",
        "Both sides read the same file, with its settings and otherwise their own defaults, learn "
        "on all folds but one and score that one. Times are one run of a whole process on one "
        "thread, with start-up and loading; the ratio is the peer's over ours. A peer is stopped "
        f"at {_cap(context)} CPU seconds, and its ratio is then a lower bound. Our code computes "
        "both sides' areas from their probabilities. LIFTCOVER at eb62f9e keeps the worst clauses "
        "when it cuts its beam and its candidates: the published figures are from a copy mended "
        "to keep the best, in SWI-Prolog 9.0.4.",
    )
    for split in LIFTCOVER_SPLITS[: 1 if context.quick else None]:
        table.add(_prolog_row(context, "RELEARN_LIFTCOVER", "liftcover", split))
    return table


def _cplint(context: Context) -> Table:
    table = Table(
        "Beside cplint",
        "Measured as for LIFTCOVER. For LEMUR both sides read a copy of the file that asks for "
        f"{PLAYOUTS} playouts a tree, cplint's default. HIV's six targets are pooled. cplint at "
        "efd078e never frees the BDD managers of an EM run: the published figures are from a "
        "copy mended to free them.",
    )
    for system in ("slipcover", "lemur"):
        for split in CPLINT_SPLITS[: 1 if context.quick else None]:
            table.add({"learner": system} | _prolog_row(context, "RELEARN_CPLINT", system, split))
    return table


# Alchemy


def _alchemy_run(context: Context, name: str, *options: str | Path, result: Path) -> Outcome:
    home = installed("RELEARN_ALCHEMY")
    if home is None:
        return NOT_INSTALLED
    folder = home / "bin" if (home / "bin").is_dir() else home
    return run_peer(context, [folder / name, *options], result)


def _learn_weights(database: Path, program: Path, weighted: Path) -> None:
    import relearn

    with relearn.connect(database, threads=1) as db:
        learner = db.learner("mln-weights", program=program)
        weighted.write_text(learner.fit(db.task(learner=learner)).export("mln"), encoding="utf-8")


def _weights(context: Context, database: Path, weighted: Path) -> dict[str, str]:
    program, result = database.with_name("uw.mln"), context.scratch / "learned.mln"
    options = ("-g", "-i", program, "-t", database, "-o", result)
    peer = _alchemy_run(context, "learnwts", *options, result=result)
    return compared(peer, _ours(_learn_weights, database, program, weighted))


def _against(true: set[str], probabilities: Mapping[str, float]) -> Any:
    return measured([atom in true for atom in probabilities], list(probabilities.values()))


def _sample(program: Path, evidence: Path, query: str, true: set[str]) -> Any:
    import relearn

    found = relearn.infer(program, query=query, data=evidence, method="mcsat", samples=SAMPLES)
    return _against(true, found)


def _inference(context: Context, database: Path, program: Path, query: str) -> dict[str, str]:
    lines = database.read_text(encoding="utf-8").splitlines()
    true = {"".join(line.split()) for line in lines if line.startswith(f"{query}(")}
    evidence, result = context.scratch / "evidence.db", context.scratch / "marginals.txt"
    evidence.write_text("".join(f"{line}\n" for line in lines if not line.startswith(f"{query}(")))
    options = ("-ms", "-maxSteps", str(SAMPLES), "-i", program, "-e", evidence, "-q", query)
    peer = _alchemy_run(context, "infer", *options, "-r", result, result=result)
    if not (peer.failure or peer.stopped):
        pairs = (line.rsplit(maxsplit=1) for line in result.read_text().splitlines())
        peer = replace(peer, metrics=_against(true, {atom: float(p) for atom, p in pairs}))
    _ours(_sample, program, evidence, query, true)  # Compiles the sampler, once per installation.
    return compared(peer, _ours(_sample, program, evidence, query, true))


def _structure(context: Context, folder: Path) -> dict[str, str]:
    training, result = sorted(folder.glob("*.db"))[:-1], context.scratch / "learned.mln"
    options = ("-i", folder / "imdb.mln", "-t", ",".join(map(str, training)), "-o", result)
    peer = _alchemy_run(context, "learnstruct", *options, "-multipleDatabases", result=result)
    return compared(peer, _ours(_learn, folder, "gslp", [path.stem for path in training], None))


def _alchemy(context: Context) -> Table:
    table = Table(
        "Beside Alchemy",
        f"Timed as for LIFTCOVER. Both sides draw {SAMPLES:,} MC-SAT samples under the weights "
        "that relearn learned in the first row, so the areas measure the samplers and not "
        "generalisation; ours is already compiled. `learnstruct` is Kok and Domingos's search, "
        "and stands beside `gslp`: the same job by another algorithm. The published figures are "
        "from Alchemy 2 at c301bd7, compiled with `-O2 -DNDEBUG` and without lifted inference.",
    )
    data, weighted = context.data / "alchemy", context.scratch / "weighted.mln"
    area = data / "uwcse" / "ai.db"
    table.add({"work": "generative weights of uw.mln, ai"} | _weights(context, area, weighted))
    table.add(
        {"work": "MC-SAT for advisedBy, ai"} | _inference(context, area, weighted, "advisedBy")
    )
    if not context.quick:
        table.add({"work": "structure of IMDB, four folds"} | _structure(context, data / "imdb"))
    return table
