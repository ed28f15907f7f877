import pytest

from relearn.errors import RelearnError
from relearn.formats.cplint import read_cplint
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.printing import body_text
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec
from tests.formats.fact_files import (
    catalog_of,
    examples,
    facts,
    loaded,
    read_facts,
    source_of,
    task_of,
)

DECLARATIONS = """
    :- set_lift(neg_ex,given).
    output(good/0). modeh(*,good). modeb(*,part(-id,#kind)).
    fold(one,[1]). fold(two,['B',3]).
"""


def test_both_encodings_give_the_same_tables(tmp_path):
    models = """
        begin(model(1)). good. part(a,bolt). part(a,bolt). end(model(1)).
        begin(model('B')). neg(good). part(a,nut). end(model('B')).
        begin(model(3)). neg(good). end(model(3)).
    """
    keys = "good(1). part(1,a,bolt). neg(good('B')). part('B',a,nut). neg(good(3))."
    first, second = (source_of(DECLARATIONS + text, tmp_path) for text in (models, keys))
    assert first == second
    assert read_facts(first, "part", 2) == {("1", "a", "bolt"), ("B", "a", "nut")}
    assert first.declarations.folds == {"one": ("1",), "two": ("B", "3")}


def test_the_sample(fixtures):
    source = read_cplint(fixtures / "facts/schools.pl")
    declared = source.declarations
    assert source.warnings == ()
    assert declared.folds["all"] == declared.worlds == ("north", "south", "east")
    assert declared.settings == {"bottom_worlds": 2, "max_variables": 4}
    assert (
        Mode(">=", (Placeholder("+", "years"), Placeholder("#", "years"))) in declared.bias.bodies
    )
    assert [(c.probabilities, c.fixed) for c in declared.program] == [((0.5,), False)]
    catalog = loaded(source)
    assert facts(catalog, "coaches", 2) < facts(catalog, "leads", 2)
    assert len(facts(catalog, "leads", 2)) == 15


def test_helpers_have_a_key_only_where_rules_pass_one(tmp_path):
    catalog = catalog_of(
        DECLARATIONS
        + """
        good(1). neg(good(3)). mass(1,a,5). mass(3,a,2). limit(3). input(heavy/1).
        over(M,X) :- mass(M,X,G), limit(L), G > L.
        heavy(M,X) :- over(M,X).
        part(1,X,first) :- mass(1,X,_).
        part(M,M,named) :- mass(M,_,2).
        input(rival/1).
        rival(M,X) :- mass(M,X,_), mass(_,X,_).
        """,
        tmp_path,
    )
    assert facts(catalog, "heavy", 1) == {("1", "a")}
    assert facts(catalog, "part", 2) == {("1", "a", "first"), ("3", "3", "named")}
    with pytest.raises(RelearnError, match=r"data.pl:12: .* reads across worlds"):
        catalog.vocabulary["rival", 1]


def test_examples_defined_by_rules(tmp_path):
    text = """
        :- set_sc(neg_ex,given).
        output(won/1). modeh(*,won(+team)). modeb(*,name(+team,#name)).
        result(m1,a,1). lost(result(m2,b,0)).
        won(M,T) :- result(M,T,1).
        neg(won(M,T)) :- lost(result(M,T,_)).
        :- begin_bg.
        name(a,"Ants").
        :- end_bg.
    """
    task = task_of(catalog_of(text, tmp_path))
    assert (examples(task, 1), examples(task, 0)) == ({("m1", "a")}, {("m2", "b")})
    assert facts(task.catalog, "name", 2) == {("a", "Ants")}


def test_programs_and_probabilistic_background(tmp_path):
    source = source_of(
        """
        output(p/0). modeb(*,leq(#n,+n)). p(w). n(w,1). input(n/1).
        leq(_,A,B) :- A =< B.
        bg([(coin:0.5), (lucky :- coin)]).
        :- begin_in.
        p:0.3 :- n(X), leq(2,X), lucky.
        :- end_in.
        """,
        tmp_path,
    )
    program = {c.heads[0].predicate: c for c in source.declarations.program}
    assert {name: clause.fixed for name, clause in program.items()} == {
        "coin": True,
        "lucky": True,
        "p": False,
    }
    assert body_text(program["p"].body) == "n(X), 2 =< X, lucky"


def test_a_test_that_is_more_than_a_comparison_ranges_over_its_types(tmp_path):
    text = """
        modeh(*,p(+id)). modeb(*,n(+id,-num)). modeb(*,near(+num,+num)). modeb(1,touch(+set,+set)).
        p(a). n(a,1). n(b,2). n(c,9). set([a,b]). set([b]). set([c]).
        near(A,B) :- A < B, B - A < 3.
        touch(S,T) :- S \\= T, member(X,S), member(X,T), !.
    """
    catalog = catalog_of(text, tmp_path)
    assert facts(catalog, "near", 2) == {(1, 2)}
    assert facts(catalog, "touch", 2) == {("[a,b]", "[b]"), ("[b]", "[a,b]")}


