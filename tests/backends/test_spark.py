import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relearn
from relearn.backends.base import TableName
from relearn.sources.databases import Access, open_database
from tests.backends.servers import free_port
from tests.backends.shop import TARGET, TIME, load_shop, shop_tables

pytestmark = pytest.mark.xdist_group("spark")


def learned(source):
    with relearn.connect(source) as db:
        model = db.learn(db.task(TARGET, time=TIME), relearn.LiftCover(iterations=1))
    assert model.rules
    return [(rule.rule, rule.positives) for rule in model.rules]


def test_spark_connect_learns_from_catalog_tables(spark, connect_port):
    address = f"sc://127.0.0.1:{connect_port}"
    backend = open_database(address, Access())
    load_shop(backend)
    backend.close()
    assert learned(address) == learned(shop_tables())


def test_a_local_session_reads_a_folder_of_parquet(spark, tmp_path):
    for name, table in shop_tables().items():
        pq.write_table(table, tmp_path / f"{name}.parquet")
    with relearn.connect(f"spark:local:{tmp_path}") as db:
        rows = {table["name"].lower(): table["rows"] for table in db.describe()["tables"]}
    assert rows == {name.lower(): len(table) for name, table in shop_tables().items()}


def test_a_swap_that_was_broken_off_is_undone(spark):
    spark.sql("CREATE DATABASE IF NOT EXISTS swaps")
    backend, name = open_database(spark, Access()), TableName("t", "swaps")
    backend.write_table(name, pa.table({"v": [1]}))
    spark.sql("ALTER TABLE swaps.t RENAME TO swaps._relearn_old_t")
    assert backend.has_table(name)
    backend.write_table(name, pa.table({"v": [2]}))
    assert [row.v for row in spark.table("swaps.t").collect()] == [2]
    assert [
        row.tableName
        for row in spark.sql("SHOW TABLES IN swaps").where("NOT isTemporary").collect()
    ] == ["t"]


def test_a_wrong_address_fails_at_once_without_its_token(spark):
    with pytest.raises(relearn.RelearnError, match="Cannot reach") as refusal:
        relearn.connect(f"sc://127.0.0.1:{free_port()}/;token=top-secret")
    assert "top-secret" not in str(refusal.value)
