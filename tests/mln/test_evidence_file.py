import pytest

from tests.cli.running import relearn


def true_atoms(text):
    lines = (line.split("//")[0].replace(" ", "") for line in text.splitlines())
    return {line for line in lines if line and line[0] not in "!?"}


def test_an_exported_world_holds_the_atoms_that_were_read(fixtures, tmp_path):
    town, program = fixtures / "markov" / "town", fixtures / "markov" / "cycling.mln"
    saved = tmp_path / "m.json"
    relearn("learn", town, "--learner", "mln-weights", "--program", program, "--output", saved)
    arguments = "export", town, "--model", saved, "--format", "db"
    written = relearn(*arguments, "--test", "east").out
    assert true_atoms(written) == true_atoms((town / "east.db").read_text())
    assert "one world" in relearn(*arguments).err


def test_tables_exported_as_mln_and_db_score_the_same(fixtures, tmp_path, monkeypatch):
    import relearn as library

    monkeypatch.chdir(tmp_path)
    with library.connect(fixtures / "gym") as db:
        model = db.learn("member.cancelled", library.DSLP(max_literals=2))
        model.save("m.json")
        expected = model.evaluate(db).auc_roc
    (tmp_path / "out").mkdir()
    for kind in ("mln", "db"):
        relearn(
            "export",
            fixtures / "gym",
            "--model",
            "m.json",
            "--format",
            kind,
            "--output",
            f"out/m.{kind}",
        )
    with library.connect("out") as db:
        reread = db.load_program("out/m.mln", model.frame.target.head.predicate)
        assert (reread.evaluate(db).examples, len(reread.predict(db))) == (480, 500)
        assert reread.evaluate(db).auc_roc == pytest.approx(expected, abs=1e-9)
