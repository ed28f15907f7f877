"""Sets the stage for the examples in docstrings. The tests' own fixtures are in `tests/`."""

import gc
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

import relearn
from relearn.runtime import RARE_COLLECTION

FIXTURES = Path(__file__).with_name("fixtures")

_NEEDS_AN_EXTRA = {
    "psycopg": [f"relearn/backends/postgres{part}.py" for part in ("", "_session", "_tables")],
    "pyspark": ["relearn/backends/spark.py"],
    "sqlalchemy": ["relearn/sources/sqlalchemy_source.py"],
}
collect_ignore = [
    "relearn/__main__.py",
    *(path for extra, paths in _NEEDS_AN_EXTRA.items() if not find_spec(extra) for path in paths),
]


def pytest_configure():
    gc.set_threshold(*RARE_COLLECTION)


def pytest_collection_finish():
    """The libraries that the tests import stay for good, so the collector need not look at them."""
    gc.freeze()


@pytest.fixture(scope="session")
def example_names(tmp_path_factory):
    """The `db` and the `model` that the docstring of `Database` makes, and the others assume."""
    store = tmp_path_factory.mktemp("examples") / "models.duckdb"
    with relearn.connect(FIXTURES / "gym", store=store) as db:
        yield {"db": db, "model": db.learn("member.cancelled", "liftcover")}


@pytest.fixture(autouse=True)
def example_stage(request):
    """An example runs in an empty folder that has `fixtures/`, so it may write files."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    folder = request.getfixturevalue("tmp_path")
    (folder / "fixtures").symlink_to(FIXTURES)
    request.getfixturevalue("monkeypatch").chdir(folder)
    example = request.node.dtest
    example.globs["relearn"] = relearn
    used = {name for line in example.examples for name in re.findall(r"\w+", line.source)}
    if used & {"db", "model"}:
        example.globs.update(request.getfixturevalue("example_names"))
