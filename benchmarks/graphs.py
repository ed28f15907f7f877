"""Rules for knowledge graphs, beside AnyBURL, and on a random graph."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Context, Table, isolated

_SMALL, _LARGE = ("kinship", "umls"), ("WN18RR", "FB15k-237")
_LIFTED = 1000
_MOST_PEER_SECONDS = 300


def _learned(folder: Path, max_rules: int | None) -> dict[str, Any]:
    import relearn

    with relearn.connect(folder, threads=1) as db:
        task = db.task()
        model = relearn.Boost(max_rules=max_rules).fit(task.in_folds(["train"]))
        test = model.evaluate(db.held_out(model, "test"))
    relations = {rule.clause.head.predicate for rule in model.rules if rule.clause}
    figures = {"MRR": test.filtered_mrr, "hits@1": test.hits_at_1, "hits@10": test.hits_at_10}
    return figures | {"rules a relation": len(model.rules) / max(len(relations), 1)}


def ours(folder: Path, max_rules: int | None = None) -> tuple[dict[str, Any], float]:
    """A row, and the wall time that it took."""
    run = isolated(_learned, folder, max_rules, timeout=7200)
    costs = {"CPU s": run.cpu_seconds, "peak MB": round(run.peak_mb)}
    return (run.value or {"MRR": run.failure}) | costs, run.seconds


def anyburl(jar: str, folder: Path, scratch: Path, seconds: int) -> dict[str, Any]:
    """Learn for so many seconds on one thread, and rank the best 100 with its own defaults."""
    rules, ranked = scratch / "rules", scratch / "ranked"
    files = {"TRAINING": "train", "VALID": "valid", "TEST": "test"}
    common = {f"PATH_{key}": folder / f"{name}.txt" for key, name in files.items()}
    stages = {
        "Learn": {"PATH_OUTPUT": rules, "SNAPSHOTS_AT": seconds},
        "Apply": {"PATH_RULES": f"{rules}-{seconds}", "PATH_OUTPUT": ranked, "TOP_K_OUTPUT": 100},
        "Eval": {"PATH_PREDICTIONS": ranked, "TOP_K": 100},
    }
    started, spent, printed = os.times(), 0.0, ""
    for stage, own in stages.items():
        spent = sum(os.times()[2:4]) - sum(started[2:4])  # Its last stage only counts the hits.
        settings = (common | own | {"WORKER_THREADS": 1}).items()
        (scratch / "settings").write_text("".join(f"{k} = {v}\n" for k, v in settings))
        command = [
            "java",
            "-XX:+UseSerialGC",
            "-cp",
            jar,
            f"de.unima.ki.anyburl.{stage}",
            "settings",
        ]
        printed = subprocess.run(command, cwd=scratch, capture_output=True, text=True).stdout
    first, _, tenth, mrr = map(float, re.findall(r"\d\.\d+", printed.strip().splitlines()[-1])[-4:])
    relations = {line.split("\t")[1] for line in common["PATH_TRAINING"].read_text().splitlines()}
    count = len(Path(f"{rules}-{seconds}").read_text().splitlines()) / len(relations)
    return {
        "MRR": mrr,
        "hits@1": first,
        "hits@10": tenth,
        "rules a relation": count,
        "CPU s": spent,
    }


def random_graph(folder: Path) -> Path:
    """200 entities and 5 relations. Chance ranks an answer among about 195, for an MRR of 0.030."""
    rows = np.unique(np.random.default_rng(0).integers((200, 5, 200), size=(6000, 3)), axis=0)
    lines = [f"e{a}\tr{r}\te{b}\n" for a, r, b in np.random.default_rng(0).permutation(rows)]
    folder.mkdir(exist_ok=True)
    (folder / "test.txt").write_text("".join(lines[:1000]))
    (folder / "train.txt").write_text("".join(lines[1000:]))
    return folder


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Knowledge graphs",
        "Filtered figures on `test`, after learning from `train`. CPU seconds are for reading, "
        "learning and ranking on one thread, with relearn's loops already compiled. AnyBURL 23-1 "
        "has its default settings, learns for twice as long as relearn took in all, up to "
        f"{_MOST_PEER_SECONDS} seconds, and is scored by its own evaluator. On the random graph, "
        "chance has an MRR of 0.030.",
    )
    jar = os.environ.get("RELEARN_ANYBURL") if shutil.which("java") else None
    ours(random_graph(context.scratch / "random"), 1)  # This compiles the loops.
    for name in _SMALL if context.quick else _SMALL + _LARGE:
        if not (folder := (context.data / "graphs" / name).absolute()).is_dir():
            continue
        row, seconds = ours(folder)
        table.add({"graph": name, "learner": "relearn"} | row)
        if name in _LARGE:
            table.add({"graph": name, "learner": f"max_rules={_LIFTED}"} | ours(folder, _LIFTED)[0])
        if name == "FB15k-237":
            blind = shutil.copytree(folder, context.scratch / name)
            (blind / "valid.txt").unlink()
            table.add({"graph": name, "learner": "without `valid`"} | ours(blind)[0])
        if jar:
            allowed = min(round(2 * seconds), _MOST_PEER_SECONDS)
            table.add(
                {"graph": name, "learner": "AnyBURL"}
                | anyburl(jar, folder, context.scratch, allowed)
            )
    table.add({"graph": "random", "learner": "relearn"} | ours(context.scratch / "random")[0])
    yield table
