"""A user's program never reads labels, whichever learner or command is given it."""

import pytest

from tests.cli.running import make_club, relearn

FACTS = """
output(friend/2). modeh(*,friend(+p,+p)). modeb(*,near(+p,+p)). modeb(*,pal(+p,+p)).
pal(X,Y) :- friend(Y,X).
begin(model(w)). friend(a,b). friend(b,a). near(a,c). end(model(w)).
"""
USES = {
    "pl": [("learn", "--learner", name, "--program") for name in ("emblem", "lift-weights")],
    "mln": [("learn", "--learner", "mln-weights", "--program")],
}


def refusals(source, program, *options):
    uses = [*USES[program.suffix[1:]], ("evaluate", "--model")]
    return [relearn(name, source, *options, *rest, program).refusal for name, *rest in uses]


@pytest.fixture
def facts(tmp_path):
    (tmp_path / "facts.pl").write_text(FACTS)
    return tmp_path / "facts.pl"


@pytest.mark.parametrize(
    ("name", "text", "options", "reason"),
    [
        ("p.pl", "friend(X,Y):0.5 :- pal(X,Y).", (), "p.pl:1: pal/2 is derived from the labels"),
        ("p.mln", "1 pal(x,y) => friend(x,y)", (), "p.mln:1: pal/2 is derived from the labels"),
        ("p.pl", "friend(X,Y):0.5 :- near(X,Y).", ("--exclude", "near"), "near/2 is left out"),
        ("p.mln", "1 near(x,y) => friend(x,y)", ("--exclude", "near"), "near/2 is left out"),
    ],
)
def test_on_facts(tmp_path, facts, name, text, options, reason):
    (tmp_path / name).write_text(text)
    for refusal in refusals(facts, tmp_path / name, "--target", "friend", *options):
        assert reason in refusal


@pytest.mark.parametrize(
    ("body", "reason"),
    [("person_quit(P,true)", "holds the labels"), ("person_plan(P,a)", "is left out")],
)
def test_on_tables(tmp_path, body, reason):
    (tmp_path / "p.pl").write_text(f"person_quit(P):0.5 :- {body}.")
    options = ("--target", "person.quit", "--exclude", "person.plan")
    for refusal in refusals(make_club(tmp_path / "club.duckdb"), tmp_path / "p.pl", *options):
        assert reason in refusal


def test_a_rule_in_the_program_derives_from_predictions_not_labels(tmp_path, facts):
    (tmp_path / "p.pl").write_text(
        "friend(X,Y):0.5 :- near(X,Y). friend(X,Y):0.8 :- pal(X,Y). pal(X,Y) :- friend(Y,X)."
    )
    rows = relearn("predict", facts, "--model", tmp_path / "p.pl", "--json").json["predictions"]
    found = {"".join(row["key"][1:]): row["probability"] for row in rows if row["probability"]}
    assert found == pytest.approx({"ac": 0.5, "ca": 0.4})
