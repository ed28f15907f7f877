"""LPAD inference against ProbLog, and EMBLEM against ProbLog's `lfi`."""

from __future__ import annotations

import importlib
import importlib.util
import os
import random
import resource
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Measured, Table, isolated

PATHS = "path(X,Y) :- edge(X,Y).\npath(X,Y) :- edge(X,Z), path(Z,Y).\n"
ALARM = """{}::tense :- rain.
{}::tense :- wind.
{}::alarm :- tense.
{}::alarm :- visitor.
"""
ALARM_TRUTH = (0.6, 0.3, 0.8, 0.4)


def _customers(facts: int) -> str:
    """A risk for each customer, from uncertain orders and shared uncertain products."""
    rng, people, products = random.Random(0), facts // 10, facts // 10
    lines = [f"{rng.randint(1, 30) / 100}::faulty(p{p})." for p in range(products)]
    for person in range(people):
        bought = rng.sample(range(products), 9)
        lines += [f"{rng.randint(50, 99) / 100}::bought(c{person},p{p})." for p in bought]
    lines += ["0.4::complains(C) :- bought(C,P), faulty(P).", "query(complains(C))."]
    return "\n".join(lines) + "\n"


def _machines(facts: int) -> str:
    """Every fact matters: a machine stops if a part of its own wears under load."""
    rng = random.Random(0)
    lines = [
        f"{rng.randint(1, 60) / 100}::{name}(m{part // 50},p{part})."
        for part in range(facts // 2)
        for name in ("worn", "loaded")
    ]
    return "\n".join([*lines, "0.2::stops(M) :- worn(M,P), loaded(M,P).", "query(stops(M)).\n"])


def _network(facts: int) -> str:
    """One path query near the end of a long acyclic network, so most facts are irrelevant."""
    rng, nodes = random.Random(0), facts // 2
    edges = [(n, n + step) for n in range(nodes) for step in rng.sample(range(1, 5), 2)]
    lines = [f"{rng.randint(50, 99) / 100}::edge({a},{b}).\n" for a, b in edges]
    return "".join(lines) + PATHS + f"query(path({nodes - 40},{nodes - 1})).\n"


def _timed(work: Callable[[], Any], *modules: str) -> tuple[Any, float]:
    """The result and its processor seconds, child processes included and imports left out."""
    for module in modules:
        importlib.import_module(module)
    started = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - started


def _our_inference(path: Path) -> tuple[dict[str, float], float]:
    from relearn.inference import infer

    return _timed(lambda: dict(infer(path, method="exact")), "relearn.lpad.queries", "dd")


def _problog_inference(path: Path, patience: int) -> tuple[dict[str, float], float]:
    from problog import get_evaluatable
    from problog.program import PrologFile

    # ProbLog's compiler is a process of its own, which would outlive this one's timeout.
    resource.setrlimit(resource.RLIMIT_CPU, (patience, patience))
    found, seconds = _timed(lambda: get_evaluatable().create_from(PrologFile(str(path))).evaluate())
    return {str(atom): probability for atom, probability in found.items()}, seconds


def _alarm_examples(size: int) -> list[dict[str, bool]]:
    rng, examples = random.Random(0), []
    for _ in range(size):
        seen = {name: rng.random() < 0.5 for name in ("rain", "wind", "visitor")}
        fires = [rng.random() < probability for probability in ALARM_TRUTH]
        tense = (seen["rain"] and fires[0]) or (seen["wind"] and fires[1])
        examples.append(seen | {"alarm": (tense and fires[2]) or (seen["visitor"] and fires[3])})
    return examples


def _people(size: int) -> list[tuple[list[str], str, bool]]:
    """The same program about people, with any number of each cause: facts, atom and label."""
    rng, people = random.Random(0), []
    for person in range(size):
        counts = [rng.randrange(3) for _ in range(3)]
        kinds = zip(("rain", "wind", "visitor"), counts, strict=True)
        facts = [f"{name}(p{person},{k})." for name, count in kinds for k in range(count)]
        rain, wind, visitor = (
            any(rng.random() < ALARM_TRUTH[which] for _ in range(count))
            for which, count in zip((0, 1, 3), counts, strict=True)
        )
        label = ((rain or wind) and rng.random() < ALARM_TRUTH[2]) or visitor
        people.append((facts, f"alarm(p{person})", label))
    return people


def _learning_files(folder: Path, relational: bool, size: int) -> dict[str, Path]:
    program = ALARM.format(*["t(0.5)"] * 4)
    source = [":- set_sc(neg_ex,given).", f"output(alarm/{int(relational)})."]
    if relational:
        program = program.replace("tense", "tense(P)").replace("alarm", "alarm(P)")
        for name in ("rain", "wind", "visitor"):
            program = program.replace(name, f"{name}(P,_)")
        people = _people(size)
        facts = [fact for own, _, _ in people for fact in own]
        source += facts + [f"{atom}." if label else f"neg({atom})." for _, atom, label in people]
        examples = [{atom: label} for _, atom, label in people]
    else:
        facts, examples = ["0.5::rain. 0.5::wind. 0.5::visitor."], _alarm_examples(size)
        for number, example in enumerate(examples):
            true = [f"{name}." for name, held in example.items() if held]
            true += [] if example["alarm"] else ["neg(alarm)."]
            source += [f"begin(model(m{number})).", *true, f"end(model(m{number}))."]
    blocks = ("".join(f"evidence({a},{str(v).lower()}).\n" for a, v in e.items()) for e in examples)
    texts = {"program": program, "source": "\n".join(source) + "\n"}
    texts |= {"model": program + "\n".join(facts) + "\n", "evidence": "-----\n".join(blocks)}
    paths = {name: folder / f"emblem_{name}.pl" for name in texts}
    for name, text in texts.items():
        paths[name].write_text(text)
    return paths


def _our_learning(files: dict[str, Path]) -> tuple[dict[int, float], float]:
    import relearn

    def learn() -> dict[int, float]:
        with relearn.connect(files["source"]) as database:
            model = relearn.Emblem(program=files["program"], restarts=1).fit(database.task())
        return dict(enumerate(rule.weight for rule in model.rules))

    modules = ("database", "learners.emblem", "formats.cplint.reader")
    return _timed(learn, "dd", "pandas", *(f"relearn.{module}" for module in modules))


def _problog_learning(files: dict[str, Path]) -> tuple[dict[int, float], float]:
    from problog.learning import lfi
    from problog.program import PrologFile

    def learn() -> dict[int, float]:
        examples = list(lfi.read_examples(str(files["evidence"])))
        weights = lfi.run_lfi(PrologFile(str(files["model"])), examples, min_improv=1e-6)[1]
        return dict(enumerate(weights))

    return _timed(learn)


def _compared(ours: Measured, theirs: Measured | None) -> dict[str, Any]:
    row = {"relearn s": ours.failure or ours.value[1], "peak MB": round(ours.peak_mb)}
    if theirs is None or theirs.failure or ours.failure:
        return row | {"ProbLog s": theirs and (theirs.failure or theirs.value[1])}
    (found, seconds), (expected, their_seconds) = ours.value, theirs.value
    gap = max(abs(found.get(key, 0) - expected.get(key, 0)) for key in {*found, *expected})
    ratio = their_seconds / max(seconds, 0.01)
    return row | {"ProbLog s": their_seconds, "times faster": ratio, "largest difference": gap}


def run(context: Context) -> Iterator[Table]:
    has_peer, patience = importlib.util.find_spec("problog") is not None, 60
    timing = (
        "Processor seconds from reading the files to the answers, without imports. ProbLog runs "
        "with its default compiler."
    )
    table = Table("LPAD inference", f"Synthetic programs of probabilistic facts. {timing}")
    facts = 10_000
    for make in (_network, _machines) if context.quick else (_network, _machines, _customers):
        path = context.scratch / "inference.pl"
        path.write_text(make(facts))
        theirs = (
            isolated(_problog_inference, path, patience, timeout=patience) if has_peer else None
        )
        figures = _compared(isolated(_our_inference, path), theirs)
        table.add({"program": make.__name__.strip("_"), "facts": facts} | figures)
    yield table

    table = Table(
        "EMBLEM and lfi",
        f"Four probabilities with one hidden predicate, from the same start. {timing} `lfi` stops "
        "at a gain of 1e-6, and merges equal examples as EMBLEM does.",
    )
    for relational, size in ((False, 100 if context.quick else 1000), (True, 100)):
        files = _learning_files(context.scratch, relational, size)
        theirs = isolated(_problog_learning, files, timeout=patience) if has_peer else None
        figures = _compared(isolated(_our_learning, files), theirs)
        table.add(
            {"data": "relational" if relational else "propositional", "examples": size} | figures
        )
    yield table
