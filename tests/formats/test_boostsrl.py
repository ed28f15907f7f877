import pytest

from relearn import connect
from relearn.errors import RelearnError
from relearn.formats.boostsrl import read_boostsrl
from relearn.logic.modes import Placeholder
from tests.cli.running import relearn
from tests.formats.fact_files import examples, facts, loaded, read_facts, task_of

EXAMPLES = {"train/train_pos.txt": "p(a).", "train/train_neg.txt": "p(b)."}


def folder_of(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return read_boostsrl(root)


def test_the_sample(fixtures):
    task = task_of(loaded(read_boostsrl(fixtures / "facts/clinic")))
    assert [len(rows) for rows in task.splits["test"]] == [24, 12]
    assert (task.labels.sum(), task.warnings) == (21, ())
    assert [p.name for p in task.evidence] == ["coughs", "housemate", "job"]
    coughs = facts(task.catalog, "coughs", 1)
    exposed = {(w, x) for w, x, y in facts(task.catalog, "housemate", 2) if (w, y) in coughs}
    assert exposed == examples(task, 1)


def test_folds_are_fixed_splits_of_separate_worlds(tmp_path):
    files = {"background.txt": "p(+t).\nq(+t)."}
    for fold in ("fold10", "fold2"):
        for side in ("train", "test"):
            files[f"{fold}/{side}/{side}_pos.txt"] = "p(a)."
            files[f"{fold}/{side}/{side}_facts.txt"] = f"q({side})."
    source = folder_of(tmp_path, files)
    assert list(source.declarations.splits.items()) == [
        (fold, ((f"{fold}/train",), (f"{fold}/test",))) for fold in ("fold2", "fold10")
    ]
    assert ("fold2/test", "train") not in read_facts(source, "q", 1)
    assert read_boostsrl(tmp_path / "fold2").declarations.bias == source.declarations.bias


def test_markers(tmp_path):
    modes = "mode: q(+T, `t, ^u, #v, @Red, @3) maxPerInputVars=1.\nmode: r(&t).\nbridger: q/6."
    q, *rs = folder_of(tmp_path, EXAMPLES | {"train/train_bk.txt": modes}).declarations.bias.bodies
    assert q.args == (*map(Placeholder, "+--#", "ttuv"), "Red", 3)
    assert [mode.args[0].marker for mode in rs] == ["-", "#"]


def test_untidy_facts_equal_tidy_ones(tmp_path):
    tidy = 'q(Ann,"http://x. y",1.5).\nq(b-1,"50%",2).\n'
    untidy = "// a\n q( Ann ,\n\"http://x. y\", 1.5) . /* q(z,z,z). */Q(b-1,'50%',2).% end"
    for text in (tidy, untidy):
        source = folder_of(tmp_path, EXAMPLES | {"train/train_facts.txt": text})
        expected = {("train", "Ann", "http://x. y", 1.5), ("train", "b-1", "50%", 2)}
        assert read_facts(source, "q", 3) == expected


def test_mixed_example_files(tmp_path):
    files = {"background.txt": "p(+t).\nq(+t).", "train/train_facts.txt": "q(a).\nq(b)."}
    files |= {"train/train_pos.txt": "p(a).\nr(b).", "train/train_neg.txt": "p(b).\nr(a)."}
    catalog = loaded(folder_of(tmp_path, files))
    assert task_of(catalog).target.text == "p"
    other = task_of(catalog, "r")
    assert examples(other, 1) == {("train", "b")}
    assert [p.name for p in other.evidence] == ["q"]  # Never a test folder's labels of p.


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("train/train_facts.txt", "q(a).\nq(b)\nq(c).", "train_facts.txt:2: syntax error"),
        ("train/train_facts.txt", "q(a).\nq(b)", "train_facts.txt:2: this statement never ends"),
        ("train/train_bk.txt", "\nmode: q(t).", "train_bk.txt:2: .* needs a marker"),
        ("train/train_bk.txt", 'import: "../none.txt".', "train_bk.txt:1: there is no file"),
        ("train/train_bk.txt", "\nq(X) :- r(X.", "train_bk.txt:2: syntax error"),
        ("train/train_pos.txt", "regressionExample(p(a),1.5).", "Some examples of p have a number"),
    ],
)
def test_errors(tmp_path, name, text, message):
    with pytest.raises(RelearnError, match=message):
        folder_of(tmp_path, EXAMPLES | {name: text})


