import os
import signal
import sys
import time
from typing import ClassVar

import pytest

import relearn
from relearn.evaluation import validation
from relearn.runtime import should_stop, warn
from tests.backends.shop import TARGET, shop_tables

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="folds are shared on Linux only")


@pytest.fixture
def db(monkeypatch):
    monkeypatch.setattr(validation, "_SECONDS_WORTH_SHARING", 0)
    with relearn.connect(shop_tables()) as db:
        yield db


class Traced(relearn.LiftCover):
    """Says which process fits each fold, and lets a test act in the copy."""

    in_copy: ClassVar = None
    parent: ClassVar = os.getpid()

    def _fit(self, task):
        is_copy = os.getpid() != self.parent
        warn("in a copy" if is_copy else "in the parent")
        if is_copy and type(self).in_copy:
            type(self).in_copy()
        return super()._fit(task)


def figures(result):
    return [(fold.name, fold.metrics, fold.model.rules) for fold in result.folds], result.pooled


@pytest.mark.slow
def test_shared_folds_give_the_same_figures_and_pass_on_warnings(db):
    alone, shared = (db.cross_validate(TARGET, Traced(iterations=1), workers=n) for n in (1, 2))
    assert figures(shared) == figures(alone)
    assert set(shared.warnings) - set(alone.warnings) == {"in a copy"}


@pytest.mark.slow
def test_the_folds_of_a_copy_that_dies_are_run_again(db, monkeypatch):
    monkeypatch.setattr(Traced, "in_copy", lambda: os._exit(1))
    assert len(db.cross_validate(TARGET, Traced(iterations=1), workers=2).folds) == 5


def test_ctrl_c_reaches_the_copies(db, monkeypatch):
    def interrupt_and_wait():
        time.sleep(0.5)  # Until the parent has noted this copy.
        os.kill(os.getppid(), signal.SIGINT)
        deadline = time.monotonic() + 60
        while not should_stop() and time.monotonic() < deadline:
            time.sleep(0.01)

    monkeypatch.setattr(Traced, "in_copy", interrupt_and_wait)
    result = db.cross_validate(TARGET, Traced(iterations=1), workers=2)
    assert any(text.startswith("Interrupted: the figures cover") for text in result.warnings)
