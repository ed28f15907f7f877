import itertools

import numpy as np
import pytest

from relearn.engine.engine import Engine
from relearn.errors import RelearnError
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec
from relearn.task.targets.closed_world import combinations
from tests.formats.fact_files import catalog_of, examples, rows, task_of

TEXT = """
    output(likes/2).
    modeh(*,likes(+person,+person)). modeh(*,rank(+person,high)).
    modeb(*,likes(+person,-person)). modeb(*,tall(+person)). modeb(*,rank(+person,#level)).
    modeb(*,popular(+person)). modeb(*,giant(+person)).
    fold(a,[u]). fold(b,[v]).
    popular(M,P) :- likes(M,_,P).
    giant(M,P) :- tall(M,P).
    begin(model(u)). likes(a,b). neg(likes(b,a)). tall(c). rank(a,high). rank(b,low). secret(d).
    end(model(u)).
    begin(model(v)). likes(e,e). end(model(v)).
"""


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return catalog_of(TEXT, tmp_path_factory.mktemp("task"))


def names(task):
    return [predicate.name for predicate in task.evidence]


def test_the_closed_world_is_each_worlds_typed_product(catalog):
    task = task_of(catalog)
    keys = [("u", *pair) for pair in itertools.product("abc", repeat=2)] + [("v", "e", "e")]
    assert list(zip(*task.keys.to_pydict().values(), strict=True)) == keys
    assert examples(task, 1) == {("u", "a", "b"), ("v", "e", "e")}
    assert task.in_folds(["b"]).worlds == ("v",)


def test_unlisted_atoms_can_be_ignored(catalog):
    assert examples(task_of(catalog, unlisted="ignore"), 0) == {("u", "b", "a")}


@pytest.mark.parametrize(
    ("target", "options"), [("likes", {}), ("likes", {"unlisted": "ignore"}), ("rank", {})]
)
def test_the_universe_is_the_examples(catalog, target, options):
    task = task_of(catalog, target, **options)
    found = Engine(catalog).bindings(task.target.universe, task.target.head.args)
    assert rows(found.drop_columns("_count")) == rows(task.keys)


def test_evidence_holds_nothing_that_reveals_the_target(catalog):
    task = task_of(catalog)
    assert names(task) == ["giant", "rank", "tall"]
    assert {mode.predicate for mode in task.bias.bodies} == set(names(task))
    assert "derived from the target likes: popular/1" in task.warnings[-1]


def test_exclusion_reaches_derived_predicates(catalog):
    assert names(task_of(catalog, exclude=["tall"])) == ["rank"]


@pytest.mark.parametrize(
    ("target", "level", "who"), [("rank", "high", "a"), ("rank(_,low)", "low", "b")]
)
def test_a_constant_in_the_head(catalog, target, level, who):
    task = task_of(catalog, target)
    assert rows(task.keys) == {("u", person, level) for person in "abc"}
    assert examples(task, 1) == {("u", who, level)}
    assert [mode.args[1] for mode in task.bias.heads if mode.predicate == "rank"] == [level]


def test_several_targets(catalog):
    first, second = task_of(catalog, "Tall/1, rank(_,low)").parts
    assert (first.target.text, second.target.text) == ("tall", "rank(_,low)")
    assert "rank" in names(first) and "tall" in names(second)


def test_every_predicate_is_remembered_by_the_spec(catalog):
    task = task_of(catalog, every_predicate=True)
    again = fact_task(catalog, task.spec)
    expected = ["giant", "likes", "popular", "rank", "tall"]
    assert [[part.target.text for part in each.parts] for each in (task, again)] == [expected] * 2