@pytest.mark.parametrize(
    ("name", "count", "positives"), [("toy_cancer", 11, 7), ("uwcse/fold1", 54_842, 113)]
)
def test_public_folders(shared, name, count, positives):
    task = task_of(loaded(read_boostsrl(shared / "data/boostsrl" / name)))
    assert (len(task), task.labels.sum()) == (count, positives)


def test_a_fold_is_not_trained_on_the_other_folds_copies_of_its_test_data(tmp_path):
    files = {"background.txt": "p(+t).\nq(+t)."}
    for fold, halves in (("fold1", ("ab", "c")), ("fold2", ("c", "ab"))):
        for side, names in zip(("train", "test"), halves, strict=True):
            for role, line in (("pos", "p({}).\n"), ("neg", "p(not_{}).\n"), ("facts", "q({}).\n")):
                files[f"{fold}/{side}/{side}_{role}.txt"] = "".join(map(line.format, names))
    folder_of(tmp_path, files)

    def learned(*options):
        found = relearn("learn", tmp_path, "--learner", "liftcover", "--json", *options).json
        is_warned = any("repeat the same data" in warning for warning in found["warnings"])
        return found["train"]["examples"], (found["test"] or {}).get("examples"), is_warned

    assert learned("--test", "fold1/test") == learned("--test", "fold1") == (4, 2, False)
    assert learned("--train", "fold2") == (2, None, False)
    assert learned() == (12, None, True)


def test_copies_of_an_example_in_other_folds_are_no_leak(tmp_path):
    files = {"background.txt": "p(+t).\nq(+t)."}
    for fold in range(5):
        for side in ("train", "test"):
            numbers = [n for n in range(40) if (n % 5 == fold) == (side == "test")]
            for role, name, rest in (("pos", "p", 0), ("neg", "p", 1), ("facts", "q", 2)):
                chosen = [n for n in numbers if (n % 3 == 2 if rest == 2 else n % 2 == rest)]
                lines = "".join(f"{name}(t{n}).\n" for n in chosen)
                files[f"fold{fold}/{side}/{side}_{role}.txt"] = lines
    assert task_of(loaded(folder_of(tmp_path, files))).warnings == ()


@pytest.mark.parametrize("prefix", ["cold_", ""])
def test_a_folder_may_hold_the_files_themselves(tmp_path, prefix):
    files = {"pos": "cold(a).", "neg": "cold(b).", "facts": "met(a,b).", "bk": "mode: cold(+p)."}
    for name, text in files.items():
        (tmp_path / f"{prefix}{name}.txt").write_text(
            f"{text}\nsetParam: nodeSize=2.\n" if name == "bk" else text
        )
    with connect(tmp_path) as db:
        assert db.task().labels.tolist() == [1, 0]
        assert "bk.txt:2: relearn has nothing like these settings" in db.catalog.warnings[0]


@pytest.mark.filterwarnings("ignore::relearn.errors.RelearnWarning")
@pytest.mark.parametrize("house", ["h{}", "{}"])
def test_regression_examples_give_a_numeric_target(tmp_path, house):
    for part, numbers in (("train", range(60)), ("test", range(60, 70))):
        houses = {house.format(n): n % 2 for n in numbers}
        (folder := tmp_path / part).mkdir()
        prices = [f"regressionExample(price({h}), {10 + 20 * g}.5).\n" for h, g in houses.items()]
        (folder / f"{part}_pos.txt").write_text("".join(prices))
        (folder / f"{part}_facts.txt").write_text(
            "".join(f"garden({h}).\n" for h, g in houses.items() if g)
        )
    (tmp_path / "background.txt").write_text("price(+house).\ngarden(+house).\n")
    with connect(tmp_path) as db:
        task = db.task()
        assert (task.target.kind, [p.name for p in task.evidence]) == ("numeric", ["garden"])
        model = db.learn(task.in_folds(["train"]))
        predicted = model.predict(task.in_folds(["test"])).columns[-1].to_pylist()
    assert predicted == pytest.approx([10.5, 30.5] * 5, abs=1)
