import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import relearn
from relearn.thread_pools import one_numeric_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be told how many threads to use")
        yield


def test_a_long_sum_has_the_same_digits_whatever_the_caller_set():
    rows = np.random.default_rng(0).normal(size=(8, 200_000))
    with one_numeric_thread():
        sums = [row @ row for row in rows]
    with threadpool_limits(1):
        assert [row @ row for row in rows] == sums


def test_all_work_has_one_thread_and_gives_the_callers_back(fixtures, monkeypatch):
    seen = []
    bincount = np.bincount

    def spy(*arguments, **named):
        seen.append(seen[-1] if seen else blas_threads())
        return bincount(*arguments, **named)

    with relearn.connect(fixtures / "facts" / "schools.pl") as db:
        task = db.task()
        model = db.learn(task, "liftcover")
        monkeypatch.setattr(np, "bincount", spy)
        for work in (
            lambda: db.learn(task, "liftcover"),
            lambda: db.cross_validate(task, "liftcover", folds=2),
            lambda: db.compare(task, ["liftcover", "rrr"], folds=2),
            lambda: model.evaluate(db),
            lambda: model.predict(db),
        ):
            seen.clear()
            work()
            assert (seen[0], blas_threads()) == ({1}, {2})


def test_inference_has_one_thread_and_an_error_restores_the_callers(monkeypatch):
    def fail(*_, **__):
        raise ValueError(blas_threads())

    monkeypatch.setattr("relearn.lpad.queries.infer", fail)
    with pytest.raises(ValueError, match=r"\{1\}"):
        relearn.infer("rain:0.2.", "rain")
    assert blas_threads() == {2}


def test_the_last_of_overlapping_callers_restores():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with one_numeric_thread():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=other)
    with one_numeric_thread():
        thread.start()
        entered.wait()
    meanwhile = blas_threads()
    may_leave.set()
    thread.join()
    assert (meanwhile, blas_threads()) == ({1}, {2})


LATE_SCIPY = """
import numpy as np
from threadpoolctl import threadpool_info
from relearn.learning.optimizers import bounded_lbfgs
from relearn.thread_pools import one_numeric_thread

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def loss(x):
    assert threads() == {1}
    return x @ x, 2 * x

before = threads()
with one_numeric_thread():
    bounded_lbfgs(loss, np.ones(2), np.ones(2), (-np.ones(2), np.ones(2)))
    assert threads() == {1}
assert threads() == before
"""


@pytest.mark.slow
def test_a_library_that_is_loaded_during_the_work_is_held_too(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    subprocess.run([sys.executable, "-c", LATE_SCIPY], check=True)


def learn_and_validate(path, learner, platform=None):
    with relearn.connect(path) as db, pytest.MonkeyPatch.context() as patch:
        model = db.learn(learner=learner)
        if platform:
            patch.setattr(sys, "platform", platform)
            patch.delattr("os.fork", raising=False)
        return model, db.cross_validate(learner=learner, folds=2, workers=2).mean.auc_roc


@pytest.mark.slow
def test_a_spawned_process_that_cannot_fork_learns_the_same(fixtures, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    work = (fixtures / "facts" / "schools.pl", relearn.LiftCover(seed=3))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        model, figure = pool.submit(learn_and_validate, *work, "darwin").result()
    ours, our_figure = learn_and_validate(*work)
    assert (model.to_json(), figure) == (ours.to_json(), our_figure)
