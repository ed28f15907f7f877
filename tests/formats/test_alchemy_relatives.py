"""pracmln's and Tuffy's files mean what they mean there."""

import itertools
import math

import pytest

from relearn.errors import RelearnError
from relearn.formats.alchemy.program import parse_program
from relearn.inference import infer


@pytest.mark.parametrize(
    ("written", "weight"),
    [
        ("log(0.9/0.1)", math.log(9)),
        ("-log(2) ", -math.log(2)),
        ("log(0.3) - log(0.7)", math.log(3 / 7)),
        ("logx(0)", -100),
        ("exp(1)", math.e),
    ],
)
def test_a_weight_may_be_arithmetic(written, weight):
    (statement,) = parse_program(f"P(t)\n{written} (P(x) v P(y))").statements
    assert statement.weight == pytest.approx(weight)


@pytest.mark.parametrize("line", ["log(0) P(x)", "log(open(1)) P(x)", "#fuzzy"])
def test_what_has_no_meaning_here_is_refused_with_its_line(line):
    with pytest.raises(RelearnError, match="program:2:"):
        parse_program(f"P(t)\n{line}")


def test_a_predicate_may_still_be_called_log():
    program = parse_program("log(t)\nP(t)\nlog(x) => P(x)")
    assert (program.statements[0].weight, program.is_pracmlns) == (None, False)


def test_pracmlns_formula_has_its_whole_weight(tmp_path):
    text = "t = {a, b}\np(t)\nq(t)\n0.7 (p(?x) <=> q(?y)) ^ (p(?x) v ?x =/= ?y)\nlog(3) q(a)\n"
    (tmp_path / "p.mln").write_text(text)
    weights = {}
    for p, q in itertools.product(itertools.product((0, 1), repeat=2), repeat=2):
        true = sum(p[x] == q[y] and bool(p[x] or x != y) for x in (0, 1) for y in (0, 1))
        weights[p, q] = math.exp(0.7 * true) * 3 ** q[0]
    wanted = [
        sum(w for (p, _), w in weights.items() if p[x]) / sum(weights.values()) for x in (0, 1)
    ]
    found = infer(tmp_path / "p.mln", ["p(?x)", "q"], method="exact")
    assert list(found.values())[:2] == pytest.approx(wanted)


def test_tuffys_star_closes_a_predicate_and_leaves_the_others_open(tmp_path):
    text = "t = {A}\n*F(t)\nS(t)\nC(t)\n1.5 S(x) => C(x)\n2 F(x), S(x) => !C(x)\n"
    (tmp_path / "p.mln").write_text(text)
    high = math.exp(1.5)
    assert infer(tmp_path / "p.mln", "C")["C(A)"] == pytest.approx(2 * high / (3 * high + 1))
    assert "declared closed" in infer(tmp_path / "p.mln", "F").warnings[0]
