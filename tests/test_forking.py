import gc

import pytest

from relearn.forking import CAN_FORK, Forked

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="processes cannot fork here")


def test_a_copy_leaves_inherited_garbage_alone():
    finalised = []

    class Connection:
        def __del__(self):
            finalised.append(True)

    def collect():
        gc.collect()
        return finalised

    gc.disable()
    try:
        garbage = Connection()
        garbage.cycle = garbage
        del garbage
        with Forked(collect) as copy:
            assert copy.result() == []
        assert not gc.isenabled()
    finally:
        gc.enable()
    assert collect() == [True]


def test_both_sides_go_on_collecting():
    with Forked(gc.isenabled) as copy:
        assert copy.result()
    assert gc.isenabled()
