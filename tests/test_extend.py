import importlib
import re
from pathlib import Path

import pytest

from relearn import extend

ROOT = Path(__file__).parent.parent
FIRST_HOMES = {
    "Counter": "relearn.engine.counter",
    "setting": "relearn.learners.settings",
    "Clause": "relearn.logic.clauses",
    "NoisyOrModel": "relearn.models.noisy_or",
    "should_stop": "relearn.runtime",
}


@pytest.mark.parametrize("name", FIRST_HOMES)
def test_what_the_first_release_showed_extenders_still_imports(name):
    assert getattr(importlib.import_module(FIRST_HOMES[name]), name) is getattr(extend, name)


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([a-z_/]+\.py)`", page))
    files = [path.as_posix() for top in ("relearn", "tests") for path in (ROOT / top).rglob("*.py")]
    assert len(named) > 40
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []
