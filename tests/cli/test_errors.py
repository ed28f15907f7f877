"""Bad input gives one message and exit status 2, and changes nothing."""

import signal
import subprocess
import sys

import pytest

from relearn.lpad.learners.liftcover import LiftCover
from tests.cli.running import QUICK, change, relearn

CLUB = "club.duckdb"
REFUSALS = [
    (("learn", "clb.duckdb", *QUICK), "Did you mean club.duckdb"),
    (("learn", "broken.pl", "--name", "n", "--store", "new.duckdb"), "broken.pl:2"),
    (("learn", CLUB, "--target", "person.qit", "--name", "m"), "Did you mean quit"),
    (("learn", CLUB, *QUICK, "--set", "beam_sise=3", "--name", "m"), "Did you mean beam_size"),
    (("learn", CLUB, *QUICK, "--set", "beam_size"), "KEY=VALUE"),
    (("learn", CLUB, *QUICK, "--learner", "liftcovr"), "Did you mean liftcover"),
    (("learn", CLUB, "--target", "person.person_id>999", "--name", "m"), "person.person_id"),
    (
        ("learn", "nobody.csv", "--target", "nobody.n>9", "--name", "n", "--store", "n.db"),
        "positive",
    ),
    (("learn", CLUB, *QUICK, "--test", "f1"), "no fold 'f1'"),
    (("learn", CLUB, *QUICK, "--name", " "), "name"),
    (("learn", CLUB, *QUICK, "--memory", "lots"), "4GB"),
    (("learn", CLUB, *QUICK, "--output", CLUB), "never overwritten"),
    (("learn", CLUB, *QUICK, "--name", "n", "--store", "nobody.csv"), "not a database"),
    (("cv", CLUB, *QUICK, "--folds", "1"), "2 or more"),
    (("cv", CLUB, *QUICK, "--folds", "97"), "there are 96"),
    (("cv", CLUB, *QUICK, "--forward"), "--time"),
    (("cv", CLUB, *QUICK, "--folds", "nobody.csv"), "no column fold"),
    (("evaluate", CLUB, "--model", "mm"), "Did you mean m?"),
    (("evaluate", CLUB, "--model", "absent.json"), "Cannot read absent.json"),
    (("evaluate", CLUB, "--model", "m", "--target", "person.plan"), "--target person.quit"),
    (("evaluate", CLUB, "--model", "m", "--set", "l1=0"), "no setting 'l1'"),
    (("predict", CLUB, "--model", "m", "--into", "NOTE"), "did not make"),
    (("predict", CLUB, "--model", "m", "--into", "relearn.rules"), "reserved"),
    (("predict", "nobody.csv", "--model", "m.json", "--output", "nobody.csv"), "never overwritten"),
    (("explain", CLUB, "1000", "--model", "m"), "1000"),
    (("export", "--model", "m"), "SOURCE"),
    (("export", "--model", "m.json", "--output", CLUB), "never overwritten"),
    (("report", CLUB, "--model", "m", "--output", CLUB), "never overwritten"),
    (("infer", "broken.pl", "--output", "broken.pl"), "never overwritten"),
    (("models", CLUB, "--drop", "other"), "no model 'other'"),
    (("models", "nobody.csv"), "--store"),
    (("demo", CLUB), "not a demo database"),
    (("demo", "nobody.csv"), "not a demo database"),
]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(club):
    (club.parent / "broken.pl").write_text("modeh(*,p(+a)).\nmodeb(*,q(+a).\n")
    (club.parent / "nobody.csv").write_text("id,n\n1,1\n2,2\n3,2\n")
    return club.parent


@pytest.mark.parametrize(("arguments", "expected"), REFUSALS, ids=[r[1] for r in REFUSALS])
def test_refusals(folder, arguments, expected):
    before = contents(folder)
    assert expected in relearn(*arguments).refusal
    assert contents(folder) == before


@pytest.fixture
def no_learning(monkeypatch):
    monkeypatch.setattr(LiftCover, "fit", lambda *_: pytest.fail("Learning began."))


def test_a_name_on_a_file_source_asks_for_a_store_before_learning(fixtures, no_learning):
    gym = fixtures / "gym", "--target", "member.cancelled", "--learner", "liftcover"
    assert "--store" in relearn("learn", *gym, "--name", "m").refusal


def test_a_read_only_database_is_refused_before_learning(club, no_learning):
    club.chmod(0o444)
    assert "read-only" in relearn("learn", club, *QUICK, "--name", "n").refusal
    assert relearn("evaluate", club, "--model", "m").status == 0


def test_a_locked_database_is_refused_before_learning(club, no_learning):
    hold = (
        f"import duckdb; c = duckdb.connect({CLUB!r}, read_only=True); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        ran = relearn("learn", club, *QUICK, "--name", "n")
        holder.communicate(b"\n")
    assert "locked" in ran.refusal


def test_a_store_of_a_later_release_is_refused(club):
    change(club, "UPDATE relearn.meta SET version = 99")
    assert "Upgrade" in relearn("models", club).refusal
    assert "version 99" in relearn("learn", club, *QUICK, "--name", "n").refusal
    assert relearn("learn", club, *QUICK, "--name", "n", "--store", "other.duckdb").status == 0


def test_an_unknown_option_is_a_usage_error():
    ran = relearn("learn", "x", "--taget", "y")
    assert ran.status == 2 and "--target" in ran.err and "Traceback" not in ran.err


@pytest.fixture
def interrupts(monkeypatch):
    """A list of how many times each coming fit gets Ctrl-C as it starts."""
    counts, fit = [], LiftCover._fit

    def interrupted(self, task):
        for _ in range(counts.pop(0)):
            signal.raise_signal(signal.SIGINT)
        return fit(self, task)

    monkeypatch.setattr(LiftCover, "_fit", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield counts
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_returns_the_best_so_far_and_a_second_aborts(club, interrupts):
    interrupts += [2, 1, 0, 1]
    before = club.read_bytes()
    assert relearn("learn", club, *QUICK, "--name", "m") == (1, "", "error: Interrupted.\n")
    assert club.read_bytes() == before
    assert "best model so far" in relearn("learn", club, *QUICK, "--json").json["warnings"][-1]
    # With workers, a slow machine would begin more folds before Ctrl-C.
    found = relearn("cv", club, *QUICK, "--json", "--threads", 1).json
    assert len(found["folds"]) == 2 and "2 of 5 folds" in found["warnings"][-1]


def test_a_time_limit_returns_a_model_and_quiet_says_nothing(club):
    ran = relearn("learn", club, *QUICK, "--time-limit", 0, "--json", "--quiet")
    assert "time limit" in ran.json["warnings"][-1] and ran.err == ""