@pytest.mark.parametrize(
    ("fold", "worlds"),
    [
        ("findall(A,(between(1,2,N),atom_concat(m,N,A)),L)", ("m1", "m2")),
        ("fold(a,A), append(A,[m3],L)", ("m1", "m2", "m3")),
        ("findall(M,(p(M),M \\= m2),L)", ("m1", "m3")),
        ("fold(a,[_|L])", ("m2",)),
        (
            "findall(M,(numlist(1,3,R),member(N,R),N mod 2 =:= 1,atom_concat(m,N,M)),L)",
            ("m1", "m3"),
        ),
        ("shell('touch x'), L = []", None),
        ("fold(f,L)", None),
        ("L = [m1|L]", None),
        ("between(1,1000000000,_), 1 > 2", None),
    ],
)
def test_computed_folds(tmp_path, monkeypatch, fold, worlds):
    monkeypatch.setattr("relearn.formats.cplint.folds.MAX_STEPS", 20_000)
    text = f"output(p/0). p(m1). p(m2). p(m3). fold(a,[m1,m2]).\nfold(f,L) :- {fold}."
    source = source_of(text, tmp_path)
    assert source.declarations.folds.get("f") == worlds
    assert any("data.pl:2: this fold is left out" in w for w in source.warnings) == (not worlds)


@pytest.mark.parametrize(
    ("directives", "settings"),
    [
        ("set_lift(beamsize,7), set_lift(iter,-1), set_lift(verbosity,3)", {"beam_size": 7}),
        (
            "set_sc(specialization,mode), set_sc(max_rules,3)",
            {"refinement": "mode", "max_rules": 3},
        ),
        ("set_lift(gamma,2)", {"l1": 2, "l2": 0, "prior_a": 0, "prior_b": 0}),
        (
            "set_lift(regularization,bayesian), set_lift(ab,[1,5])",
            {"l1": 0, "l2": 0, "prior_a": 1, "prior_b": 5},
        ),
    ],
)
def test_settings(tmp_path, directives, settings):
    assert source_of(f":- {directives}.\np(a).", tmp_path).declarations.settings == settings


def test_directives_are_not_run_but_data_files_are_included(tmp_path):
    (tmp_path / "more.pl").write_text("p(b).\n:- [data].")
    text = f":- shell('touch {tmp_path}/ran'), assertz(p(c)).\n:- [more, absent].\np(a)."
    source = source_of(text, tmp_path)
    assert read_facts(source, "p", 1) == {("a",), ("b",)}
    assert not (tmp_path / "ran").exists()
    assert "data.pl:1: the directive" in source.warnings[0]
    assert "data.pl:2: there is no file 'absent'" in source.warnings[1]


def test_warnings(tmp_path):
    text = "output(p/0).\ninput(size/2).\nfold(a,[w,ghost]).\np(w). neg(p(w)). size(w,1)."
    text = "\n".join(source_of(text + " input(size/1).", tmp_path).warnings)
    assert "data.pl:2: size/2 is declared, but has no facts or rules. Did you mean size/1?" in text
    assert "data.pl:3: the folds name 1 worlds that have no facts, such as ghost" in text
    assert "listed as both true and false" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("begin(model(a)).\np.", "data.pl:1: this model block is never closed"),
        ("begin(model(a)).\nbegin(model(b)).", "data.pl:2: the block begun at .*data.pl:1"),
        ("p(a).\nend(model(a)).", "data.pl:2: no model block is open"),
        ("p(a).\noutput(p).", "data.pl:2: expected name/arity"),
        ("p(a).\nmodeb(some,p(+a)).", "data.pl:2: the recall some"),
        ("p(a).\n42.", "data.pl:2: 42 is no fact"),
        ("% nothing", "holds no facts"),
    ],
)
def test_errors(tmp_path, text, message):
    with pytest.raises(RelearnError, match=message):
        source_of(text, tmp_path)


def test_names_that_sql_would_confuse(tmp_path):
    text = "modeb(*,p(+world,+'World')). p(a,b). 'P'(c,d). p(e). 'x\"; --'('O''Brien'). worlds(1)."
    catalog = catalog_of(text, tmp_path)
    found = [facts(catalog, *s) for s in (("p", 2), ("P", 2), ("p", 1), ('x"; --', 1))]
    assert found == [{("a", "b")}, {("c", "d")}, {("e",)}, {("O'Brien",)}]