def test_every_predicate_leaves_out_what_would_be_copied_into_too_many_worlds(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("relearn.task.facts.from_facts.MAX_COPIED_FACTS", 1)
    catalog = catalog_of(f"modeb(*,near(+person,-person)). near(a,b). near(b,c). {TEXT}", tmp_path)
    new = task_of(catalog, every_predicate=True)
    stored = fact_task(catalog, TaskSpec(options={"every_predicate": True}), every_predicate=True)
    has_it = [any(part.target.text == "near" for part in task.parts) for task in (new, stored)]
    assert has_it == [False, True] and any("near/2" in text for text in new.warnings)


def test_a_sample_of_combinations_may_be_smaller_than_the_limit():
    sizes = [np.array([10])] * 2
    found = (combinations(sizes, 1, seed=0, limit=limit, sample=5) for limit in (100, 99))
    assert [len(each.groups) for each in found] == [100, 5]


def test_a_task_files_modes_replace_the_sources(catalog):
    mode = {"predicate": "secret", "args": [["-", "person"]], "recall": None, "negated": False}
    assert names(task_of(catalog, modes=[mode])) == ["secret"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (TaskSpec("lieks"), r"no predicate lieks\. Did you mean likes\?"),
        (TaskSpec("likes/3"), r"Did you mean likes/2"),
        (TaskSpec("likes(a"), "Cannot read the target"),
        (TaskSpec(exclude=("tal",)), "Did you mean tall"),
        (TaskSpec(time="t"), "Leave out --time"),
        (TaskSpec(options={"unlisted": "maybe"}), "negative or ignore"),
    ],
)
def test_errors(catalog, spec, message):
    with pytest.raises(RelearnError, match=message):
        fact_task(catalog, spec)


def test_a_rule_that_cannot_run_matters_only_if_used(tmp_path):
    text = "modeh(*,p(+t)). modeb(*,q(+t)). modeb(*,r(-t)). p(a). q(b).\nr(X) :- q(X), !."
    catalog = catalog_of(text, tmp_path)
    with pytest.raises(RelearnError, match=r"data\.pl:2: .* cut .* --exclude r"):
        task_of(catalog)
    assert names(task_of(catalog, exclude=["r"])) == ["q"]


def test_types_kinds_and_modes_without_declarations(tmp_path):
    lines = [
        f"owns(p{k},c{k}). price(c{k},{k or 'null'}). paint(c{k},{'rg'[k % 2]})." for k in range(8)
    ]
    catalog = catalog_of("\n".join([*lines, "rich(p7)."]), tmp_path)
    with pytest.raises(RelearnError, match="names no target"):
        task_of(catalog)
    task = task_of(catalog, "rich")
    owns, paint, price = task.evidence
    assert len(task) == 8 and task.bias.derived
    assert owns.arguments[1].type == paint.arguments[0].type == price.arguments[0].type
    assert [p.arguments[1].kind for p in task.evidence] == ["identifier", "category", "number"]
    assert {"=<", ">="} < {mode.predicate for mode in task.bias.bodies}


def test_many_negatives_are_sampled_and_weighted(tmp_path, monkeypatch):
    monkeypatch.setitem(combinations.__kwdefaults__, "limit", 500)
    lines = [f"p({k},{k * 7 % 100})." for k in range(100)]
    catalog = catalog_of("\n".join(["modeh(*,p(+t,+t)).", *lines]), tmp_path)
    task, same, other = (task_of(catalog, seed=seed) for seed in (1, 1, 2))
    assert task.labels.sum() == task.weights[task.labels == 1].sum() == 100
    assert len(task) <= 600 and task.weights.sum() == pytest.approx(100**2)
    assert task.keys == same.keys != other.keys
    assert "9,900 negative examples" in task.warnings[0]


def test_combinations_skip_empty_groups_and_sample_huge_products():
    sizes = [np.array([2, 0, 1]), np.array([1, 5, 3])]
    groups, choices, total = combinations(sizes, 3, seed=0)
    expected = [(g, a, b) for g in range(3) for a in range(sizes[0][g]) for b in range(sizes[1][g])]
    assert (list(zip(groups, *choices, strict=True)), total) == (expected, 5)
    huge = combinations([np.array([10**6])] * 3, 1, seed=0, limit=1000)
    assert huge.total == 10**18 and abs(huge.choices[0].mean() - 500_000) < 50_000
    with pytest.raises(RelearnError, match="too many combinations"):
        combinations([np.array([10**6])] * 4, 1, seed=0)


def test_leaks_are_found_among_keys_of_mixed_types(tmp_path):
    lines = ["modeh(*,p(+t)). modeb(*,q(+t)). modeb(*,n(+t)). modeb(*,any(+t)). n(1). p(x). q(x)."]
    lines += [f"any({k})." + f" p({k}). q({k})." * (k % 2) for k in range(40)]
    task = fact_task(catalog_of("\n".join(lines), tmp_path), TaskSpec())
    assert [text.split()[0] for text in task.warnings if "leak" in text] == ["q/1"]
