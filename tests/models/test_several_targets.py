import duckdb
import pytest

from tests.cli.running import relearn

FACTS = """
output(rain/0). output(wet/1).
modeh(*,rain). modeh(*,wet(+spot)). modeb(*,rain). modeb(*,wet(-spot)). modeb(*,open(+spot)).
begin(model(1)). rain. wet(lawn). open(lawn). open(road). end(model(1)).
begin(model(2)). open(lawn). wet(shed). end(model(2)).
begin(model(3)). rain. wet(road). open(road). end(model(3)).
begin(model(4)). open(road). end(model(4)).
"""
PROGRAM = "rain:0.5 :- wet(_). wet(S):0.6 :- rain, open(S). wet(S):0.1."


@pytest.mark.parametrize("learner", ["emblem", "liftcover"])
def test_one_query_scores_every_target(tmp_path, learner):
    facts, program, database = (tmp_path / name for name in ("f.pl", "p.pl", "f.duckdb"))
    facts.write_text(FACTS)
    program.write_text(PROGRAM)
    assert relearn("load", facts, "--into", database).status == 0
    given = ("--program", program) if learner == "emblem" else ()
    assert relearn("learn", database, "--learner", learner, *given, "--name", "m").status == 0
    rows = relearn("predict", database, "--model", "m", "--json").json["predictions"]
    expected = {(row["predicate"], *row["key"]): row["probability"] for row in rows}
    query = relearn("export", database, "--model", "m", "--format", "sql").out
    with duckdb.connect(str(database)) as connection:
        found = {tuple(filter(None, key)): p for *key, p in connection.sql(query).fetchall()}
    assert found == pytest.approx(expected)
    assert len(set(expected.values())) > 1


def test_an_explanation_names_its_target_when_the_key_fits_several(fixtures):
    asked = ("--model", fixtures / "markov/weighted.mln", "--json")
    first = relearn("explain", fixtures / "markov/town", "Ada", *asked).json
    assert first["predicate"] == "Cycles"
    assert any("fits Cycles, Fit" in warning for warning in first["warnings"])
    named = relearn("explain", fixtures / "markov/town", "Fit", "Ada", *asked).json
    assert named["predicate"] == "Fit"
    assert not any("fits" in warning for warning in named["warnings"])
