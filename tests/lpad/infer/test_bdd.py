import itertools

import pytest

from relearn.lpad.infer.bdd import within


def test_results_and_errors_come_back():
    assert within(10, lambda: {"sum": 1 + 1}) == {"sum": 2}
    with pytest.raises(ZeroDivisionError):
        within(10, lambda: 1 / 0)


def test_c_code_that_never_yields_is_ended():
    with pytest.raises(TimeoutError):
        within(0.02, lambda: sum(itertools.repeat(0)))
