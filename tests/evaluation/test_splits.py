import datetime
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import relearn
from relearn.evaluation import splits
from relearn.evaluation.folds import chosen_splits
from relearn.task.task import JointTask

COUNT = 120


@pytest.fixture(scope="module")
def task():
    start = datetime.date(2024, 1, 1)
    loans = {
        "loan_id": list(range(COUNT)),
        "client": [f"c{int(n**0.7)}" for n in range(COUNT)],
        "part": ["train" if n % 3 else "test" for n in range(COUNT)],
        "day": [start + datetime.timedelta(max(0, n * 7 % COUNT - 50)) for n in range(COUNT)],
        "bad": [n % 6 == 1 or n % 12 == 0 for n in range(COUNT)],
    }
    with relearn.connect({"loan": pa.table(loans)}) as database:
        yield database.task("loan.bad", time="loan.day")


def assert_partition(found):
    assert (sum(split.test.astype(int) for split in found) == 1).all()
    assert all((split.train == ~split.test).all() for split in found)


def test_five_stratified_folds_by_default_and_the_seed_moves_them(task):
    found = chosen_splits(task)[1]
    assert_partition(found)
    assert [(s.test.sum(), task.labels[s.test].sum()) for s in found] == [(24, 6)] * 5
    assert (chosen_splits(task)[1][0].test == found[0].test).all()
    assert (chosen_splits(task, seed=1)[1][0].test != found[0].test).any()


def test_a_group_stays_in_one_fold(task):
    found = chosen_splits(task, 4, group="client")[1]
    assert_partition(found)
    clients = (np.arange(COUNT) ** 0.7).astype(int)
    for split in found:
        assert set(clients[split.test]).isdisjoint(clients[split.train])
        assert 25 <= split.test.sum() <= 35 and 6 <= task.labels[split.test].sum() <= 9


def test_forward_folds_train_only_on_earlier_moments(task):
    found = chosen_splits(task, 4, forward=True)[1]
    days = task.examples.moments.to_numpy(zero_copy_only=False)
    assert len(found) == 4
    assert all(days[split.train].max() < days[split.test].min() for split in found)
    assert (found[-1].train | found[-1].test).all()


def test_a_column_of_train_and_test_is_one_split_and_no_evidence(task):
    blind, (split,) = chosen_splits(task, "loan.part")
    assert (split.train.sum(), split.test.sum()) == (80, 40)
    assert {p.name for p in task.evidence} - {p.name for p in blind.evidence} == {"loan_part"}


def test_own_folds_leave_out_unions_copies_and_empty_ones(task):
    a, b, c = np.split(np.arange(90), 3)
    folds = {"all": np.arange(90), "a": a, "b": b, "c": c, "again": a, "none": a[:0]}
    found = chosen_splits(replace(task, folds=folds))[1]
    assert [(s.name, s.train.sum(), s.test.sum()) for s in found] == [(n, 60, 30) for n in "abc"]
    assert len(chosen_splits(replace(task, folds=folds), 2)[1]) == 2
    (split,) = splits.own_splits(replace(task, folds={"train": a, "test": b, "all": folds["all"]}))
    assert list(np.flatnonzero(split.train)) == list(a)


def test_fixed_splits_keep_their_own_training_sets(task):
    fixed = {"fold1": (np.arange(10), np.arange(10, 15)), "fold2": (np.arange(50, 70), [0])}
    found = splits.own_splits(replace(task, splits=fixed))
    assert [(s.train.sum(), s.test.sum()) for s in found] == [(10, 5), (20, 1)]


def test_held_out_examples_know_only_the_training_labels(task):
    part = replace(task, folds={"a": np.arange(20)})
    joint = JointTask(task.spec, (part, part.subset(np.arange(10, 50))))
    train, test = splits.named_split(joint, test=["a"]).tasks(joint)
    assert [len(each) for each in (*train.parts, *test.parts)] == [100, 30, 20, 10]
    for trained, tested in zip(train.parts, test.parts, strict=True):
        assert list(tested.known.rows) == list(trained.rows)
        assert set(tested.known.rows).isdisjoint(tested.rows)
