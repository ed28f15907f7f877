"""Aleph on SWI-Prolog beside our `aleph`: the theories of its own examples, and the time.

RELEARN_ALEPH names the folder of the SWI-Prolog pack `aleph`, and `swipl` is on the PATH.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated
from benchmarks.peers import NOT_INSTALLED, Outcome, installed, quoted, run_peer

EXAMPLES = {
    "trains": "trains/train",
    "trains, with noise and long clauses": "features/train",
    "animals": "posonly/animals",
    "weather": "tree/weather",
}
_STRUCTURE = ("atm(+drug,-atomid,#element,#int,-charge)", "bond(+drug,-atomid,-atomid,#int)")
MOLECULES = {
    "muta": ("lumo(+drug,-energy)", "logp(+drug,-hydrophob)", *_STRUCTURE),
    "carc": ("ames(+drug)", "mutagenic(+drug)", "has_property(+drug,#test,#result)", *_STRUCTURE),
}
"""The body modes, besides a comparison each way for the `_NUMBERS`."""
_NUMBERS = ("energy", "hydrophob", "charge")
_COMPARISONS = """
gteq(X,Y) :- number(X), number(Y), !, X >= Y.
gteq(X,X) :- number(X).
lteq(X,Y) :- number(X), number(Y), !, X =< Y.
lteq(X,X) :- number(X).
"""
_SECONDS = 600


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Beside Aleph",
        "`induce` on the same `.b`, `.f` and `.n` files, with their settings and otherwise Aleph's "
        "defaults. The examples are Aleph's own. The last two have no negatives, so both sides get "
        "the closed world's, default settings and a constant class. The molecules have atoms, "
        "bonds and a few properties. Aleph's facts for single positives are not counted as rules. "
        "Times are CPU seconds of one run of a whole process, with start-up and loading.",
    )
    pack = installed("RELEARN_ALEPH")
    for name, stem in EXAMPLES.items() if pack else ():
        table.add({"data": name} | _both(context, pack, _example(context, pack, stem)))
    for name in () if context.quick else MOLECULES:
        table.add({"data": name} | _both(context, pack, _molecules(context, name)))
    yield table


def _example(context: Context, pack: Path, name: str) -> Path:
    import relearn

    original, stem = pack / "prolog" / "examples" / name, context.scratch / name.replace("/", "_")
    texts = {s: f.read_text() for s in "bfn" if (f := original.with_suffix(f".{s}")).exists()}
    if "n" not in texts:
        texts["b"] = re.sub(r":- *set\(.*", "", texts["b"]).replace("-class)", "#class)")
        with relearn.connect(original.with_suffix(".b")) as db:
            task = db.task()
        rows = zip(task.keys.to_pylist(), task.labels, strict=True)
        atoms = [
            (f"{task.target.text}({','.join(map(str, key.values()))}).\n", y) for key, y in rows
        ]
        texts |= {s: "".join(a for a, y in atoms if y == k) for s, k in (("f", 1), ("n", 0))}
    for suffix, text in texts.items():
        stem.with_suffix(f".{suffix}").write_text(text)
    return stem


def _molecules(context: Context, name: str) -> Path:
    """The examples are sorted, as relearn sorts them, so that both sides take the same seeds."""
    text, stem = (context.data / "cplint" / f"{name}.pl").read_text(), context.scratch / name
    modes, lines = (
        list(MOLECULES[name]),
        [":- modeh(1,active(+drug)).", _COMPARISONS],
    )
    for mode in modes:
        lines += re.findall(rf"^{mode.partition('(')[0]}\(d\d+\b.*\)\.", text, re.MULTILINE)
    numbers = [number for number in _NUMBERS if number in "".join(modes)]
    modes += [f"{test}(+{each},#{each})" for test in ("gteq", "lteq") for each in numbers]
    lines += [f":- modeb(*,{mode})." for mode in modes[: len(MOLECULES[name])]]
    lines += [f":- modeb(1,{mode})." for mode in modes[len(MOLECULES[name]) :]]
    names = dict.fromkeys(f"{mode.partition('(')[0]}/{mode.count(',') + 1}" for mode in modes)
    lines += [f":- determination(active/1,{each})." for each in names]
    stem.with_suffix(".b").write_text("\n".join(lines) + "\n")
    for suffix, opening in ((".f", ""), (".n", r"neg\(")):
        drugs = sorted(re.findall(rf"^{opening}active\((d\d+)\)", text, re.MULTILINE))
        stem.with_suffix(suffix).write_text("".join(f"active({drug}).\n" for drug in drugs))
    return stem


def _both(context: Context, pack: Path | None, stem: Path) -> dict[str, Any]:
    result = stem.with_suffix(".theory")
    peer = NOT_INSTALLED if pack is None else _aleph(context, pack, stem, result)
    text, covered, seconds = isolated(_learn, stem).value
    ours = _rules(text, context.scratch)
    row: dict[str, Any] = {"Aleph, CPU s": peer.time, "relearn, CPU s": seconds, "ratio": ""}
    if peer.seconds:
        row["ratio"] = f"{'over ' if peer.stopped else ''}{peer.seconds / seconds:.1f}"
    if result.exists() and not peer.stopped:
        theirs = _rules(result.read_text(), context.scratch)
        row |= {"Aleph's rules": len(theirs), "the same": len(ours & theirs)}
    return row | {"relearn's rules": len(ours), "positives that they cover": covered}


def _aleph(context: Context, pack: Path, stem: Path, result: Path) -> Outcome:
    goal = (
        f"consult({quoted(pack / 'prolog' / 'aleph_orig.pl')}), read_all({quoted(stem)}), "
        "set(verbosity,0), set(portray_examples,false), induce, "
        f"write_rules({quoted(result)}), halt(0)"
    )
    command = ["swipl", "-q", "-g", goal, "-t", "halt(1)"]
    return run_peer(context, command, result, _SECONDS)


def _learn(stem: Path) -> tuple[str, int, float]:
    import relearn

    with relearn.connect(stem.with_suffix(".b"), threads=1) as db:
        model = db.learn(learner=relearn.Aleph(published=True))
    return model.export("prolog"), model.training_confusion.true_positives, time.process_time()


def _rules(text: str, scratch: Path) -> set[Any]:
    """A theory's clauses with a variable in the head, whatever their order and their names."""
    from relearn.formats.lpad import read_clauses
    from relearn.logic.canonical import canonical_clause
    from relearn.logic.clauses import Clause

    text = re.sub(r"gteq\((\w+), ?([^)]+)\)", r"\1 >= \2", text)
    text = re.sub(r"lteq\((\w+), ?([^)]+)\)", r"\1 =< \2", text)
    (file := scratch / "theory.pl").write_text(text)
    clauses = [Clause(clause.heads[0], clause.body) for clause in read_clauses(file)]
    return {canonical_clause(clause) for clause in clauses if clause.head.variables}
