"""What the benchmark areas share.

An area is a module of this package with `run(context) -> Iterator[Table]`.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Context:
    data: Path
    """The folder that holds `cplint/`, `alchemy/`, `boostsrl/` and `tables/`."""
    scratch: Path
    quick: bool
    """Take about a minute per area: fewer datasets, smaller sizes, no slow peers."""
    seeds: tuple[int, ...]


@dataclass
class Table:
    """`method` is a paragraph that says how the figures were got. Rows are dicts by column."""

    title: str
    method: str
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(self, row: Mapping[str, Any]) -> None:
        self.rows.append(dict(row))
        print(f"{self.title}: {' | '.join(map(cell, row.values()))}", file=sys.stderr, flush=True)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[cell(row.get(name)) for name in columns] for row in self.rows]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{grid}\n"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value).replace("|", "\\|")


def spread(values: Sequence[float | None]) -> str:
    """A figure's mean over seeds, with its standard deviation."""
    known = [value for value in values if value is not None]
    if not known:
        return ""
    deviation = f" ± {statistics.stdev(known):.3f}" if len(known) > 1 else ""
    return f"{statistics.fmean(known):.3f}{deviation}"


class Measured(NamedTuple):
    """`value` is None, and `failure` says why, when the call failed or ran out of time."""

    value: Any
    seconds: float
    cpu_seconds: float = 0.0
    peak_mb: float = 0.0
    failure: str = ""


def _measure(pipe: Any, function: Callable[..., Any], args: Any, kwargs: Any) -> None:
    warnings.simplefilter("ignore")
    started, cpu = time.perf_counter(), time.process_time()
    value, failure = None, ""
    try:
        value = function(*args, **kwargs)
    except Exception as error:
        traceback.print_exc()
        failure = f"failed: {type(error).__name__}"
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    pipe.send(Measured(value, seconds, cpu, _peak_mb(), failure))


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would carry the parent's peak across exec.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def isolated(
    function: Callable[..., Any], *args: Any, timeout: float = 1800, **kwargs: Any
) -> Measured:
    """Call a module-level function in a new process, so that caches are cold and memory its own."""
    spawning = multiprocessing.get_context("spawn")
    receiver, sender = spawning.Pipe(duplex=False)
    process = spawning.Process(target=_measure, args=(sender, function, args, kwargs))
    process.start()
    sender.close()
    try:
        if receiver.poll(timeout):
            measured: Measured = receiver.recv()
            process.join(10)
            return measured
        return Measured(None, timeout, failure=f"over {timeout:g} s")
    except EOFError:
        return Measured(None, 0.0, failure="crashed")
    finally:
        process.kill()
        process.join()


@dataclass(frozen=True)
class Experiment:
    """One cross-validation, as `relearn cv` would run it."""

    source: Path
    learner: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    target: str | None = None
    time: str | None = None
    exclude: tuple[str, ...] = ()
    folds: int | str | Path | None = None
    shuffle_labels: bool = False


def _cross_validate(experiment: Experiment, seed: int) -> dict[str, Any]:
    from dataclasses import replace

    import numpy as np

    import relearn

    with relearn.connect(experiment.source) as db:
        learner = db.learner(experiment.learner, **{**experiment.settings, "seed": seed})
        task = db.task(
            experiment.target, time=experiment.time, exclude=experiment.exclude, learner=learner
        )
        if experiment.shuffle_labels:
            task = replace(task, labels=np.random.default_rng(seed).permutation(task.labels))
        backend = task.catalog.backend
        before, cpu = backend.statement_seconds, _cpu_seconds()
        result = db.cross_validate(task, learner, folds=experiment.folds, seed=0).as_dict()
        return result | {
            "database_seconds": backend.statement_seconds - before,
            "cpu_seconds": _cpu_seconds() - cpu,
        }


def _cpu_seconds() -> float:
    """Of this process, and of the copies of it that have run folds."""
    return sum(os.times()[:4])


@dataclass(frozen=True)
class Validated:
    """`runs` holds the `cv --json` output for each seed."""

    runs: list[dict[str, Any]]
    peak_mb: float
    failure: str = ""

    def figure(self, name: str) -> str:
        """The mean over folds, with its spread over seeds."""
        return self.failure or spread([run["mean"][name] for run in self.runs])

    def predicate_mean(self, name: str) -> str:
        """As `figure`, but with several targets averaged rather than pooled."""
        means = [run["mean"].get("predicate_mean", run["mean"]) for run in self.runs]
        return self.failure or spread([mean[name] for mean in means])

    def _average(self, of: Callable[[dict[str, Any]], float]) -> float | None:
        return statistics.fmean(map(of, self.runs)) if self.runs else None

    @property
    def seconds_per_fold(self) -> float | None:
        return self._average(lambda run: run["seconds"] / len(run["folds"]))

    @property
    def cpu_per_fold(self) -> float | None:
        return self._average(lambda run: run["cpu_seconds"] / len(run["folds"]))

    @property
    def rules(self) -> float | None:
        return self._average(lambda run: statistics.fmean(f["rule_count"] for f in run["folds"]))

    def costs(self) -> dict[str, Any]:
        """The columns that every table of cross-validations ends with."""
        share = self._average(lambda run: run["database_seconds"] / run["seconds"])
        return {
            "rules": self.rules,
            "CPU s per fold": self.cpu_per_fold,
            "in database": None if share is None else f"{share:.0%}",
            "peak MB": round(self.peak_mb),
        }


def cross_validated(
    experiment: Experiment, seeds: Sequence[int], timeout: float = 1800
) -> Validated:
    """Each seed runs in its own process, on the same folds."""
    results = [isolated(_cross_validate, experiment, seed, timeout=timeout) for seed in seeds]
    return Validated(
        [result.value for result in results if result.value],
        max(result.peak_mb for result in results),
        next((result.failure for result in results if result.failure), ""),
    )
