import pyarrow as pa

from relearn.formats.table_output import csv_text
from relearn.runtime import running

TABLE = pa.table({"handle": ["@ann", "=1+1", "-5", "bob"], "n": [-1, 2, 3, None]})


def test_the_guard_against_formulas_is_told():
    with running(on_warning=lambda _: None) as run:
        assert csv_text(TABLE) == "handle,n\n'@ann,-1\n'=1+1,2\n-5,3\nbob,\n"
    (warning,) = run.warnings
    assert "2 of the values in handle, such as '@ann'" in warning


def test_without_the_guard_keys_join_back():
    with running(on_warning=lambda _: None) as run:
        assert csv_text(TABLE, formula_guard=False) == "handle,n\n@ann,-1\n=1+1,2\n-5,3\nbob,\n"
    assert not run.warnings
