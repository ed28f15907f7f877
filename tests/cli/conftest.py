import shutil

import pytest

from tests.cli.running import QUICK, make_club, relearn


@pytest.fixture(scope="session")
def learned_club(tmp_path_factory):
    folder = tmp_path_factory.mktemp("club")
    path = make_club(folder / "club.duckdb")
    ran = relearn("learn", path, *QUICK, "--name", "m", "--output", folder / "m.json", "--json")
    return folder, ran.json


@pytest.fixture
def club(learned_club, tmp_path, monkeypatch):
    """In the working folder: club.duckdb, which stores the model m, and the same as m.json."""
    shutil.copytree(learned_club[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "club.duckdb"
