"""Seeded fuzzing: what is written reads back, and anything else is a result or a RelearnError."""

import os
import random
import re
import shutil
from contextlib import suppress

import pytest

from relearn.errors import RelearnError
from relearn.formats.aleph import read_aleph
from relearn.formats.boostsrl import read_boostsrl
from relearn.formats.cplint import read_cplint
from relearn.formats.prolog.reader import read_terms
from relearn.formats.prolog.terms import LIST, Struct, prolog_text
from relearn.logic.terms import Var
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec
from tests.formats.fact_files import loaded, read_facts, source_of

ROUNDS = int(os.environ.get("RELEARN_FUZZ_ROUNDS", "1"))

ATOMS = [
    "a",
    "bB_1",
    "",
    " ",
    "It's",
    'say "x"',
    "\\",
    "a,b",
    "a.\nb",
    "%",
    "/*",
    "é",
    "[]",
    "is",
    "-",
]
NUMBERS = [0, 7, -3, 2.5, -0.125, 1e-7, 1e22, 10**18, 10**25]
JUNK = [
    *"()[]{},.;:|!'\"`%#+-*/\\_=<>@^ \n\0",
    *(
        ":- ",
        "\\+ ",
        " is ",
        "->",
        "::",
        "/*",
        "//",
        "0'",
        "X",
        "_",
        "null",
        "1e308",
        "9" * 30,
        "-1",
    ),
    *(
        "[]",
        "[X|Y]",
        "f(X)",
        "neg(",
        "0",
        "1.5",
        "²",
        "member",
        "begin(model(x)).",
        "mode: ",
        "'$x'",
    ),
]


def random_term(rng, depth):
    if depth == 0 or rng.random() < 0.4:
        return rng.choice([*ATOMS, *NUMBERS, Var("X"), Var("_y")])
    name = rng.choice(["f", "neg", "g_1", "Big name", "-", ":-", "=", LIST])
    return Struct(name, tuple(random_term(rng, depth - 1) for _ in range(rng.randint(1, 3))))


def test_terms_read_back_by_both_paths():
    rng = random.Random(0)
    terms = [random_term(rng, 3) for _ in range(1500 * ROUNDS)]
    terms += [Struct(":", (Struct("f", (1,)), 0.5)), Struct("::", (1, Struct("f", ("a",))))]
    texts = [*map(prolog_text, terms[:-2]), "f(1) : 0.5", "1::f(a)"]
    # Brackets keep a sentence off the fast path.
    for layout in ("{} .\n", "{}.\n", "({}).\n"):
        read = [term for term, _ in read_terms("".join(map(layout.format, texts)), "f")]
        assert repr(read) == repr(terms)


def test_written_facts_read_back(tmp_path):
    rng = random.Random(1)
    for _ in range(10 * ROUNDS):
        columns = [
            rng.choice([ATOMS, NUMBERS[:3], [2.5, -0.125]]) for _ in range(rng.randint(1, 4))
        ]
        rows = {tuple(map(rng.choice, columns)) for _ in range(20)}
        text = "".join(f"{prolog_text(Struct('p', row))}.\n" for row in rows)
        assert read_facts(source_of(text, tmp_path), "p", len(columns)) == rows


def mutated(rng, text):
    """Damage a few tokens, most often among the declarations and rules at the top."""
    tokens = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        place = int(len(tokens) * rng.random() ** 2)
        words = [token for token in tokens[:400] if token[:1].isalnum()] or ["a"]
        if tokens[place][:1].isalnum() and rng.random() < 0.7:
            tokens[place] = rng.choice(words)
        else:
            tokens[place] = rng.choice(["", tokens[place]]) + rng.choice(["", *JUNK])
    return "".join(tokens)


@pytest.mark.parametrize(
    ("read", "sample"),
    [(read_cplint, "schools.pl"), (read_aleph, "trains/trains.b"), (read_boostsrl, "clinic")],
)
def test_damaged_files_give_a_task_or_a_message(fixtures, tmp_path, read, sample):
    rng = random.Random(ROUNDS)
    path = shutil.copytree(fixtures / "facts", tmp_path / "facts") / sample
    files = sorted(path.rglob("*.txt") if path.is_dir() else path.parent.glob(f"{path.stem}.*"))
    tasks = refusals = 0
    for _ in range(60 * ROUNDS):
        file = rng.choice([*files[:1] * 3, *files])
        original = file.read_text(encoding="utf-8")
        file.write_text(mutated(rng, original), encoding="utf-8")
        refusals += 1
        with suppress(RelearnError):
            source = read(path)
            refusals -= 1
            if tasks < 4 * ROUNDS**1.5:  # Loading costs far more than reading.
                tasks += 1
                fact_task(loaded(source), TaskSpec())
        file.write_text(original, encoding="utf-8")
    assert tasks and refusals


def odd_program(rng):
    """Well-formed sentences that make little sense together: mixed types, arities and encodings."""

    def term():
        return rng.choice(
            ["X", "X", "Y", "Y", "M", "_", "a", "1", "2.5", "[a,1]", "f(X)", "9" * 19]
        )

    def atom(argument, name=None):
        arguments = ",".join(argument() for _ in range(rng.choice([0, 1, 1, 2, 2, 2, 3])))
        return f"{name or rng.choice('pqr')}({arguments})".removesuffix("()")

    def value():
        return rng.choice(["a", "b", "1", "2", "0", "2.5", "'1'", "[a,b]", "4000000000000000000"])

    def marker():
        return rng.choice(["+t", "+t", "-u", "#u", "-#t", "a", "1"])

    def goal(depth=2):
        simple = [
            *(atom(term) for _ in range(6)),
            f"{term()} {rng.choice(['<', '=', '==', '>=', '=:='])} {term()}",
            f"{term()} is {term()} {rng.choice(['+', '*', '/', 'mod', '**'])} {term()}",
            f"member({term()},{term()})",
            f"number({term()})",
        ]
        if depth and rng.random() < 0.4:
            return rng.choice(["({},{})", "({};{})", "\\+ ({},{})", "({}->{};true)"]).format(
                goal(depth - 1), goal(depth - 1)
            )
        return rng.choice(simple)

    lines = [f"modeh(*,{atom(marker, 'p')})."]
    lines += [f"modeb(*,{atom(marker)})." for _ in range(rng.randint(0, 4))]
    lines += [f"{atom(value)}." for _ in range(rng.choice([5, 60]))]
    lines += [f"neg({atom(value)})." for _ in range(rng.randint(0, 3))]
    for _ in range(rng.randint(0, 3)):
        head = rng.choice(["{}", "{}", "neg({})", "{}:0.5"]).format(atom(term))
        lines.append(f"{head} :- {atom(term)}, {goal()}.")
    extras = [
        ":- set_lift(neg_ex,given).",
        "fold(f,[a,1]).",
        f"lookahead({atom(term)},[{goal(0)}]).",
    ]
    extras.append(f"begin(model(a)). {atom(value)}. {atom(term)} :- {goal()}. end(model(a)).")
    return "\n".join(lines + [line for line in extras if rng.random() < 0.4])


@pytest.mark.parametrize("seed", range(8 * ROUNDS))
def test_odd_programs_give_a_task_or_a_message(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("relearn.engine.rules.MAX_COUNTING_ROUNDS", 3)
    with suppress(RelearnError):
        task = fact_task(loaded(source_of(odd_program(random.Random(seed)), tmp_path)), TaskSpec())
        assert all(len(part.keys) == len(part.labels) for part in task.parts)
