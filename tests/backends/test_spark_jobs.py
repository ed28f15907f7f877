import pyarrow as pa
import pytest

from relearn.backends.base import TableName
from relearn.jobs.fingerprints import table_digests
from relearn.sources.databases import Access, open_database

pytestmark = pytest.mark.xdist_group("spark")


def test_a_tables_digest_follows_its_rows_but_not_their_order(spark):
    backend, name = open_database(spark, Access()), TableName("digested")
    digests = []
    for a, b in (([1, 2], [None, 3]), ([2, 1], [3, None]), ([None, 2], [1, 3])):
        backend.write_table(name, pa.table({"a": a, "b": b}))
        (info,) = (table for table in backend.tables() if table.name == name)
        digests.append(table_digests(backend, [info]))
    spark.sql("DROP TABLE digested")
    assert digests[0] == digests[1] != digests[2]
