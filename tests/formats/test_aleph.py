import pytest

from relearn.errors import RelearnError
from relearn.formats.aleph import read_aleph
from relearn.logic.modes import Mode, Placeholder
from tests.formats.fact_files import examples, facts, loaded, source_of, task_of


def triple(folder, **texts):
    for suffix, text in texts.items():
        (folder / f"t.{suffix}").write_text(text)
    return read_aleph(folder / "t.b")


@pytest.mark.parametrize("name", ["trains", "trains.b", "trains.n"])
def test_the_sample(fixtures, name):
    task = task_of(loaded(read_aleph(fixtures / "facts/trains" / name)))
    assert (len(task), task.labels.sum(), task.warnings) == (20, 13, ())
    assert task.catalog.declarations.settings == {"max_literals": 3}
    long = {(car,) for car, metres in facts(task.catalog, "metres", 2) if metres > 20}
    assert facts(task.catalog, "long", 1) == long


def test_without_negatives_the_world_is_closed(tmp_path):
    source = triple(tmp_path, b=":- mode(1,p(+t)), mode(*,q(+t)). q(a). q(b).", f="p(a). p(c).")
    task = task_of(loaded(source))
    assert (examples(task, 1), examples(task, 0)) == ({("a",), ("c",)}, {("b",)})


def test_background_facts_of_the_target_are_not_examples(tmp_path):
    task = task_of(loaded(triple(tmp_path, b=":- modeh(1,p(+t)). p(z).", f="p(a).", n="p(b).")))
    assert (examples(task, 1), examples(task, 0)) == ({("a",)}, {("b",)})


def test_lazy_comparisons_become_built_in(tmp_path):
    background = """
        :- modeb(1,gteq(+v,#v)), modeb(1,eq(+v,#v)), modeb(1,not(q(+t))).
        gteq(X,Y) :- not(var(X)), not(var(Y)), float(X), float(Y), X >= Y.
        gteq(X,X) :- not(var(X)), float(X).
        eq(X,X) :- not(var(X)), float(X).
    """
    pair = (Placeholder("+", "v"), Placeholder("#", "v"))
    assert triple(tmp_path, b=background, f="p(a).").declarations.bias.bodies == (
        Mode(">=", pair, 1),
        Mode("=", pair, 1),
        Mode("q", (Placeholder("+", "t"),), 1, negated=True),
    )


@pytest.mark.parametrize(
    "definition",
    [
        "gteq(X,Y) :- var(Y), !, X = Y. gteq(X,Y) :- number(X), number(Y), X >= Y.",
        "gteq(X,Y) :- number(X), number(Y), !, X >= Y. gteq(X,Y) :- var(Y), !, guess(X,Y).",
        "gteq([P,N],Y) :- !, cut(P,N,Y). gteq(X,Y) :- number(X), !, X >= Y. gteq(X,X).",
    ],
)
def test_lazy_comparisons_may_have_cuts(tmp_path, definition):
    source = triple(tmp_path, b=f":- modeb(1,gteq(+v,#v)). {definition}", f="p(a).")
    pair = (Placeholder("+", "v"), Placeholder("#", "v"))
    assert source.declarations.bias.bodies == (Mode(">=", pair, 1),)


def test_a_cut_that_guards_a_real_clause_is_still_refused(tmp_path):
    text = ":- modeb(1,odd(+v,#v)). q(1). odd(X,Y) :- number(X), !, X > Y. odd(X,Y) :- q(X), q(Y)."
    with pytest.raises(RelearnError, match="the cut"):
        task_of(loaded(triple(tmp_path, b=text, f="p(a).")))


def test_an_output_that_no_body_gives_is_a_class(tmp_path):
    modes = ":- modeh(1,p(+t,-kind,-u)), modeb(1,q(+t,-u))."
    (head,) = triple(tmp_path, b=modes, f="p(a,big,c).").declarations.bias.heads
    assert [argument.marker for argument in head.args] == ["+", "#", "-"]


def test_the_one_file_form(tmp_path):
    text = """:- aleph. :- modeh(1,p(+t)). :- begin_bg. q(a). :- end_bg.
        :- begin_in_pos. p(a). :- end_in_pos. :- begin_in_neg. p(b). :- end_in_neg."""
    task = task_of(loaded(source_of(text, tmp_path)))
    assert (examples(task, 1), examples(task, 0)) == ({("a",)}, {("b",)})


def test_errors(tmp_path):
    with pytest.raises(RelearnError, match=r"no file .*t\.f"):
        triple(tmp_path, b="q(a).")
    with pytest.raises(RelearnError, match=r"t\.f:2: p\(X\) is no example"):
        triple(tmp_path, f="p(a).\np(X).")


def test_an_empty_file_is_pointed_out(tmp_path):
    assert triple(tmp_path, b="", f="p(a).").warnings == (f"{tmp_path / 't.b'} is empty.",)


def test_the_usual_comparison_with_a_closing_cut_is_a_comparison(tmp_path):
    background = """
        :- modeh(1,p(+t)), modeb(1,size(+t,-v)), modeb(1,gteq(+v,#v)).
        gteq(X,Y) :- not(var(X)), not(var(Y)), float(X), float(Y), X >= Y, !.
        gteq(X,X) :- not(var(X)), float(X).
        size(a,2.5). size(b,1.5).
    """
    task = task_of(loaded(triple(tmp_path, b=background, f="p(a).", n="p(b).")))
    assert [mode.predicate for mode in task.bias.bodies] == ["size", ">="]


def test_a_determination_of_not_admits_the_negated_modes(tmp_path):
    background = """
        :- modeh(1,p(+t)), modeb(1,not(q(+t))), modeb(1,r(+t)).
        :- determination(p/1,not/1), determination(p/1,r/1).
        q(b). r(a). r(b).
    """
    task = task_of(loaded(triple(tmp_path, b=background, f="p(a).", n="p(b).")))
    modes = task.bias.bodies_for(("p", 1))
    assert [(mode.predicate, mode.negated) for mode in modes] == [("q", True), ("r", False)]
    assert not any("declared" in text or "determination" in text for text in task.warnings)
