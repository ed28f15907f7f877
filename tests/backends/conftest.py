import os

import pytest

from tests.backends import engines
from tests.backends.servers import (
    MariaDBServer,
    PostgresServer,
    Unavailable,
    free_port,
    start_spark,
)

ON_CLICKHOUSE, ON_MYSQL = (
    pytest.param(name, marks=[pytest.mark.slow, pytest.mark.xdist_group(name)])
    for name in ("clickhouse", "mysql")
)


def engine_named(name, request):
    servers = [request.getfixturevalue(name)] if name in ("postgres", "spark", "mysql") else []
    return started(getattr(engines, f"in_{name}"), *servers)


def started(start, *arguments):
    try:
        return start(*arguments)
    except Unavailable as reason:
        if os.environ.get("RELEARN_REQUIRE_SERVERS"):
            raise
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def postgres():
    server = started(PostgresServer)
    yield server
    server.remove()


@pytest.fixture(scope="session")
def mysql():
    server = started(MariaDBServer)
    yield server
    server.remove()


@pytest.fixture(scope="session")
def connect_port():
    return free_port()


@pytest.fixture(scope="session")
def spark(tmp_path_factory, connect_port):
    session = started(start_spark, tmp_path_factory.mktemp("warehouse"), connect_port)
    yield session
    session.stop()
