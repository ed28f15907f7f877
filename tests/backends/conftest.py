import os

import pytest

from tests.backends.servers import PostgresServer, Unavailable, free_port, start_spark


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
def connect_port():
    return free_port()


@pytest.fixture(scope="session")
def spark(tmp_path_factory, connect_port):
    session = started(start_spark, tmp_path_factory.mktemp("warehouse"), connect_port)
    yield session
    session.stop()
