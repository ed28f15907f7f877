import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs a server or the public data is slow, so `make test` needs neither."""
    for item in items:
        groups = [mark.args for mark in item.iter_markers("xdist_group")]
        given = getattr(item, "callspec", None) and item.callspec.params.values()
        used = {*getattr(item, "fixturenames", ()), *(v for v in given or () if type(v) is str)}
        if ("spark",) in groups or used & {"spark", "postgres", "shared"}:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    """Some tests send Ctrl-C. A shell's background job ignores it, and Spark takes it over."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def fixtures():
    """The folder of our own synthetic files."""
    return ROOT / "fixtures"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values; tests that need it skip without it."""
    folder = Path(os.environ.get("RELEARN_SHARED", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the public data is absent (set RELEARN_SHARED)")
    return folder
