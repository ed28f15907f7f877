import pytest

import relearn
from relearn.errors import RelearnError
from relearn.formats.popper import read_popper
from tests.formats.fact_files import examples, loaded, task_of

BIAS = """max_vars(4). % Trains.
head_pred(east,1).
body_pred(has_car,2).
constant(short,car).
body_pred(P,1) :- constant(P,_).
type(P,(T,)) :- constant(P,T).
type(east,(train,)).
type(has_car,(train,car)).
direction(has_car,(in,out)).
enable_pi.
:- clause(C), #count{V : var_type(C,V,train)} != 1."""


@pytest.fixture
def trains(tmp_path):
    cars = "".join(f"has_car(t{n},c{n}).\nhas_car(t{n},d{n}).\n" for n in range(12))
    short = "".join(f"short(c{n}).\n" for n in range(0, 12, 2))
    (tmp_path / "bk.pl").write_text(f":- discontiguous short/1.\n{cars}{short}")
    signs = ["pos", "neg"] * 6
    (tmp_path / "exs.pl").write_text("".join(f"{s}(east(t{n})).\n" for n, s in enumerate(signs)))
    (tmp_path / "bias.pl").write_text(BIAS)
    return tmp_path


def test_the_bias_becomes_modes_and_settings(trains):
    source = read_popper(trains)
    modes = {
        (m.predicate, *(a.marker + a.type for a in m.args)) for m in source.declarations.bias.bodies
    }
    assert modes == {("has_car", "+train", "-car"), ("short", "+car")}
    assert source.declarations.settings == {"max_variables": 4, "max_literals": 6}
    assert [warning.split("bias.pl:")[1][:14] for warning in source.warnings] == [
        "10: `enable_pi",
        "11: `:- clause",
    ]
    assert examples(task_of(loaded(source)), 0) == {(f"t{n}",) for n in range(1, 12, 2)}


@pytest.mark.filterwarnings("ignore::relearn.errors.RelearnWarning")
@pytest.mark.parametrize(
    "bias", [BIAS, "head_pred(east,1). body_pred(has_car,2). body_pred(short,1)."]
)
def test_the_rule_is_learned_with_types_or_without(trains, bias):
    (trains / "bias.pl").write_text(bias)
    with relearn.connect(trains / "exs.pl") as db:
        rule = db.learn(learner="liftcover").rules[0]
    assert [literal.predicate for literal in rule.clause.body] == ["has_car", "short"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("exs.pl", "pos(east(t1)).\neast(t2).", "exs.pl:2: east.t2. is no example"),
        ("exs.pl", "% None.", "has no examples"),
        ("bias.pl", "\nhead_pred(east,one).", "bias.pl:2: write a name and a number"),
        ("bias.pl", "\nbody_pred(a,1) body_pred(b,1).", "bias.pl:2: cannot read"),
        ("bias.pl", None, "There is no file .*bias.pl"),
    ],
)
def test_errors(trains, name, text, message):
    (trains / name).unlink()
    if text:
        (trains / name).write_text(text)
    with pytest.raises(RelearnError, match=message):
        relearn.connect(trains)
