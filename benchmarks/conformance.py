"""python -m benchmarks.conformance [--problog CHECKOUT] [--cplint CHECKOUT] [--verbose]

Runs the queries of ProbLog's and cplint's own test suites, and counts those answered rightly,
refused with an error, and answered wrongly. It fails if any answer is wrong.
"""

from __future__ import annotations

import argparse
import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import relearn
from benchmarks.harness import Table
from relearn.errors import RelearnError
from relearn.formats.prolog.reader import read_term, read_terms
from relearn.formats.prolog.terms import PrologTerm, Struct, operands, parts, prolog_text
from relearn.logic.values import NUMBER
from relearn.textfile import read_text

_CPLINT_SUITES = ("test_pita.pl", "test_pitaind.pl", "test_mc.pl")
# For each of cplint's predicates that gives a probability: how many arguments come between the
# query, or the evidence if there is any, and that probability.
_SAMPLERS = ("sample", "rejection_sample", "mh_sample", "gibbs_sample", "lw_sample")
_GAPS = {"prob": 0, "prob_ind": 0, "map": 0} | {f"mc_{name}": 1 for name in _SAMPLERS}
_CPLINT_TOLERANCE = 0.09
"""cplint's own, since most of its expected values come from sampling."""
_PROBLOG_TOLERANCE = 1e-6


class Case(NamedTuple):
    """`check` says whether the answer is right, or raises our refusal."""

    name: str
    check: Callable[[], bool]
    expects_error: bool = False


def problog_cases(checkout: Path) -> Iterator[Case]:
    """One for each program of `test/` whose opening comment gives its expected outcome."""
    for path in sorted((checkout / "test").glob("*.pl")):
        found = re.search(r"Expected outcome:.*\n((?:%.*\S.*\n)+)", read_text(path), re.IGNORECASE)
        if found is None:
            continue
        lines = [line.strip("% \t") for line in found[1].splitlines()]
        if any(line.startswith("ERROR") for line in lines):
            yield Case(path.name, partial(_agrees_with_problog, path, None), expects_error=True)
        else:
            pairs = (re.fullmatch(rf"(.+?):?\s+({NUMBER})", line) for line in lines)
            expected = {pair[1]: float(pair[2]) for pair in takewhile(bool, pairs)}
            yield Case(path.name, partial(_agrees_with_problog, path, expected))


def _agrees_with_problog(path: Path, expected: dict[str, float] | None) -> bool:
    found = {_canonical(atom): p for atom, p in relearn.infer(path).items()}
    wanted = {_canonical(atom): p for atom, p in (expected or {}).items()}
    return expected is not None and all(
        abs(found.get(atom, 0) - wanted.get(atom, 0)) < _PROBLOG_TOLERANCE
        for atom in {*found, *wanted}
    )


def _canonical(atom: str) -> str:
    """One spelling, since we print a compound argument as a quoted name."""
    return re.sub(r"['\"\\ ]", "", prolog_text(read_term(atom, "an answer")))


def cplint_cases(checkout: Path, scratch: Path) -> Iterator[Case]:
    """One for each test that compares a query's probability with a number."""
    for suite in _CPLINT_SUITES:
        program = Path()
        for term, line in read_terms(read_text(checkout / "prolog/cplint_test" / suite), suite):
            match term:
                case Struct(":-", (Struct("ensure_loaded", (Struct("library", (file,)),)),)):
                    program = checkout / "prolog/examples" / f"{parts(file)[1][-1]}.pl"
                case Struct(":-", (Struct("test", _), Struct("run", (goals,)))):
                    call, *checks = operands(goals, ",")
                    if check := _cplint_check(program, call, checks, scratch):
                        yield Case(f"{suite}:{line} {program.name}", check)


def _cplint_check(
    program: Path, call: PrologTerm, checks: list[PrologTerm], scratch: Path
) -> Callable[[], bool] | None:
    name, arguments = parts(call)
    for result, expected, *tolerance in (a for n, a in map(parts, checks) if n == "close_to"):
        if name in _GAPS and result in arguments:
            query, *evidence = arguments[: arguments.index(result) - _GAPS[name]]
            ask = partial(_most_probable if name == "map" else _probability, program, scratch)
            limit = tolerance[0] if tolerance else _CPLINT_TOLERANCE
            return lambda: abs(ask(query, evidence) - expected) <= limit
    return None


def _probability(
    program: Path, scratch: Path, query: PrologTerm, evidence: list[PrologTerm]
) -> float:
    if len(operands(query, ",")) > 1:  # We take a conjunction as the body of a clause.
        extended = scratch / program.name
        extended.write_text(f"{read_text(program)}\nconjunction :- {prolog_text(query)}.\n")
        program, query = extended, "conjunction"
    observed = [prolog_text(literal) for each in evidence for literal in operands(each, ",")]
    return next(iter(relearn.infer(program, query=prolog_text(query), evidence=observed).values()))


def _most_probable(program: Path, _: Path, query: PrologTerm, __: list[PrologTerm]) -> float:
    atom = prolog_text(query)
    found = relearn.infer(program, query=atom, evidence=atom, map=True)
    return math.exp(found.details["log_probability"])


def outcome(case: Case) -> tuple[str, str]:
    """`right`, `refused` or `wrong`, and the refusal's message."""
    try:
        return ("right" if case.check() else "wrong"), ""
    except RelearnError as error:
        return ("right" if case.expects_error else "refused"), str(error)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.conformance")
    parser.add_argument("--problog", type=Path, help="a checkout of ML-KULeuven/problog")
    parser.add_argument("--cplint", type=Path, help="a checkout of friguzzi/cplint")
    parser.add_argument("--verbose", action="store_true", help="say why each case is refused")
    arguments = parser.parse_args()
    if not arguments.problog and not arguments.cplint:
        parser.error("name a checkout with --problog or --cplint")
    table = Table("The peers' own test suites", "A program that must fail is right if refused.")
    with tempfile.TemporaryDirectory() as scratch:
        suites = {
            "ProbLog": arguments.problog and problog_cases(arguments.problog),
            "cplint": arguments.cplint and cplint_cases(arguments.cplint, Path(scratch)),
        }
        for suite, cases in suites.items():
            counts = Counter(right=0, refused=0, wrong=0)
            for case in cases or ():
                verdict, message = outcome(case)
                counts[verdict] += 1
                if verdict == "wrong" or (verdict == "refused" and arguments.verbose):
                    print(verdict, case.name, message)
            if cases:
                table.add({"suite": suite, "cases": counts.total(), **counts})
    print(table.markdown())
    raise SystemExit(any(row["wrong"] for row in table.rows))


if __name__ == "__main__":
    main()