@pytest.mark.parametrize(
    ("name", "count", "positives", "leak"),
    [
        ("uwcselearn", 16_714, 113, None),
        ("bongard", 392, 128, None),
        ("bongardkeys", 392, 128, None),
        ("bupa", 345, 145, "Argument 2"),
        ("carc", 337, 182, None),
        ("coralearn", 63_262, 35_498, None),
        ("hiv", 6 * 364, 590, None),
        ("imdb", 14_618, 382, None),
        ("mondial", 220, 143, None),
        ("muta", 188, 125, None),
        ("nba", 30, 15, "plusMinus"),
        ("pyrimidine", 40, 20, "activity/1"),
        ("shopsample", 55_000, 23_886, None),
        ("triazine", 40, 20, "activity/1"),
    ],
)
@pytest.mark.slow
def test_public_files(shared, name, count, positives, leak):
    catalog = loaded(read_cplint(shared / f"data/cplint/{name}.pl"))
    task = fact_task(catalog, TaskSpec(), check_leaks=leak is not None)
    assert (len(task), sum(part.labels.sum() for part in task.parts)) == (count, positives)
    assert leak is None or any(leak in text and "leak" in text for text in task.warnings)
    if name == "uwcselearn":
        assert (task.in_folds(["theory"]).labels == 0).sum() == 2385


@pytest.mark.parametrize("false", ["neg(p(b))", "\\+ p(b)", "not(p(b))", "evidence(p(b),false)"])
def test_every_spelling_of_a_false_atom(tmp_path, false):
    text = f"output(p/1). begin(model(m)). p(a). evidence(p(c),true). {false}. end(model(m))."
    task = task_of(catalog_of(text, tmp_path))
    assert (examples(task, 1), examples(task, 0)) == ({("m", "a"), ("m", "c")}, {("m", "b")})


@pytest.mark.parametrize(
    ("facts", "weights"),
    [
        (["prob(0.75).", "prob(1/4).", "prob(0)."], [2.25, 0.75]),
        (["prob(3).", "prob(1).", "prob(2)."], [3, 1, 2]),
        (["prob(0.5).", "", ""], [1.5, 1, 1]),
    ],
)
def test_prob_weighs_a_model(tmp_path, facts, weights):
    models = [f"begin(model(m{n})). p. {fact} end(model(m{n}))." for n, fact in enumerate(facts)]
    catalog = catalog_of("\n".join(["output(p/0).", *models]), tmp_path)
    assert task_of(catalog).weights.tolist() == weights
    assert ("prob", 1) not in catalog.vocabulary


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (":- set_sc(logzero,-5).", ":2: relearn has nothing like these settings"),
        (":- set_sc(neg_ex,listed).", ":2: neg_ex cannot be listed"),
        (":- retract(p(a)).", ":2: the directive retract"),
        ("cap-form(a,b). cap-form(c,d).", ":2: Prolog reads cap-form(..) as the subtraction"),
        ("a = b. c = d.", ":2: '='(a,b) has the operator ="),
        ("s --> [a].", ":2: this is a grammar rule"),
        ("r(X) :- \\+ p(Y), q(X,Y). q(a,b).", ":2: the body was reordered"),
        ("cost(1+2). dear :- cost(X), X > 2.", "The facts hold terms such as"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, text, warning):
    (found,) = source_of(f"p(a).\n{text}", tmp_path).warnings
    assert warning in found


def test_assertions_and_list_predicates_give_facts(tmp_path):
    text = ":- assertz(ring(r,[a,b])). size(R,N) :- ring(R,L), length(L,N). cap-form(r)."
    catalog = catalog_of(text, tmp_path)
    assert (facts(catalog, "size", 2), facts(catalog, "cap-form", 1)) == ({("r", 2)}, {("r",)})


def test_integer_ids_get_the_types_that_names_get(tmp_path):
    def shape(spelling):
        lines = [f"age({spelling.format(n)},{20 + n % 9})." for n in range(40)]
        lines += [f"bad({spelling.format(n)})." for n in range(0, 40, 2)]
        pairs = [(n, (7 * n + k) % 40) for n in range(40) for k in (1, 2)]
        lines += [f"knows({spelling.format(a)},{spelling.format(b)})." for a, b in pairs]
        catalog = catalog_of("\n".join(lines), tmp_path)
        kinds = {p.name: [(a.type, a.kind) for a in p.arguments] for p in catalog.vocabulary}
        return kinds, task_of(catalog, "bad").labels.sum(), len(task_of(catalog, "bad"))

    assert shape("{}") == shape("m{}")
    assert shape("{}")[1:] == (20, 40)
