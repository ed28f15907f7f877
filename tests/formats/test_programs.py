import pytest

from tests.cli.running import relearn


@pytest.mark.parametrize(
    ("learner", "program", "remedy"),
    [
        ("emblem", "markov/cycling.mln", "mln-weights"),
        ("lift-weights", "markov/cycling.mln", "mln-weights"),
        ("mln-weights", "lpad/epidemic.pl", "emblem"),
    ],
)
def test_a_program_in_the_other_language_names_its_learner(fixtures, learner, program, remedy):
    options = ("--target", "Cycles", "--learner", learner, "--program", fixtures / program)
    assert (
        f"Use --learner {remedy}." in relearn("learn", fixtures / "markov/town", *options).refusal
    )


def test_problogs_interpretations_are_refused_with_a_form_that_works(tmp_path):
    data, program = tmp_path / "seen.pl", tmp_path / "p.pl"
    program.write_text("t(_)::fire. 0.5::alarm :- fire.")
    options = ("--learner", "emblem", "--program", program, "--target", "alarm", "--json")
    data.write_text("evidence(alarm,true).\n-----\nevidence(alarm,false).\n")
    assert "begin(model(N))" in relearn("learn", data, *options).refusal
    atoms = ["alarm", "neg(alarm)", "neg(alarm)", "neg(alarm)"]
    data.write_text(
        "".join(f"begin(model({n})). {a}. end(model({n})).\n" for n, a in enumerate(atoms))
    )
    weights = [rule["weight"] for rule in relearn("learn", data, *options).json["rules"]]
    assert weights == pytest.approx([0.5, 0.5], abs=1e-4)
