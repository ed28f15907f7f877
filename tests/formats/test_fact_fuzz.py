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
from relearn.task.from_facts import fact_task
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
