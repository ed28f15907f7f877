import random

import pytest

from relearn.errors import RelearnError
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.reader import read_term, read_terms, read_terms_or_runs
from relearn.formats.prolog.terms import prolog_text


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("a :- b, c ; d -> e", "':-'(a,';'(','(b,c),'->'(d,e)))"),
        ("1 - 2 - 3 * 4", "'-'('-'(1,2),'*'(3,4))"),
        ("2 ^ 3 ^ 4", "'^'(2,'^'(3,4))"),
        ("X is 3-1", "is(X,'-'(3,1))"),
        ("f(-1, - 1, -(1), a- -1.5e3)", "f(-1,'-'(1),'-'(1),'-'(a,-1500.0))"),
        ("h:1/6 ; g:0.2", "';'(':'(h,'/'(1,6)),':'(g,0.2))"),
        (
            "0.3::a ; 1/2::b :- \\+ c, not d",
            "':-'(';'('::'(0.3,a),'::'('/'(1,2),b)),','('\\\\+'(c),not(d)))",
        ),
        ("modeb(*,p(+a,-#b, #c))", "modeb('*',p('+'(a),'-#'(b),'#'(c)))"),
        ("(+a) >= (#a)", "'>='('+'(a),'#'(a))"),
        ("d(= /2, - /1, table/3)", "d('/'('=',2),'/'('-',1),'/'(table,3))"),
        ("f(0'a, 0''', 0' , 0'\\n, 0xff, 0b101, 1_000)", "f(97,39,32,10,255,5,1000)"),
        ("f('it''s', 'a\\'b', \"x.y\", '\\x41\\', 'é')", "f('it\\'s','a\\'b','x.y','A','é')"),
        ("[a, b | [c]]", "[a,b,c]"),
        ("[H|T] = []", "'='([H|T],[])"),
        ("in([a:0.3 :- b, c])", "in([':-'(':'(a,0.3),b),c])"),
        ("f(a /* , b. */ , % c.\n d)", "f(a,d)"),
        ("f(Ünï, élan)", "f(Ünï,'élan')"),
    ],
)
def test_terms(text, canonical):
    assert prolog_text(read_term(text, "q")) == canonical


def test_each_anonymous_variable_is_its_own():
    assert len(set(read_term("f(_, _, __1, _A, _A)", "q").args)) == 4


def test_lines_are_where_sentences_start():
    text = "% one\n/* two\nthree */ a(1).\n\nb(X) :-\n  a(X).  c. d(2).\nend_of_file.\n)"
    assert [line for _, line in read_terms(text, "f")] == [3, 5, 6, 6]


def test_operator_declarations_are_syntax():
    _, (term, _) = read_terms(":- op(700, xfx, likes).\nann likes bob.", "f")
    assert prolog_text(term) == "likes(ann,bob)"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a(1).\nb(2)\nc(3).", "f.pl:3:1: syntax error: expected an operator or a full stop"),
        ("a(1,).", "f.pl:1:5: syntax error: expected a term"),
        ("a(1).\n  b('x).\n", "f.pl:2:5: syntax error: this quote is never closed"),
        ("a. /* b.", "f.pl:1:4: syntax error: this comment is never closed"),
        ("a.\nb(1)", "f.pl:2:1: syntax error: this clause never ends"),
        ("a(\0).", "unexpected character"),
        ("a = b = c.", "expected an operator"),
        ("a(1e999).", "too large"),
        (f"a({'9' * 5000}).", "too large"),
        ("a(" * 5000 + "b" + ")" * 5000 + ".", "nest over 100"),
        ("x(" + "+".join("1" * 5000) + ").", "nest over 100"),
        ("\\+ " * 5000 + "a.", "nest over 100"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_place(text, message):
    with pytest.raises(RelearnError) as error:
        list(read_terms(text, "f.pl"))
    assert message in str(error.value)


def test_long_bodies_and_lists_are_not_deep():
    items = ",".join(f"a{k}" for k in range(3000))
    assert len(read_term(f"h :- {items}", "q").args[1].args) == 3000
    assert len(read_term(f"[{items}]", "q").args) == 3000


def test_runs_of_facts_read_as_their_facts_do_one_by_one():
    odd = ["'a,b'", "X", "1e3", "[a,b]", "f(a)", "'%'", " b ", "a,b", "-2.5", "'(a'", "a+1", '"é"']
    runs = 0
    for seed in range(150):
        rng = random.Random(seed)
        shape, gap = rng.choice(["p({},{}).", "neg(p({},{}))."]), rng.choice(["\n", " ", "\n\n"])
        values = [rng.choice(odd if rng.random() < 0.1 else ["a", "7", "'B'"]) for _ in range(16)]
        text = gap + gap.join(map(shape.format, values[::2], values[1::2])) + "\nlast(a).\n"
        found, wanted = list(read_terms_or_runs(text, "f")), list(read_terms(text, "f"))
        groups = [each.terms() if isinstance(each, FactRun) else [each] for each, _ in found]
        assert [term for group in groups for term in group] == [term for term, _ in wanted]
        assert found[-1] == wanted[-1]
        runs += len(found) < len(wanted)
    assert runs > 50
