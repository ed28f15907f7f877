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
